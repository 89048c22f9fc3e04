"""Calls that would give a plausible wrong answer get a warning, an error or a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, lag, regulated

import fesjax as fes


def diluted(x, u, w):
    return u - (1 + w) * x


def test_a_model_that_assumes_no_disturbance_is_refused_only_where_that_matters():
    plant = fes.Plant(diluted, lambda x, w: x, nx=1, nu=1, nw=1)
    problem = fes.NLP(lambda y, u: (0.5 * u**2 - y).sum(), fes.Box(0, 4))

    def build(disturbance=None, **model):
        controller = fes.ProximalGradient(problem, fes.ModelSensitivity(plant, **model), 0.5)
        return fes.ClosedLoop(plant, controller, 10.0, disturbance)

    for disturbance in (0.05, fes.signals.Step(1e6, 0, 2)):
        with pytest.raises(ValueError, match=r"assumes w = 0.*at w = \[(0.05|2.0)\]"):
            build(disturbance)
    with pytest.raises(ValueError, match="assumes w = 0"):
        fes.sweep(build(0.0), {"disturbance.value": [0.0, 1.0]}, 10)
    build(0.001), build(2.0, w=0)
    assert fes.simulate(build(2.0, w=2.0), 60).u[-1, 0] == pytest.approx(1 / 3)
    # A cost that only tracks y is least at the same point under any gain.
    assert fes.simulate(regulated(plant, disturbance=2.0), 300).y[-1, 0] == pytest.approx(1)
    with pytest.raises(ValueError, match="assumes w = 0"):
        regulated(fes.StaticPlant(lambda u, w: (1 - w) * u, nu=1, nw=1), disturbance=2.0)


def test_a_fourth_matrix_that_could_be_d_is_refused():
    for fourth in ([[2]], 0):
        with pytest.raises(ValueError, match="could be the feedthrough D"):
            fes.LinearPlant(-np.eye(2), np.eye(2)[:, :1], [1, 1], fourth)
    assert fes.LinearPlant([[-1]], [[1]], [[1]], Bw=[[2]]).nw == 1
    assert fes.LinearPlant(-np.eye(2), [1, 1], [1, 1], [1, 0]).nw == 1


def test_a_thermostat_holds_its_input_and_says_when_it_is_blind():
    thermostat = fes.Thermostat(22.5, heating=[[25.0]])
    state = thermostat.step(thermostat.step(thermostat.init([0.0]), [18.0]), [np.nan])
    assert thermostat.status(state) == fes.Status.NONFINITE and thermostat.input(state)[0] == 25
    assert thermostat.status(thermostat.step(state, [22.0])) == fes.Status.OK


def test_gains_that_would_not_move_a_game_are_refused_or_questioned():
    def cournot(y, u, i):
        return u[0] + u[0] ** 2 / 2 - 100 * y[i] / y.sum()

    with pytest.raises(ValueError, match="samples to move. Pass gamma"):
        fes.ForwardBackward(fes.Game(cournot, fes.Box(0), players=2), np.eye(2))
    with pytest.warns(UserWarning, match="1e\\+08 samples to move"):
        fes.ForwardBackward(fes.Game([lambda y, u: u @ u, lambda y, u: 1e4 * u @ u]), np.eye(2))


def test_derivatives_see_a_declared_jump_move_on_a_linear_plant():
    plant = fes.LinearPlant([[-1]], [[1]], [[1]], Bw=[[1]])

    def final(p):
        w = fes.signals.Function(lambda t: jnp.where(t >= p[0], t, -1.0), jumps=p[:1])
        return fes.simulate(regulated(plant, [[1]], 0.0, p[1], disturbance=w), 3).y[-1, 0]

    def exact(p):
        time, end = p[0], 3 * p[1]
        return end - 1 + np.exp(-end) - time * np.exp(time - end)

    point = np.array([1.3, 1.0])
    value, slopes = jax.jit(jax.value_and_grad(final))(point)
    np.testing.assert_allclose(
        [value, *slopes], [exact(point), *central_difference(exact, point)], 1e-7
    )


def test_tuning_over_a_duration_reaches_the_shortest_period_wherever_it_is():
    def build(rate=0.2, n=3.0):
        return regulated(lag(), tau=n / rate)

    period = fes.metrics.Mean(lambda sample: sample.loop.tau)
    bounds = {"rate": (0.2, 0.5), "n": (1, 3)}
    best = fes.tune(build, bounds, period, duration=100.0, margin=None, progress=False)
    assert best.loop.tau == pytest.approx(2) and np.isfinite(best.history.loss).all()
