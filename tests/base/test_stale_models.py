"""A user's code sees the values of the moment of the call, however it reads them."""

import functools
import pickle
import sys
import types
import warnings

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from oracles import lag, regulated, to_one

import fesjax as fes

CHANGED = "has changed since it was first used.*default argument.*Parametric"
LEVEL = {"value": 1.0}


class Model:
    __slots__ = ("nested",)

    def __init__(self):
        self.nested = types.SimpleNamespace(levels=np.ones(3))

    @property
    def level(self):
        return self.nested.levels[1]

    def cost(self, y, u):
        return 0.5 * ((y - self.level) ** 2).sum()

    __call__ = cost


def _level():
    return LEVEL["value"]


def by_global(y, u):
    return 0.5 * ((y - _level()) ** 2).sum()


@jax.jit
def _jitted(y):
    return y - _level()


def _scanned(y, _):
    return y - _level(), None


def _branch(y):
    return y - _level()


@jax.custom_jvp
def _ruled(y):
    return y**2 / 2


_ruled.defjvp(lambda primals, tangents: (_ruled(*primals), (primals[0] - _level()) * tangents[0]))


class Cost(eqx.Module):
    def __call__(self, y, u):
        return by_global(y, u)


def imported_inside(y, u):
    from a_users_settings import level

    return 0.5 * ((y - level) ** 2).sum()


def readers():
    """Costs, and a way to set the level that they aim at."""
    model, level, table = Model(), 1.0, np.ones(1)
    settings = sys.modules["a_users_settings"] = types.ModuleType("a_users_settings")

    def set_level(value):
        nonlocal level
        level = LEVEL["value"] = model.nested.levels[1] = table[0] = settings.level = value

    def square(error):
        return lambda y, u: 0.5 * (error(y) ** 2).sum()

    costs = {
        "method": model.cost,
        "object": model,
        "partial": functools.partial(Model.cost, model),
        "pytree partial": jax.tree_util.Partial(model.cost),
        "module": Cost(),
        "closure": square(lambda y: y - level),
        "global": by_global,
        "array": square(lambda y: y - table),
        "import": imported_inside,
        "jit": square(_jitted),
        "scan": square(lambda y: lax.scan(_scanned, y, length=1)[0]),
        "cond": square(lambda y: lax.cond(y[0] < 9, _branch, jnp.sin, y)),
        "checkpoint": square(jax.checkpoint(_branch)),
        "derivative rule": lambda y, u: _ruled(y).sum(),
    }
    set_level(1.0)
    return costs, set_level


def loop_with(cost):
    return fes.ClosedLoop(lag(rate=50), fes.ProximalGradient(fes.NLP(cost), [[1]], 1.0), 1.0)


def reached(loop):
    return float(fes.simulate(loop, 1).u[1, 0])


@pytest.mark.parametrize("kind", readers()[0])
def test_a_new_part_sees_the_present_values_and_an_old_one_does_and_warns_once(kind):
    costs, set_level = readers()
    cost = costs[kind]
    early = loop_with(cost)
    assert reached(early) == pytest.approx(1.0)
    set_level(2.0)
    with pytest.warns(UserWarning, match=CHANGED) as caught:
        assert reached(early) == pytest.approx(2.0)
        set_level(3.0)
        assert reached(early) == pytest.approx(3.0)
    assert len(caught) == 1 and caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert reached(loop_with(Cost() if kind == "module" else cost)) == pytest.approx(3.0)


def test_a_change_between_building_and_running_does_not_outlast_that_loop():
    costs, set_level = readers()
    cost = costs["method"]
    early = loop_with(cost)
    set_level(3.0)
    with pytest.warns(UserWarning, match=CHANGED):
        assert reached(early) == pytest.approx(3.0)
    set_level(1.0)
    assert reached(loop_with(cost)) == pytest.approx(1.0)


