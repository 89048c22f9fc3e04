import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated, siso_radius, siso_run, spring_plant

import fesjax as fes
from fesjax import Status, Verdict
from fesjax.scenarios import siso

TAUS, GAMMAS = np.linspace(0.5, 8, 61), np.linspace(0.1, 1.5, 15)


def test_stability_map_and_verdicts():
    metrics = ["spectral_radius", "tracking_error", "verdict", "cost", "settling_time"]
    grid = fes.sweep(siso(), {"controller.gamma": GAMMAS, "tau": TAUS}, 400, metrics)
    assert grid.status.dims == ("controller.gamma", "tau") and (grid.status == Status.OK).all()
    assert set(grid.data_vars) == {*metrics, "status"}
    radius = np.array([[siso_radius(tau, gamma) for tau in TAUS] for gamma in GAMMAS])
    np.testing.assert_allclose(grid.spectral_radius, radius, atol=1e-10)
    island = grid.spectral_radius.sel({"controller.gamma": 0.8}, method="nearest")
    assert (island.sel(tau=[2.5, 3.25, 4.0]) > 1).values.tolist() == [False, True, False]

    verdict = grid.verdict.values
    assert (verdict[radius < 0.96] == Verdict.CONVERGED).all()
    assert (verdict[radius > 1.04] == Verdict.OSCILLATING).all()
    assert (verdict[radius > 1] != Verdict.CONVERGED).all()
    assert (verdict[radius < 0.995] <= Verdict.SETTLING).all()
    assert np.isinf(grid.settling_time.values[radius > 1.01]).all()

    error = np.abs(siso_run(TAUS[30], GAMMAS[4], 400)[0] - 1)
    point = grid.isel({"controller.gamma": 4, "tau": 30})
    assert point.tracking_error == pytest.approx(np.sqrt(np.mean(error[1:] ** 2)), rel=1e-10)
    assert point.cost == pytest.approx(np.mean(error[1:] ** 2) / 2, rel=1e-10)
    last_outside = np.flatnonzero(error > 0.02 * error.max())[-1]
    sampled = fes.measure(
        fes.scenarios.siso(tau=TAUS[30], gamma=GAMMAS[4]), fes.metrics.Sampled("settling_time"), 400
    )
    assert sampled == pytest.approx((last_outside + 1) * TAUS[30])
    assert last_outside * TAUS[30] < point.settling_time


@pytest.mark.slow
def test_every_kind_of_verdict_and_each_members_own_status():
    axes = {
        "tau": [5, 5, 1, 1, 5, 5, 5],
        "gamma": [0.8, 0.002, 0.8, 0.8, 1e9, 0.8, 0.8],
        "limit": [10, 10, 10, np.inf, np.inf, -1, 10],
        "damping": [0.5] * 6 + [-0.1],
    }
    grid = fes.sweep(siso, axes, 200, paired=True)
    assert [Verdict(v).name for v in grid.verdict.values] == [
        *("CONVERGED", "SETTLING", "OSCILLATING", "DIVERGED", "DIVERGED", "FAILED", "FAILED")
    ]
    assert [Status(code).name for code in grid.status.values[3:]] == [
        *("OK", "NONFINITE", "INVALID_INPUT", "UNSTABLE_PLANT")
    ]
    assert np.isnan(grid.tracking_error[4:]).all() and np.isnan(grid.spectral_radius[5:]).all()
    assert grid.spectral_radius[0] == pytest.approx(siso_radius(5, 0.8))


