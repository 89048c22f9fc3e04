"""The radius over all levels of a loop's signals, at the solution that its run reaches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag

import fesjax as fes
from fesjax.signals import Ramp, Samples, Sine, Step

# The gain is highest at w = 2, so that neither extreme of a signal need be the worst.
HUMP = fes.StaticPlant(lambda u, w: (1 + 3 / (1 + (w - 2) ** 2)) * u, nu=1, nw=1)
TRACK = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())


def humped(disturbance, gamma=0.6):
    return fes.ClosedLoop(HUMP, fes.ProximalGradient(TRACK, [[1.0]], gamma), 1.0, disturbance)


def radius_at(w, gamma=0.6):
    return np.abs(1 - gamma * (1 + 3 / (1 + (np.asarray(w) - 2) ** 2)))


RARE = np.where(np.arange(5000) == 3210, 2.0, 9.0 * (np.arange(5000) % 2))
SIGNALS = {
    "two steps": (Step(7.0, 0, 2) + Step(9.0, 0, 3), 7.0),
    "a rare level in a long log": (Samples(np.arange(5000.0), RARE), 3210.0),
    "a sine after a step": (Sine(1.0, 3.0) + Step(100.0, -5, 1), None),
    "a short pulse": (lambda t: jnp.where(jnp.abs(t - 500.2) < 0.01, 2.0, 0.0), 500.2),
    "a knot of a table": (
        lambda t: jnp.interp(t, np.arange(5000) / 10, np.where(RARE == 2, 2, -RARE)),
        321.0,
    ),
    "a smooth top": (lambda t: 2 * (t / 0.3) * jnp.exp(1 - t / 0.3), 0.3),
}


@pytest.mark.filterwarnings("ignore:At .* of the points")
@pytest.mark.parametrize(
    "name", [n if i < 2 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(SIGNALS)]
)
def test_the_radius_is_that_of_the_worst_level(name):
    signal, time = SIGNALS[name]
    grid = fes.sweep(humped(signal), {"controller.gamma": [0.6]}, 600, progress=False).squeeze()
    assert grid.spectral_radius == pytest.approx(1.4, rel=1e-9) and grid.status == fes.Status.OK
    assert humped(signal).disturbance(float(grid.worst_time)) == pytest.approx(2)
    assert time is None or grid.worst_time == pytest.approx(time, abs=0.01)


@pytest.mark.slow
def test_the_worst_level_need_be_no_extreme_of_a_channel():
    log = np.random.default_rng(0).uniform(1, 3, (500, 2))
    plant = fes.StaticPlant(lambda u, w: w[0] / w[1] * u, nu=1, nw=2)
    controller = fes.ProximalGradient(TRACK, [[1.0]], 0.8)
    loop = fes.ClosedLoop(plant, controller, 1.0, Samples(np.arange(500.0), log))
    assert fes.spectral_radius(loop) == pytest.approx(0.8 * (log[:, 0] / log[:, 1]).max() - 1)
    # The input is on a bound for all but a fiftieth of the time.
    narrow = fes.ProximalGradient(fes.NLP(TRACK.cost, fes.Box(-0.1, 0.1)), [[1.0]], 2.5)
    loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: u + w, nu=1, nw=1), narrow, 1.0, Sine(3.0))
    assert fes.spectral_radius(loop) == pytest.approx(1.5)


@pytest.mark.slow
def test_an_equality_that_binds_from_one_side_has_the_rate_of_its_run():
    costs = [lambda y, u, best=best: (u[0] - best) ** 2 / 2 for best in (3.0, 2.0)]
    game = fes.Game(costs, coupling=fes.Polyhedron([[1, 1], [-3, -3]], [2.0, -6.0]))
    controller = fes.ForwardBackward(game, np.eye(2), 0.5, 0.01)
    loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: u, nu=2), controller, 1.0)
    errors = np.abs(fes.simulate(loop, 400).u[:, 0] - 1.5)
    assert fes.spectral_radius(loop) == pytest.approx(errors[-1] / errors[-2], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("late", [Ramp(0.01, start=5e3), lambda t: 2.0 * (t > 5e3)])
def test_a_late_disturbance_that_misleads_a_model_is_refused(late):
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2 + u**2).sum())
    with pytest.raises(ValueError, match="assumes w = 0"):
        fes.ClosedLoop(
            HUMP, fes.ProximalGradient(problem, fes.ModelSensitivity(HUMP), 0.01), 1, late
        )


def test_one_point_is_asked_for_by_t_or_w_and_tune_weighs_all():
    loop = humped(SIGNALS["two steps"][0])
    assert fes.spectral_radius(loop, t=0) == pytest.approx(radius_at(0))
    assert fes.spectral_radius(loop, w=5) == pytest.approx(radius_at(5))
    assert fes.measure(loop, "decay_rate") == pytest.approx(-np.log(1.4))
    best = fes.tune(loop, {"controller.gamma": (0.05, 1.0)}, progress=False)
    assert best.params["controller.gamma"] == pytest.approx(2 / 5.3, rel=1e-3)  # gains 1.3 to 4


@pytest.mark.slow
def test_a_ramp_is_followed_to_the_end_of_each_run():
    loop, taus = humped(Ramp(0.01), 0.45), np.array([0.5, 1.0, 1.8])
    grid = fes.sweep(loop, {"tau": taus}, 100, "spectral_radius", progress=False)
    np.testing.assert_allclose(grid.spectral_radius, np.maximum(radius_at(taus, 0.45), 0.28))
    assert fes.measure(loop, "spectral_radius", duration=180) == pytest.approx(radius_at(1.8, 0.45))
    slope = jax.grad(
        lambda g: fes.measure(loop.replace({"controller.gamma": g}), "spectral_radius", 180)
    )
    assert slope(0.45) == pytest.approx(1 + 3 / 1.04)


@pytest.mark.slow
def test_a_level_without_an_equilibrium_is_named():
    problem = fes.NLP(lambda y, u: (u**2).sum(), fes.Box(-1, 1), fes.Box(upper=1.0))
    plant = fes.LinearPlant([[-1.0]], [[1.0]], [[1.0]], Bw=[[1.0]])
    loop = fes.ClosedLoop(plant, fes.JosephyNewton(problem, [[1.0]]), 5.0, Step(40.0, 0, 3))
    with pytest.warns(UserWarning, match="No equilibrium.* at t = 40"):
        assert np.isnan(fes.spectral_radius(loop))


def ripples(y, u):
    return (0.1 * y**2 - jnp.cos(2 * y)).sum()


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e7, marks=pytest.mark.slow)])
def test_errors_and_radii_are_those_of_the_minimum_that_the_run_leaps_to(unit):
    problem = fes.NLP(fes.Parametric(lambda y, u, unit: unit**2 * ripples(y / unit, u), unit=unit))
    controller = fes.ProximalGradient(problem, [[1.0]], 0.3)
    # The plant starts far away, so that the first step leaves the basin of u0.
    loop = fes.ClosedLoop(lag(), controller, 3.0, x0=900 * unit, u0=0.1 * unit)
    gains, a, rests = [0.02, 0.2, 0.3], np.exp(-3.0), []
    names = ["spectral_radius", "final_error"]
    grid = fes.sweep(loop, {"controller.gamma": gains}, 400, names, progress=False)
    for i, gamma in enumerate(gains):
        x, u = 900.0, 0.1
        for _ in range(400):
            x = u + a * (x - u)
            u -= gamma * (0.2 * x + 2 * np.sin(2 * x))
        k, _ = gamma * (0.2 + 4 * np.cos(2 * x)), rests.append(round(x))
        true = abs(np.linalg.eigvals([[a, 1 - a], [-k * a, 1 - k * (1 - a)]])).max()
        assert grid.spectral_radius[i] == pytest.approx(true) and grid.final_error[i] < 1e-8 * unit
    assert len(set(rests)) > 1 and (grid.status == fes.Status.OK).all()
    assert fes.spectral_radius(loop) == pytest.approx(true)


@pytest.mark.slow
def test_that_holds_under_jit_and_in_the_cross_check():
    controller = fes.ProximalGradient(fes.NLP(ripples), [[1.0]], 0.3)
    loop = fes.ClosedLoop(lag(), controller, 3.0, x0=900.0, u0=0.1)
    assert abs(fes.simulate(loop, 100).y[-1, 0] - fes.equilibrium(loop).y[0]) > 2
    assert jax.jit(lambda loop: fes.measure(loop, "final_error", 100))(loop) < 1e-8
    assert fes.cross_check(loop).passed


@pytest.mark.slow
def test_a_run_that_a_later_load_throws_into_another_basin_is_not_ok():
    plant = fes.LinearPlant([[-1.0]], [[1.0]], [[1.0]], Bw=[[1.0]])
    controller = fes.ProximalGradient(fes.NLP(ripples), [[1.0]], 0.2)
    loop = fes.ClosedLoop(plant, controller, 3.0, Step(30.0, 0, 0.1) + Step(33.0, 0, 1.0), u0=0.1)
    # Between two samples the load comes and goes, and the plant's lag carries it to the next.
    kick = fes.ClosedLoop(plant, controller, 3.0, Step(31.0, 0, 90) - Step(32.9, 0, 90), u0=0.1)
    assert (
        fes.measure(loop, "final_error", 100) < 1e-9 and abs(fes.simulate(kick, 100).y[-1, 0]) > 2
    )
    grid = fes.sweep(kick, {"tau": [3.0]}, 100, "final_error")
    assert grid.status == fes.Status.OTHER_BRANCH and np.isnan(grid.final_error)


def sharing(kind, rows, bounds):
    costs = [
        fes.Parametric(lambda y, u, r: (u[0] - r) ** 2 + 0.2 * y[0] * u[0], r=r) for r in (2, 1, 0)
    ]
    game = fes.Game(costs, fes.Box(-9, 9), fes.Polyhedron(rows, bounds))
    plant, S = fes.LinearPlant([[-2.0]], [[1.0, 1.0, 1.0]], [[1.0]]), [[0.5, 0.5, 0.5]]
    if kind == "ring":
        controller = fes.DistributedForwardBackward(game, S, "ring")
    else:
        controller = fes.ForwardBackward(game, S, 0.15, 0.4)
    return fes.ClosedLoop(plant, controller, 1.5)


@pytest.mark.parametrize("kind", ["coordinator", pytest.param("ring", marks=pytest.mark.slow)])
def test_multipliers_that_rise_together_do_not_count(kind):
    def rate(loop):
        inputs = np.asarray(fes.simulate(loop, 3000).u)
        errors = np.abs(inputs - inputs[-1]).max(axis=1)
        first, last = (np.flatnonzero(errors > level)[-1] for level in (1e-4, 1e-12))
        return 1e-8 ** (1 / (last - first))

    loop = sharing(kind, [[1, 2, 1], [-1, -2, -1]], [1.0, -1.0])
    one_side = loop.replace({"controller.problem.coupling.b": [1.0, 50.0]})
    assert fes.spectral_radius(loop) == pytest.approx(max(rate(loop), rate(one_side)), abs=0.015)


class Counting(fes.AbstractController):
    """An integrator that also sums up what it has measured, for its log."""

    def init(self, u0):
        return u0, jnp.zeros(1)

    def step(self, state, y, t=0.0):
        return state[0] - 0.4 * (y - 1), state[1] + (y - 1)

    def input(self, state):
        return state[0]


@pytest.mark.slow
def test_neither_does_a_running_sum_that_moves_nothing():
    loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: 2 * u, nu=1), Counting(), 1.0)
    assert fes.spectral_radius(loop) == pytest.approx(0.2)
