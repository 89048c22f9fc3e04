"""The 33-bus feeder, whose optimum SLSQP and pandapower's OPF agree on."""

import numpy as np
import pytest

import fesjax as fes
from fesjax.scenarios import feeder

OPTIMUM = [
    *(0.858164, 0.799186, 0.988432, 0.961001, 0.962117),
    *(-0.252794, -0.300000, -0.012605, -0.061994, -0.062405),
]


def cost(u):
    return float(((1 - u[:5]) ** 2).sum() + 0.5 * (u[5:] ** 2).sum())


@pytest.mark.slow
def test_the_equilibrium():
    rest = fes.equilibrium(feeder())
    np.testing.assert_allclose(rest.u, OPTIMUM, atol=1e-6)
    np.testing.assert_allclose(rest.dual, 6.816240 * np.eye(33)[17], atol=1e-6)
    assert cost(rest.u) == pytest.approx(0.14443410, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["primal-dual", "safe-gradient", "newton"])
def test_each_controller_reaches_it(controller):
    run = fes.simulate(feeder(controller=controller), 300)
    np.testing.assert_allclose(run.u[-1], OPTIMUM, atol=1e-6)
    assert run.status == fes.Status.OK
    if controller == "safe-gradient":
        assert run.y.max() <= 1.05 + 1e-14
    else:
        assert run.y[0].max() == pytest.approx(1.094858, abs=1e-6)
    if controller == "primal-dual":
        errors = np.abs(run.u - fes.equilibrium(run.loop).u).max(axis=1)
        assert errors[219:].max() < 1e-6 < errors[210]
        # The slowest modes are a complex pair, whose product is fitted to the multiplier's moves.
        moves = np.diff(run.state.dual[200:260, 17])
        product = -np.linalg.lstsq(np.c_[moves[1:-1], moves[:-2]], moves[2:])[0][1]
        assert fes.spectral_radius(run.loop) == pytest.approx(np.sqrt(product), abs=1e-4)


def test_a_frozen_sensitivity_costs_a_little():
    assert cost(fes.simulate(feeder(sensitivity="frozen"), 500).u[-1]) == pytest.approx(
        0.14445532, abs=1e-8
    )


@pytest.mark.slow
def test_lags_shrink_the_stable_gains_and_tuning_finds_the_best():
    loop = feeder(lag=10.0, sensitivity="frozen")
    axes = {"tau": [2.0, 1e4], "controller.gamma_c": np.geomspace(10, 1000, 60)}
    radii = fes.sweep(loop, axes, metrics="spectral_radius", progress=False).spectral_radius
    assert 0 < (radii[0] < 1).sum() < (radii[1] < 1).sum()
    bounds = {"controller.gamma_c": (10, 1000, "log")}
    best = fes.tune(loop.replace({"tau": 2.0}), bounds, iterations=60, progress=False)
    assert best.loss == pytest.approx(float(radii[0].min()), abs=1e-3)


@pytest.mark.slow
def test_the_droop_rests_on_its_curve_and_above_the_limit():
    loop = feeder(controller="droop", gamma=0.5)
    run = fes.simulate(loop, 100)
    own = np.asarray(run.y)[-1, [13, 17, 24, 29, 32]]
    np.testing.assert_allclose(run.u[-1, 5:], np.interp(own, [1.02, 1.08], [0, -0.3]), atol=1e-9)
    assert (run.u[-1, :5] == 1).all() and own.max() > 1.05 and fes.spectral_radius(loop) < 1


@pytest.mark.slow
def test_a_cloudy_day():
    runs = {
        name: fes.simulate(
            feeder(cloudy=True, controller=name, sensitivity="frozen", gamma_c=100.0),
            duration=86400,
        )
        for name in ("primal-dual", "droop")
    }
    above = {
        name: float(np.maximum(run.y.max(axis=1) - 1.05, 0).mean()) for name, run in runs.items()
    }
    assert above["primal-dual"] < above["droop"] / 5
    for run in runs.values():
        assert run.status == fes.Status.OK and (run.u[:, :5] <= run.w[:, :5] + 1e-12).all()


@pytest.mark.slow
def test_the_capability_of_the_inverters_as_the_input_set():
    grid = fes.scenarios.baran_wu().with_loads(0.5).with_inverters([18, 33], p_max=1.2, q_max=1.2)
    plant = grid.plant()
    problem = fes.NLP(
        lambda y, u: ((u[:2] - 2) ** 2).sum() + 0.5 * u[2:] @ u[2:],
        grid.capability(plant),
        grid.limits(plant).outputs,
    )
    loop = fes.ClosedLoop(plant, fes.PrimalDual(problem, fes.ModelSensitivity(plant)), 1.0)
    rest = fes.equilibrium(loop)
    np.testing.assert_allclose(fes.simulate(loop, 3000).u[-1], rest.u, atol=1e-7)
    assert np.hypot(rest.u[1], rest.u[3]) == pytest.approx(1.2) and rest.y.max() == pytest.approx(
        1.05
    )


@pytest.mark.slow
def test_a_sweep_of_the_builder_keeps_the_frozen_sensitivity():
    def build(gamma):
        return feeder(gamma=gamma, sensitivity="frozen")

    grid = fes.sweep(build, {"gamma": [0.2, 0.3]}, 100, "final_error", progress=False)
    expected = fes.measure(build(0.2), "final_error", 100)
    assert grid.final_error[0] == pytest.approx(float(expected), rel=1e-6)


def test_half_the_true_sensitivity_is_enough_to_learn_from():
    loop = feeder(sensitivity="frozen")
    learned = fes.LearnedSensitivity(loop.controller.sensitivity / 2, dither=1e-3)
    controller = fes.PrimalDual(loop.controller.problem, learned, 0.2, 20.0)
    run = fes.simulate(fes.ClosedLoop(loop.plant, controller, 10.0, u0=loop.u0), 600)
    assert cost(run.u[-1]) == pytest.approx(0.14443410, rel=5e-3) and run.y[-50:].max() < 1.0503
    true = loop.plant.sensitivity(np.array(OPTIMUM))
    np.testing.assert_allclose(run.state.memory.estimate[-1], true, atol=1e-4)