@pytest.mark.slow
def test_common_duration_vectors_entries_seeds_and_own_metrics():
    def build(seed=0):
        return regulated(siso().plant, disturbance=fes.signals.Noise(0.3, 0.7, seed=seed))

    x0s, metrics = (
        [[0, 0], [2, -1]],
        {"peak": fes.metrics.Max(lambda s: s.x), "rms": "tracking_error"},
    )
    axes = {
        "tau": [1.5, 4.0, 7.0],
        ("disturbance.seed", "x0"): ([3, 4], x0s),
        "plant.A[1, 1]": [-1.0],
    }
    grid = fes.sweep(build(), axes, duration=21.0, metrics=metrics, chunk_size=2)
    assert grid.peak.shape == (3, 2, 1, 2) and grid.x0_values.values.tolist() == x0s
    loop = build(4).replace({"x0": x0s[1], "plant.A[1,1]": -1.0, "tau": 4.0})
    run = fes.simulate(loop, duration=21.0)
    np.testing.assert_allclose(grid.peak[1, 1, 0], run.x[1:].max(axis=0), atol=1e-12)
    assert grid.rms[1, 1, 0] == pytest.approx(np.sqrt(np.mean((run.y[1:] - 1) ** 2)))


@pytest.mark.slow
def test_parameters_of_a_nonlinear_plant_and_functions_of_the_loop():
    metrics = {"u": lambda loop: fes.equilibrium(loop).u[0]}
    grid = fes.sweep(
        regulated(spring_plant(), [[1]]), {"plant.f.cubic": [0, 1, 2]}, metrics=metrics
    )
    np.testing.assert_allclose(grid.u, [1, 2, 3])


def test_a_builder_is_traced_again_when_what_it_reads_has_changed():
    settings = {"gamma": 0.3}

    def build(tau):
        return regulated(lag(), gamma=settings["gamma"], tau=tau)

    final = {"u": fes.metrics.Final(lambda sample: sample.u[0])}
    for settings["gamma"] in (0.3, 0.6):
        assert fes.sweep(build, {"tau": [1.0]}, 1, final).u[0] == pytest.approx(settings["gamma"])


@pytest.mark.slow
def test_large_batched_factorisations_in_a_users_function_do_not_hang():
    mass = np.eye(30) + 0.01

    def cost(y, u):
        return (
            0.5 * jnp.linalg.solve(mass + 0 * y[0], jnp.full(30, y[0] - 1)) @ jnp.full(30, y[0] - 1)
        )

    loop = fes.ClosedLoop(lag(rate=50), fes.ProximalGradient(fes.NLP(cost), [[1]], 0.01), 1.0)
    gammas = np.linspace(0.01, 0.04, 512)
    grid = fes.sweep(loop, {"controller.gamma": gammas}, 5, fes.metrics.Final(lambda s: s.u[0]))
    np.testing.assert_allclose(grid.final, 1 - (1 - gammas * 30 / 1.3) ** 5)


@pytest.mark.parametrize(
    ("target", "axes", "options", "message"),
    [
        (siso(), {"controller.gama": [1]}, {}, "Did you mean 'controller.gamma'"),
        (siso, {"gama": [1]}, {}, "Did you mean 'gamma'"),
        (siso(), {"tau": [1, 0]}, {}, r"tau must be positive and finite, but tau\[1\] is 0"),
        (siso(), {"controller.gamma": [np.nan]}, {}, "controller.gamma must be a number"),
        (siso(), {"tau": []}, {}, "must be a list of numbers"),
        (siso(), {"x0": [[1, 2, 3]]}, {}, r"x0 has shape \(2,\)"),
        (siso(), {"tau": [[1, 2]]}, {}, r"tau has shape \(\)"),
        (siso(), {"plant.A[2,0]": [1]}, {}, "out of range"),
        (siso(), {"tau": [1], "x0": [1, 2]}, {"paired": True}, "tau has 1, x0 has 2"),
        (siso(), {"tau": [1]}, {"metrics": ["trackingerror"]}, "Did you mean 'tracking_error'"),
        (lambda tau: siso(tau=float(tau)), {"tau": [1]}, {}, "cannot be traced.*jax.numpy"),
    ],
)
def test_bad_input(target, axes, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fes.sweep(target, axes, 10, **options)
