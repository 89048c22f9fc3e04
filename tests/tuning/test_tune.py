import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from oracles import central_difference, lag, regulated, siso_radius, siso_run, to_one

import fesjax as fes
from fesjax.scenarios import siso, supply_chain

GAIN = {"controller.gamma": (0.05, 1.5)}


@pytest.mark.parametrize(
    ("tau", "gamma", "radius"),
    [(1, 0.157407, 0.846482), (5, 0.736010, 0.434598), (8, 0.774212, 0.263597)],
)
def test_published_gains_from_one_bad_start(tau, gamma, radius):
    best = fes.tune(siso(tau=tau, gamma=1.4), GAIN, starts=1)
    assert best.history["controller.gamma"][0, 0] == pytest.approx(1.4)
    assert best.params["controller.gamma"] == pytest.approx(gamma, abs=1e-3)
    assert best.loss == pytest.approx(radius, abs=1e-3) and best.loss == best.history.loss.min()
    assert best.loop.controller.gamma == best.params["controller.gamma"]


@pytest.mark.slow
def test_worst_case_over_plants_by_a_builders_keyword():
    dampings = [0.3, 0.5, 1.0]
    best = fes.tune(siso, {"gamma": (0.01, 1.5, "log")}, over={"damping": dampings}, reduce="worst")
    gammas = np.linspace(0.01, 1.5, 1500)
    worst = [max(siso_radius(5, gamma, damping) for damping in dampings) for gamma in gammas]
    assert best.params["gamma"] == pytest.approx(gammas[np.argmin(worst)], abs=2e-3)


@pytest.mark.slow
def test_a_metric_from_an_unstable_start_with_and_without_a_reachable_margin():
    def error(gamma):
        return np.sqrt(np.mean((siso_run(1.0, gamma, 40)[0][1:] - 1) ** 2))

    def tuned(margin):
        loop = siso(tau=1.0, gamma=1.4)
        return fes.tune(loop, GAIN, "tracking_error", steps=40, starts=1, margin=margin)

    free = scipy.optimize.minimize_scalar(error, bounds=(0.05, 0.45)).x
    assert tuned(0.0).params["controller.gamma"] == pytest.approx(free, abs=1e-3)
    edge = scipy.optimize.brentq(lambda gamma: siso_radius(1, gamma) - 0.86, 0.16, 0.5)
    held = tuned(0.14)
    assert held.margin_reached and held.radius < 0.86 and edge < free - 0.02
    assert held.params["controller.gamma"] == pytest.approx(edge, abs=1e-3)
    with pytest.warns(
        UserWarning, match="No point had a spectral radius below 0.5: the least was 0.84"
    ):
        assert not tuned(0.5).margin_reached


def test_vectors_and_starts_that_are_nan():
    def loss(loop):
        gamma = loop.controller.gamma
        return ((gamma - jnp.array([0.2, 2.0])) ** 2).sum() + 0 * jnp.sqrt(0.6 - gamma[0])

    loop = regulated(lag(2), gamma=[0.9, 0.9])
    best = fes.tune(loop, {"controller.gamma": (0, 1)}, loss, margin=None)
    np.testing.assert_allclose(best.params["controller.gamma"], [0.2, 1], atol=1e-3)
    assert np.isnan(best.history.loss[0, 0]) and np.isfinite(best.history.loss[-1]).all()
    with pytest.raises(ValueError, match="NaN or infinite at every point"):
        fes.tune(loop, {"controller.gamma": (0.7, 1)}, loss, margin=None)


def test_the_period_is_tuned_over_a_common_duration():
    near_three = fes.metrics.Mean(lambda sample: (sample.loop.tau - 3) ** 2)
    build, bounds = (lambda rate: siso(tau=1 / rate)), {"rate": (0.125, 2)}
    best = fes.tune(build, bounds, near_three, duration=20, margin=None, starts=4)
    assert best.loop.tau == pytest.approx(3, abs=5e-3) and np.isfinite(best.history.loss).all()


