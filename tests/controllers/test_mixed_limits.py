"""Limits in uneven units, and loops that end outside them."""

import jax
import numpy as np
import pytest
from oracles import held

import fesjax as fes
from fesjax import Status

GAIN = np.array([[1.0, 0.5], [0.2, 1.0]])


def cost(y, u):
    return ((u - 2) ** 2).sum()


def loop_in(units, model=GAIN, upper=(1.5, 1.2), **options):
    units = np.array(units)[:, None]
    problem = fes.NLP(cost, fes.Box(-3, 3), fes.Box(upper=units[:, 0] * upper))
    plant = fes.LinearPlant(-np.eye(2), np.eye(2), units * GAIN)
    return fes.ClosedLoop(plant, fes.PrimalDual(problem, units * model, **options), 5.0)


@pytest.mark.parametrize("options", [{}, {"gamma": [0.25, 0.05]}], ids=str)
def test_the_default_gains_take_the_same_steps_in_any_units_of_y(options):
    plain, uneven = (loop_in(units, **options) for units in ([1, 1], [1e-8, 1e7]))
    runs = [fes.simulate(loop, 3000) for loop in (plain, uneven)]
    np.testing.assert_allclose(runs[1].u, runs[0].u, atol=1e-10)
    np.testing.assert_allclose(runs[1].u[-1], np.linalg.solve(GAIN, [1.5, 1.2]), atol=1e-8)
    # The Jacobian in (x, u, λ), with both rows as long as each other.
    gamma, (free, forced) = options.get("gamma", [0.25] * 2), held(-np.eye(2), np.eye(2), 5.0)
    rows = GAIN / np.linalg.norm(GAIN * np.sqrt(gamma), axis=1, keepdims=True)
    gamma_c = 1 / (2 * np.linalg.norm(rows * np.sqrt(gamma), 2) ** 2)
    x = np.c_[free, forced, np.zeros((2, 2))]
    dual = np.eye(2, 6, 4) + gamma_c * rows @ x
    u = np.eye(2, 6, 2) - np.diag(gamma) @ (2 * np.eye(2, 6, 2) + rows.T @ dual)
    radius = np.abs(np.linalg.eigvals(np.vstack([x, u, dual]))).max()
    assert fes.spectral_radius(uneven) == pytest.approx(radius, 1e-9)


def test_a_gain_of_the_users_own_is_scaled_only_on_request():
    def final(loop):
        return fes.simulate(loop, 30).u[-1]

    for scaled in None, True:
        swept = loop_in([1, 9], scaled=scaled).replace({"controller.gamma_c": 0.01})
        np.testing.assert_allclose(
            final(swept), final(loop_in([1, 9], gamma_c=0.01, scaled=scaled))
        )
    assert np.abs(final(swept) - final(loop_in([1, 9], gamma_c=0.01))).max() > 0.01


def test_a_broken_limit_that_only_rounding_reaches_does_not_drive_the_inputs():
    plant = fes.StaticPlant(lambda u, w: np.array([1, 0]) * u + np.array([0, 1.2]), nu=1)
    problem = fes.NLP(cost, fes.Box(-3, 3), fes.Box(upper=1.0))
    run = fes.simulate(fes.ClosedLoop(plant, fes.PrimalDual(problem, [[1], [1e-17]]), 1.0), 200)
    assert run.u[-1, 0] == pytest.approx(1) and run.status == Status.OUTSIDE_LIMITS


def test_resting_outside_has_a_status_however_the_run_is_made():
    wrong = loop_in([1, 1], -GAIN)
    assert fes.simulate(wrong, 100).status == Status.OUTSIDE_LIMITS
    assert jax.jit(lambda loop: fes.simulate(loop, 100).status)(wrong) == Status.OUTSIDE_LIMITS
    grid = fes.sweep(wrong, {"controller.sensitivity": [GAIN, -GAIN]}, 100, "final_violation")
    assert grid.status.values.tolist() == [Status.OK, Status.OUTSIDE_LIMITS]
    assert grid.final_violation[1] == pytest.approx((GAIN @ [3, 3]).sum() - 2.7)


@pytest.mark.parametrize(("sign", "status"), [(1, Status.MISSED), (-1, Status.OUTSIDE_LIMITS)])
def test_a_live_run_has_it_too_though_samples_are_missing(sign, status):
    def rig(u, t0, t1):
        return None if t1 % 10 == 0 else GAIN @ u

    controller = loop_in([1, 1], sign * GAIN).controller
    assert fes.live.run(rig, controller, 1.0, 100, np.zeros(2)).status == status


@pytest.mark.parametrize(
    ("shared", "graph"), [("coupling", None), ("outputs", "path")], ids=["on u", "on y"]
)
def test_a_game_has_it_if_a_shared_limit_is_out_of_reach(shared, graph):
    def build(most):
        limit = {shared: fes.Polyhedron([[1, 1]], [most])}
        game = fes.Game([cost, cost], fes.Box(0.5, 3), **limit)
        controller = (
            fes.DistributedForwardBackward(game, np.eye(2), graph, 0.1, 0.1, 0.1)
            if graph
            else fes.ForwardBackward(game, np.eye(2), 0.1, 0.1)
        )
        return fes.ClosedLoop(fes.StaticPlant(lambda u, w: u, nu=2), controller, 1.0)

    assert fes.simulate(build(0.75), 300).status == Status.OUTSIDE_LIMITS
    grid = fes.sweep(build, {"most": [0.75, 1.5]}, 300, "final_violation")
    assert grid.status.values.tolist() == [Status.OUTSIDE_LIMITS, Status.OK]
    assert grid.final_violation[0] == pytest.approx(0.25)


@pytest.mark.parametrize("upper", [(1.5, 1.2), (0.0, 0.0)])
def test_a_loop_on_its_way_or_on_its_limit_has_none(upper):
    loop = loop_in([1e-6, 1e6], upper=upper)
    assert fes.simulate(loop, 20).y[-1, 1] > 1e6 * upper[1] or fes.simulate(loop, 20).y[-1, 0] > 0
    assert [fes.simulate(loop, steps).status for steps in (5, 20, 100, 3000)] == [Status.OK] * 4
