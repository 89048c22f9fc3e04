"""Limits, searches and worst cases, against dense grids in NumPy."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import lag, regulated, stable_matrices

import fesjax as fes
from fesjax.cli import main

BOUNDS, STEPS = {"tau": (0.5, 6.0), "controller.gamma": (0.05, 1.2)}, 30
PEAK = fes.metrics.Max(lambda s: s.y[0])


def random_plant(seed):
    A, B, C = stable_matrices(np.random.default_rng(seed), 3, 1, 1)
    return A, B, C / -(C @ np.linalg.solve(A, B))


def on_grid(A, B, C, taus, gains):
    """The decay rate and the highest sample under u ← u - γ (y - 1), by period and gain."""
    joint = np.block([[A, B], [np.zeros((1, len(A) + 1))]])
    held = scipy.linalg.expm(np.multiply.outer(taus, joint))[:, None]
    step = np.eye(len(joint)) - np.multiply.outer(gains, np.eye(len(joint))[:, -1:] * np.c_[C, 0])
    period = step @ held
    rest = np.r_[-np.linalg.solve(A, B), [[1]]]
    error, peak = -rest, np.full(period.shape[:2], -np.inf)
    for _ in range(STEPS):
        error = period @ error
        peak = np.maximum(peak, 1 + (C @ error[..., :-1, :])[..., 0, 0])
    return -np.log(np.abs(np.linalg.eigvals(period)).max(axis=-1)) / np.c_[taus], peak


@pytest.mark.parametrize("method", ["gradient", "search"])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 8))]
)
def test_the_fastest_loop_under_a_peak_is_that_of_a_dense_grid(seed, method):
    plant, axes = random_plant(seed), [np.linspace(*ends, 160) for ends in BOUNDS.values()]
    rates, peaks = on_grid(*plant, *axes)
    most = max(1 + 0.3 * (peaks.flat[rates.argmax()] - 1), 1.0001)
    loop = regulated(fes.LinearPlant(*plant), [[1]], limit=np.inf)
    best = fes.tune(
        loop, BOUNDS, "decay_rate", steps=STEPS, subject_to=[(PEAK, most)], method=method
    )
    rate, peak = on_grid(*plant, *([value] for value in best.params.values()))
    assert best.feasible and best.violation == 0 and peak.item() <= most + 1e-12
    np.testing.assert_allclose([best.loss, best.limited["max"]], [rate.item(), peak.item()], 1e-7)
    assert best.loss >= 0.998 * rates[peaks <= most].max() and best.stopped == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "search"])
def test_a_limit_holds_for_every_member_on_both_sides_or_is_said_not_to(method):
    # The first output after a step of u from zero is γ S (1 - exp(-2)).
    first, options = (
        fes.metrics.Final(lambda s: s.y[0]),
        {"steps": 2, "margin": None, "method": method},
    )
    options["over"], share = {"controller.sensitivity[0, 0]": [0.8, 1.0, 1.3]}, 1 - np.exp(-2)

    def tuned(sign, least, most):
        def loss(loop):
            return sign * loop.controller.gamma

        bounds = {"controller.gamma": (0.01, 2)}
        return fes.tune(
            regulated(lag(), [[1]]), bounds, loss, subject_to=[(first, least, most)], **options
        )

    assert tuned(1, 0.4, 0.9).loss == pytest.approx(0.4 / 0.8 / share, rel=2e-4)
    assert tuned(-1, 0.4, 0.9).loss == pytest.approx(-0.9 / 1.3 / share, rel=2e-4)
    with pytest.warns(UserWarning, match="No point kept the bounds.* final is 1.38. against 2"):
        best = tuned(1, 2.0, 9.0)
    assert not best.feasible and best.violation == pytest.approx(2 - 1.6 * share)


def notched(notch=9.0, radius=1.0):
    return regulated(lag(), [[1]], jnp.round(notch) / 20 * radius)


@pytest.mark.slow
def test_a_parameter_without_a_slope_is_named_and_the_search_finds_it():
    with pytest.warns(UserWarning, match="never saw a slope in notch, .*method='search'"):
        fes.tune(notched, {"notch": (1, 60)}, method="gradient")
    radii = fes.sweep(notched, {"notch": np.arange(1.0, 61)}, metrics="spectral_radius")
    best = fes.tune(notched, {"notch": (1, 60)})
    assert best.loss == pytest.approx(radii.spectral_radius.min().item())


@pytest.mark.slow
def test_a_parameter_may_be_called_radius_and_the_search_says_why_it_stopped():
    best = fes.tune(notched, {"radius": (0.1, 3)})
    assert best.history.radius.min() == best.loss and best.history["parameter radius"].max() > 1
    assert best.stopped == "converged" and best.history.sizes["iteration"] < 100
    assert fes.tune(notched, {"radius": (0.1, 3)}, iterations=5).stopped == "iterations"
    best.plot(fes.sweep(notched, {"radius": [0.5, 1, 2]}, metrics="spectral_radius"))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
@pytest.mark.slow
def test_the_worst_case_is_that_of_a_dense_grid(seed):
    rng = np.random.default_rng(seed)
    A, B, C = np.array([[0, 1], [-1, -rng.uniform(0.2, 0.6)]]), np.eye(2)[:, 1:], np.eye(2)[:1]
    bounds = {"tau": (2.5, rng.uniform(4, 6)), "controller.gamma": (0.3, rng.uniform(0.7, 1.2))}
    axes = [np.linspace(*ends, 200) for ends in bounds.values()]
    rates = on_grid(A, B, C, *axes)[0]
    worst = fes.worst_case(regulated(fes.LinearPlant(A, B, C), [[1]]), bounds, "decay_rate")
    assert rates.min() - 1e-4 < worst.value <= rates.min() + 1e-9
    assert 2.6 < worst.params["tau"] < 3.9 and worst.stopped == "converged"  # the resonance
    assert fes.measure(worst.loop, "decay_rate") == pytest.approx(worst.value)


@pytest.mark.slow
def test_a_failure_is_the_worst_case():
    loop = regulated(lag(), limit=np.inf)
    with pytest.warns(UserWarning, match="worst case fails.*overflowed"):
        assert (
            fes.worst_case(loop, {"controller.gamma": (0.1, 900)}, "cost", steps=200).value
            == np.inf
        )
    with pytest.warns(UserWarning, match="not asymptotically stable"):
        worst = fes.worst_case(loop, {"plant.A[0, 0]": (-2, 0.1)})
    assert (
        worst.status == fes.Status.UNSTABLE_PLANT and worst.loop is None and np.isnan(worst.value)
    )


@pytest.mark.slow
def test_many_parameters_over_a_duration_go_in_reverse():
    loop, gains = regulated(lag(20), np.eye(20), np.full(20, 0.5)), np.linspace(0.2, 0.9, 20)
    apart = fes.metrics.Mean(lambda s: ((s.loop.controller.gamma - gains) ** 2).sum() + s.loop.tau)
    bounds, limit = (
        {"controller.gamma": (0.1, 1.0), "tau": (0.5, 4)},
        [(lambda loop: loop.tau, 1, None)],
    )
    best = fes.tune(loop, bounds, apart, duration=12, margin=None, subject_to=limit)
    np.testing.assert_allclose(
        np.r_[best.params["controller.gamma"], best.params["tau"]], [*gains, 1], atol=5e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject_to": ["cost"]}, "must be .metric, most."),
        ({"subject_to": {"cost": (2, 1)}}, "No cost can be at least 2 and at most 1"),
        ({"subject_to": {"cost": np.nan}}, "No cost can be"),
        ({"subject_to": {"cost": "low"}}, "must be one number"),
        ({"subject_to": {"cost": 1}}, "either steps or duration"),
        ({"method": "serch"}, "Did you mean 'search'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fes.tune(regulated(lag()), BOUNDS, **options)


@pytest.mark.slow
def test_the_command_line_has_limits_searches_and_worst_cases(tmp_path, capsys):
    out = ["--out", str(tmp_path), "--no-cache"]
    limit = ["--subject-to", "continuous_tracking_error=0.12", "--subject-to", "decay_rate=0.05:"]
    assert (
        main(["tune", "siso", "--loss", "settling_time", "--method", "search", *limit, *out]) == 0
    )
    summary = json.loads((tmp_path / "tune.json").read_text())
    assert summary["feasible"] and summary["limited"]["decay_rate"] >= 0.05
    assert main(["tune", "siso", "--subject-to", "decay_rate=9:", *out]) == 1
    assert "No point kept the limits" in capsys.readouterr().out
    assert main(["worst-case", "siso", "tau=2:8", *out]) == 0
    assert json.loads((tmp_path / "worst-case.json").read_text())["value"] == pytest.approx(
        1.031, abs=1e-3
    )
