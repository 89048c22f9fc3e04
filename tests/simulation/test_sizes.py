"""Tolerances follow the states' real sizes, also where those cannot be seen at the start."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import regulated
from scipy.integrate import solve_ivp

import fesjax as fes
from fesjax.integrators import FixedStep


def radicals(x, w, xp):
    """A precursor forms from nothing, and gives radicals that recombine at once."""
    formed, joined = 0.5 * x[0], 2e7 * x[1] ** 2
    return [0.2 - formed, formed - joined - 3e3 * x[1] * x[2], joined - x[2]]


def dead_band(x, w, xp):
    return [1 - x[0], xp.maximum(x[0] - 0.6, 0), *(x[1:-1] - x[2:])]


def forced_chain(x, w, xp):
    return [w**2 - x[0], *(xp.sin(x[:-1]) - x[1:])]


def empty_tanks(x, w, xp):
    flows = xp.sqrt(xp.maximum(x, 0))
    return [1 - flows[0], *(flows[:-1] - flows[1:])]


@pytest.mark.parametrize(
    ("rates", "nx", "integrator"),
    [
        (radicals, 3, None),
        (radicals, 3, diffrax.Kvaerno5()),
        (dead_band, 7, None),
        (dead_band, 3, diffrax.Dopri5()),
        (forced_chain, 9, None),
        (forced_chain, 9, FixedStep(200)),
        (empty_tanks, 3, None),
    ],
)
def test_a_start_from_nothing_is_as_accurate_as_any(rates, nx, integrator):
    def f(x, u, w, units):
        return jnp.array(rates(x / units, w[0], jnp)) * units

    plant = fes.Plant(fes.Parametric(f, units=np.ones(nx)), lambda x, w: x[:1], nx=nx, nu=1, nw=1)
    loop = regulated(plant, [[1]], 0.0, 4.0, disturbance=fes.signals.Sine(), integrator=integrator)
    expected = solve_ivp(
        lambda t, x: rates(x, np.sin(t), np), (0, 4), np.zeros(nx), "LSODA", rtol=1e-12, atol=1e-16
    ).y[:, -1]
    for units in np.ones(nx), np.geomspace(1e8, 1e-12, nx):
        run = fes.simulate(loop.replace({"plant.f.units": units}), 1)
        assert run.status == fes.Status.OK
        np.testing.assert_allclose(run.x[1] / units, expected, rtol=1e-6)
