"""A part that is built anew sees the present values of whatever its function reads."""

import functools
import types

import jax
import numpy as np
import pytest
from oracles import lag

import fesjax as fes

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


def readers(kind):
    """A cost, and a way to set the level that it aims at."""
    model, level = Model(), 1.0

    def set_level(value):
        nonlocal level
        level = LEVEL["value"] = model.nested.levels[1] = value

    costs = {
        "method": model.cost,
        "object": model,
        "partial": functools.partial(Model.cost, model),
        "pytree partial": jax.tree_util.Partial(model.cost),
        "closure": lambda y, u: 0.5 * ((y - level) ** 2).sum(),
        "global": by_global,
    }
    return costs[kind], set_level


def loop_with(cost):
    return fes.ClosedLoop(lag(rate=50), fes.ProximalGradient(fes.NLP(cost), [[1]], 1.0), 1.0)


def reached(loop):
    return float(fes.simulate(loop, 1).u[1, 0])


@pytest.mark.parametrize(
    "kind", ["method", "object", "partial", "pytree partial", "closure", "global"]
)
def test_a_new_problem_sees_the_present_values(kind):
    cost, set_level = readers(kind)
    for level in (1.0, 2.0, 1.0):
        set_level(level)
        assert reached(loop_with(cost)) == pytest.approx(level)


def test_a_change_between_building_and_running_does_not_outlast_that_loop():
    cost, set_level = readers("method")
    early = loop_with(cost)
    set_level(3.0)
    reached(early)
    set_level(1.0)
    assert reached(loop_with(cost)) == pytest.approx(1.0)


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
