"""Calls that would give a plausible wrong answer get a warning, an error or a status."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, lag, regulated, spring_plant

import fesjax as fes
from fesjax.scenarios import siso


def diluted(x, u, w):
    return u - (1 + w) * x


def test_a_model_that_assumes_no_disturbance_is_questioned_only_where_that_matters():
    plant = fes.Plant(diluted, lambda x, w: x, nx=1, nu=1, nw=1)
    for disturbance in (2.0, fes.signals.Step(1e6, 0, 2)):
        with pytest.warns(UserWarning, match="assumes w = 0") as caught:
            regulated(plant, disturbance=disturbance)
        assert len(caught) == 1 and not caught[0].filename.endswith("_module.py")
    with warnings.catch_warnings(action="error"):
        regulated(plant, disturbance=0.01)
        regulated(plant, fes.ModelSensitivity(plant, w=0), disturbance=2.0)
        regulated(spring_plant(cubic=0.0), disturbance=2.0)
        regulated(siso().plant, disturbance=2.0)


def test_a_fourth_matrix_in_the_shape_of_d_is_questioned():
    with pytest.warns(UserWarning, match="not the feedthrough D") as caught:
        assert fes.LinearPlant([[-1]], [[1]], [[1]], [[2]]).nw == 1
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="not the feedthrough D"):
        fes.LinearPlant(-np.eye(2), [1, 1], [1, 1], [[0]])
    with warnings.catch_warnings(action="error"):
        fes.LinearPlant([[-1]], [[1]], [[1]], Bw=[[2]])
        fes.LinearPlant(-np.eye(2), [1, 1], [1, 1], [1, 0])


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
