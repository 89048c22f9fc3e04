"""A loop that ends badly neither wins nor counts as stable, and periods are compared over time."""

import numpy as np
import pytest
from oracles import integral_radius, lag, regulated

import fesjax as fes
from fesjax import Status, Verdict


def limited(gamma=0.4, gamma_c=0.3):
    problem = fes.NLP(lambda y, u: ((u - 3) ** 2).sum() / 2, fes.Box(0, 4), fes.Box(upper=4.0))
    plant = fes.StaticPlant(lambda u, w: 2 * u, nu=1)
    return fes.ClosedLoop(plant, fes.PrimalDual(problem, [[2.0]], gamma, gamma_c), 1.0)


@pytest.mark.parametrize("method", [None, pytest.param("search", marks=pytest.mark.slow)])
def test_breaking_a_limit_does_not_pay(method):
    bounds = {"controller.gamma_c": (1e-6, 0.5, "log")}
    best = fes.tune(limited(), bounds, "cost", steps=120, method=method, progress=False)
    assert (
        best.feasible and not best.limited and 3.99 < fes.simulate(best.loop, 120).y[-1, 0] < 4.005
    )


@pytest.mark.slow
def test_if_all_break_it_none_is_feasible_unless_that_is_allowed():
    options = {"bounds": {"controller.gamma_c": (1e-7, 1e-5)}, "loss": "cost", "steps": 120}
    with pytest.warns(UserWarning, match="excess over the problem's limits"):
        assert not fes.tune(limited(), **options).feasible
    assert fes.tune(limited(), **options, subject_to={"final_violation": 2.5}).feasible


def test_a_cycle_across_a_limit_is_not_ok():
    run = fes.simulate(limited(gamma_c=9.0), 200)
    assert np.ptp(run.y[-20:]) > 1 and run.y[-20:].max() > 4.5
    assert run.status == Status.OUTSIDE_LIMITS
    grid = fes.sweep(limited(), {"controller.gamma_c": [0.3, 9.0]}, 200, "cost")
    assert grid.status.values.tolist() == [Status.OK, Status.OUTSIDE_LIMITS]


@pytest.mark.slow
def test_the_worst_case_is_one_that_ends_badly():
    with pytest.warns(UserWarning, match="ends badly"):
        worst = fes.worst_case(
            limited(), {"controller.gamma_c": (1e-6, 0.5, "log")}, "cost", steps=120
        )
    assert (worst.status, worst.stopped) == (Status.OUTSIDE_LIMITS, "failure")
    # The smallest gains are undecided, and those above 2 swing between the bounds.
    loop = regulated(fes.StaticPlant(lambda u, w: u, nu=1))
    worst = fes.worst_case(loop, {"controller.gamma": (1e-9, 2.5, "log")}, "verdict", steps=200)
    assert (
        worst.value in (Verdict.OSCILLATING, Verdict.DIVERGED)
        and worst.params["controller.gamma"] > 1.99
    )


@pytest.mark.slow
def test_so_is_one_whose_limits_are_out_of_reach():
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum(), fes.Box(0, 2), fes.Box(upper=1.2))
    plant = fes.StaticPlant(lambda u, w: u + w, nu=1, nw=1)
    loop = fes.ClosedLoop(plant, fes.SafeGradient(problem, [[1.0]], 0.3), 1.0, 0.1)
    effort = fes.metrics.Mean(lambda sample: sample.u[0] ** 2)
    with pytest.warns(UserWarning, match="ends badly"):
        worst = fes.worst_case(loop, {"disturbance.value": (0, 1.5)}, effort, steps=50)
    assert worst.params["disturbance.value"] > 1.2 and worst.status == Status.SOFTENED


def test_a_wrong_sign_is_not_stable():
    loop = regulated(fes.StaticPlant(fes.Parametric(lambda u, w, k: k * u, k=1.0), nu=1), [[1.0]])
    found = fes.stable_intervals(loop, "plant.h.k", (-2.05, 6.0), points=64)
    assert found.failed and len(found.intervals) == 1
    np.testing.assert_allclose(found.intervals[0], (0, 4), atol=1e-6)


@pytest.mark.slow
def test_a_tuned_period_gives_the_fastest_decay_in_time():
    best = fes.tune(regulated(lag(), gamma=0.2), {"tau": (0.05, 30)}, progress=False)
    one, taus = np.ones((1, 1)), np.linspace(0.05, 30, 3000)
    rates = [-np.log(integral_radius(-one, one, one, 0.2 * one, tau)) / tau for tau in taus]
    assert best.loss == pytest.approx(max(rates), rel=1e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_loss_without_a_slope_is_searched():
    loop, bounds = (
        regulated(fes.StaticPlant(lambda u, w: u, nu=1), tau=1.0),
        {"controller.gamma": (0.01, 1.9)},
    )
    assert fes.tune(loop, bounds, "settling_time", steps=60, starts=2).loss == 1
    late = fes.metrics.Mean(lambda s: abs(s.y[0] - 1) > 1e-3)
    assert fes.tune(loop, bounds, late, steps=60, starts=2).loss < 2.5 / 60