def newton(p):
    problem = fes.NLP(to_one, fes.Box(-1, 2), penalty=fes.Band(0, 0.8, 0.1))
    return fes.ClosedLoop(siso().plant, fes.JosephyNewton(problem, [[1]], damping=p[1]), p[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "metric", "steps", "points"),
    [
        (lambda p: siso(tau=p[0], gamma=p[1]), "tracking_error", 20000, [[2, 0.8], [5, 0.3]]),
        (newton, "cost", 12, [[2, 0.8], [5, 0.3]]),
        (
            lambda p: supply_chain(tau=p[0], gamma=p[1], gamma_c=p[2]),
            *("tracking_error", 30, [[7, 0.2, 0.1], [9, 0.1, 0.3]]),
        ),
    ],
    ids=["gradient, checkpointed", "newton", "forward-backward"],
)
def test_gradients_in_the_period_and_the_gains(build, metric, steps, points):
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda p: fes.measure(build(p), metric, steps))))
    points = np.array(points, float)
    expected = central_difference(lambda shift: both(points + shift)[0], 0 * points[0])
    np.testing.assert_allclose(both(points)[1], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("gamma", "expected"),
    [
        (0.5, [(0.999291, 8)]),
        (0.8, [(1.592398, 3.086587), (3.419762, 8)]),
        (1.0, [(1.976634, 2.845115), (3.775353, 8)]),
        (0.01, [(0.1, 8)]),
        (30.0, []),
    ],
)
def test_published_stable_intervals(gamma, expected):
    found = fes.stable_intervals(siso(gamma=gamma), "tau", (0.1, 8))
    np.testing.assert_allclose(found.intervals, expected, atol=1e-6, rtol=0)
    assert found.resolution == pytest.approx(7.9 / 511) and found.failed == 0


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"controller.gama": (0, 1)}, {}, "Did you mean 'controller.gamma'"),
        ({"tau": (2, 1)}, {}, "lower bound of tau must not exceed"),
        ({"tau": (0, 1)}, {}, "lower bound of tau must be positive"),
        ({"tau": 1}, {}, r"must be \(lower, upper\)"),
        (GAIN, {"loss": "cost"}, "either steps or duration"),
        (GAIN, {"loss": "verdict", "steps": 9}, "one real number"),
        (GAIN, {"margin": 1}, "margin must be"),
    ],
)
def test_bad_input(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        fes.tune(siso(), bounds, **options)


@pytest.mark.slow
def test_the_decay_rate_compares_periods_fairly():
    taus, gammas = np.linspace(0.5, 20, 79), np.linspace(0.05, 1.5, 59)
    rates = np.array([[-np.log(siso_radius(t, g)) / t for g in gammas] for t in taus])
    loop, bounds = fes.scenarios.siso(), {"tau": (0.5, 20), "controller.gamma": (0.05, 1.5)}
    grid = fes.sweep(loop, {"tau": taus, "controller.gamma": gammas}, metrics="decay_rate")
    np.testing.assert_allclose(grid.decay_rate, rates, atol=1e-9)
    assert grid.decay_rate.units == "1/s"
    best = fes.tune(loop, bounds, "decay_rate", progress=False)
    assert rates.max() <= best.loss == pytest.approx(float(fes.measure(best.loop, "decay_rate")))
    assert best.history.loss.max() == best.loss and best.radius < 1
    by_radius = fes.tune(loop, bounds, "spectral_radius", progress=False)
    assert best.params["tau"] < 10 < by_radius.params["tau"]


def test_a_line_search_is_refused_with_the_reason():
    with pytest.raises(TypeError, match="lbfgs.*kinks"):
        fes.tune(fes.scenarios.siso(), {"controller.gamma": (0.05, 1.5)}, optimizer=optax.lbfgs())