@pytest.mark.slow
def test_a_users_own_jit_sees_a_part_that_was_built_again():
    costs, set_level = readers()
    cost = costs["global"]
    run = jax.jit(lambda loop: fes.simulate(loop, 1).u[1, 0])
    assert jax.tree.structure(loop_with(cost)) == jax.tree.structure(loop_with(cost))
    for level in (2.0, 3.0):
        set_level(level)
        assert run(loop_with(cost)) == pytest.approx(level)
        slope = jax.grad(lambda gamma: reached_with(gamma, cost))(1.0)
        assert slope == pytest.approx(level)


def reached_with(gamma, cost):
    return fes.simulate(loop_with(cost).replace({"controller.gamma": gamma}), 1).u[1, 0]


def test_a_changed_setting_of_jax_is_heeded_without_a_warning():
    def noise(t):
        return jax.random.normal(jax.random.key(0), (3,))[1:2]

    loop = regulated(lag(), [[1]], 1.0, noise=noise)
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable), warnings.catch_warnings(action="error"):
            assert reached(loop) == pytest.approx(1 - float(noise(0)[0]))


class Lag(fes.AbstractPlant):
    names = fes.protocols.Names.of(nx=1, nu=1, ny=1)

    def dynamics(self, x, u, w):
        return 50 * (u - x)

    def output(self, x, w):
        return x


class HeldLag(Lag):
    def holding(self, u):
        return lambda x, w: 50 * (_level() * u - x)


class ScaledLag(Lag):
    def output(self, x, w):
        return _level() * x


class Stepping(fes.AbstractController):
    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        return state * _level()

    def input(self, state):
        return state


class Wrapping(Stepping):
    inner: fes.AbstractController

    def step(self, state, y, t=0.0):
        return self.inner.step(self.inner.init(state), y, t).u


class Jumping(fes.integrators.AbstractIntegrator):
    def flow(self, plant, disturbance, period):
        return lambda x, u, t0, t1: (_level() * u, fes.Status.OK)


class Level(fes.signals.AbstractSignal):
    def piece(self, t):
        return self

    def __call__(self, t):
        return jnp.asarray(-_level())


class Slope(fes.AbstractSensitivity):
    def step(self, state, u, y):
        return None, jnp.full((1, 1), -_level())


class Solver(diffrax.Euler):
    def step(self, terms, t0, t1, y0, *args, **kwargs):
        y1 = jnp.where(y0 == 0, 0.0, 0.0) + _level() * jnp.ones_like(y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def held(plant, **options):
    return fes.ClosedLoop(
        plant, fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.0), 1.0, u0=1.0, **options
    )


def descending(cost, sensitivity):
    return fes.ProximalGradient(fes.NLP(cost), sensitivity, 1.0)


OWN_PARTS = {
    "plant": lambda: (held(ScaledLag()), "y"),
    "function from a plant": lambda: (held(HeldLag()), "y"),
    "controller": lambda: (fes.ClosedLoop(lag(), Stepping(), 1.0, u0=1.0), "u"),
    "wrapper": lambda: (fes.ClosedLoop(lag(), Wrapping(descending(by_global, [[1]])), 1.0), "u"),
    "integrator": lambda: (held(lag(), integrator=Jumping()), "y"),
    "signal": lambda: (
        fes.ClosedLoop(lag(), descending(lambda y, u: y @ y / 2, [[1]]), 1.0, noise=Level()),
        "u",
    ),
    "sensitivity": lambda: (
        fes.ClosedLoop(lag(), descending(lambda y, u: y[0], Slope()), 1.0),
        "u",
    ),
}


@pytest.mark.parametrize("kind", OWN_PARTS)
def test_a_users_own_class_is_followed_and_is_compiled_only_when_it_changes(kind, compiled):
    def result():
        loop, signal = OWN_PARTS[kind]()
        return float(getattr(fes.simulate(loop, 1), signal)[1, 0])

    for LEVEL["value"] in (2.0, 3.0):
        assert result() == pytest.approx(_level())
    compiled.clear()
    assert result() == pytest.approx(3.0) and not compiled.traced


