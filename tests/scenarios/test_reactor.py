"""The Williams-Otto reactor, against the published optima."""

import functools

import numpy as np
import pytest

import fesjax as fes
from fesjax.scenarios import reactor


def profit(loop, u):
    return -float(loop.controller.problem.cost(loop.plant.steady_output(u), u))


@pytest.mark.slow
def test_the_three_points():
    loop = reactor(sensitivity="simplified", noise=0.0)
    on_the_model = fes.ClosedLoop(
        loop.controller.sensitivity.plant, loop.controller, 1.0, x0=0.1, u0=loop.u0
    )
    rest = fes.simulate(loop.replace({"u0": [5.0, 85.0]}), 400).u[-1]
    points = fes.equilibrium(loop).u, fes.equilibrium(on_the_model).u, rest
    expected = [
        [4.787470, 89.702816, 190.990602],
        [4.769407, 78.222692, 150.475988],
        [4.553213, 77.490193, 153.202853],
    ]
    np.testing.assert_allclose([[*u, profit(loop, u)] for u in points], expected, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_the_optimum_on_both_limits():
    loop = reactor(sensitivity="true", limits=True, noise=0.0)
    best = fes.equilibrium(loop)
    np.testing.assert_allclose(
        [*best.u, profit(loop, best.u)], [4.389358, 80.494819, 75.819953], atol=1e-5
    )
    np.testing.assert_allclose(fes.simulate(loop, 1500).u[-1], best.u, atol=1e-5)


def late_profit(sample):
    return (sample.k > 250) * -6 * sample.problem.cost(sample.y, sample.u)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensitivity", "limits", "low", "high"),
    [("learned", False, 190, 191), ("none", False, 188, 191), ("learned", True, 74.31, 77.33)],
)
def test_learning_earns_what_the_model_loses(sensitivity, limits, low, high):
    build = functools.partial(reactor, sensitivity=sensitivity, limits=limits)
    metrics = {"profit": fes.metrics.Mean(late_profit), "verdict": "verdict"}
    grid = fes.sweep(build, {"seed": range(32)}, 300, metrics, progress=False)
    assert low <= grid.profit.median() <= high and grid.verdict.median() == fes.Verdict.CONVERGED
