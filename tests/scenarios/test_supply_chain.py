import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from oracles import scipy_loop

import fesjax as fes
from fesjax.scenarios import supply_chain


def parameters(loop):
    return tuple(
        np.asarray(own)
        for own in (
            loop.plant.mixing,
            loop.controller.problem.costs.unit_cost,
            loop.disturbance.before,
        )
    )


@pytest.mark.parametrize("options", [{}, {"seed": 5}, {"producers": 30}])
@pytest.mark.slow
def test_no_producer_gains_by_changing_its_price_alone(options):
    loop = supply_chain(**options)
    market, cost, baseline = parameters(loop)
    path = fes.reference(loop, [119.0, 120.0])
    assert path.dual[0, 0] == 0 and path.u[0].mean() < 11
    assert path.dual[1, 0] > 0 and path.u[1].mean() == pytest.approx(12)
    for prices, demand in zip(np.asarray(path.u), [baseline, 3 * baseline], strict=True):
        for i, own in enumerate(prices):

            def loss(price, i=i, own=own, sold=(demand + market @ prices)[i]):  # noqa: B008
                return (cost[i] - price) * (sold + market[i, i] * (price - own))

            highest = 12 * len(prices) - prices.sum() + own
            best = scipy.optimize.minimize_scalar(loss, bounds=(cost[i], highest), method="bounded")
            assert best.fun >= loss(own) - 1e-9


def test_the_year_matches_a_scipy_loop_and_inventories_recover():
    loop = supply_chain()
    (market, cost, baseline), controller = parameters(loop), loop.controller
    A, lag = scipy.linalg.block_diag(*np.asarray(loop.plant.A)), -1 / loop.plant.A[0, 2, 2].item()
    gamma, fees = np.asarray(controller.gamma), [0.0]

    def update(prices, demand, t):
        slope = -np.diag(market) * (prices - cost) - demand
        new = np.maximum(prices - gamma * (slope + fees[-1]), cost)
        fees.append(max(fees[-1] + float(controller.gamma_c) * (np.sum(2 * new - prices) - 36), 0))
        return new

    x, u = scipy_loop(
        lambda x, u, w: A @ x + np.outer(w + market @ u, [0, 0, 1 / lag]).ravel(),
        lambda x, w: x[2::3],
        update,
        *(loop.x0, cost, 7.0, 52, lambda t: baseline * (3 if t >= 120 else 1), [120]),
    )
    run = fes.simulate(loop, duration=365)
    np.testing.assert_allclose(
        np.c_[run.x, run.u, run.state.dual], np.c_[x, u, fees], atol=1e-6, rtol=0
    )
    assert np.abs(run.x[:, ::3]).max() > 10 and np.abs(run.x[-1, ::3]).max() < 0.5
    assert np.abs(fes.simulate(loop, 3000).x[-1, ::3]).max() < 1e-8