def test_a_users_own_diffrax_solver_is_followed_and_not_compiled_again(compiled):
    def result():
        return float(fes.simulate(held(Lag(), integrator=Solver()), 1).y[1, 0])

    for LEVEL["value"] in (2.0, 3.0):
        before = len(compiled)
        ratio = result() / _level()
        assert np.log2(ratio) == round(np.log2(ratio)) and len(compiled) > before
    compiled.clear()
    assert result() == pytest.approx(3 * ratio) and not compiled


def test_the_checks_of_a_users_own_class_are_run_again():
    class Fussy(Lag):
        def check_values(self):
            if _level() < 0:
                raise ValueError("The level is negative.")
            return fes.Status.OK

    LEVEL["value"] = 1.0
    loop = held(Fussy())
    fes.simulate(loop, 1)
    LEVEL["value"] = -1.0
    with pytest.raises(ValueError, match="negative"):
        fes.simulate(loop, 1)


def test_a_function_that_is_called_in_another_way_than_it_was_tried():
    def with_scale(scale):
        def cost(y, u):
            return to_one(y, u) if u is not None else scale * y[0]

        return loop_with(cost).replace({"x0": 1.0, "u0": 1.0})

    odd = fes.metrics.Final(lambda sample: sample.problem.cost(sample.y, None))
    assert [fes.measure(with_scale(scale), odd, 1) for scale in (2.0, 3.0)] == pytest.approx([2, 3])


def test_an_optimiser_and_a_pickled_loop_see_the_present_values():
    LEVEL["value"] = 1.0
    loop, optimizer = (
        pickle.loads(pickle.dumps(loop_with(by_global))),
        optax.sgd(lambda k: _level() / 10),
    )
    for LEVEL["value"] in (1.0, 2.0):
        with warnings.catch_warnings(action="ignore"):
            assert reached(loop) == pytest.approx(_level())
        options = {"starts": 1, "iterations": 2, "optimizer": optimizer, "margin": None}
        best = fes.tune(
            regulated(lag(), [[1]], 0.5),
            {"controller.gamma": (0, 1)},
            lambda loop: loop.controller.gamma,
            **options,
        )
        assert best.loss == pytest.approx(0.5 - _level() / 10)


@pytest.mark.slow
def test_a_builder_may_hide_its_keyword_in_an_object_of_the_users():
    class Hiding(Lag):
        scale: object = eqx.field(static=True)

        def output(self, x, w):
            return self.scale(x)

    def build(gain):
        return held(Hiding(lambda x: gain * x))

    metrics = {
        "y": fes.metrics.Final(lambda s: s.y[0]),
        "best": fes.metrics.Final(lambda s: s.reference.u[0]),
    }
    grid = fes.sweep(build, {"gain": [2.0, 4.0]}, 1, metrics, progress=False)
    np.testing.assert_allclose([grid.y, grid.best], [[2, 4], [0.5, 0.25]])


@pytest.mark.slow
def test_plants_builders_and_metrics_see_the_present_values_too():
    def rates(x, u, w):
        return LEVEL["value"] * u - x

    def build(gamma):
        return fes.ClosedLoop(lag(), fes.ProximalGradient(fes.NLP(by_global), [[1]], gamma), 1.0)

    metrics = {"u": fes.metrics.Final(lambda s: s.u[0]), "level": lambda loop: loop.tau * _level()}
    for LEVEL["value"] in (1.0, 2.0):
        plant = fes.Plant(rates, lambda x, w: x, nx=1, nu=1)
        assert plant.steady_output(1.0)[0] == pytest.approx(_level())
        grid = fes.sweep(build, {"gamma": [1.0]}, 1, metrics, progress=False)
        np.testing.assert_allclose([grid.u[0], grid.level[0]], _level())
