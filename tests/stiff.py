"""Stiff plants, written once for JAX and for NumPy, and their loops in SciPy."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.integrate

import fesjax as fes


def robertson(p, x, u):
    slow, fast = 0.04 * u[0] * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return p.array([-slow, slow - fast, fast])


def oregonator(p, x, u):
    first = 77.27 * (x[1] + x[0] * (1 - 8.375e-6 * x[0] - x[1]))
    return p.array([first, (u[0] * x[2] - (1 + x[0]) * x[1]) / 77.27, 0.161 * (x[0] - x[2])])


def dimerisation(p, x, u):
    return 1e-12 * u - 1e10 * x**2


def reactor(p, x, u):
    """A feed turns into a product through a radical that lives for a millionth of the time."""
    formed, used = 2 * x[0], 1e6 * x[1] * (1 + x[0])
    return p.array([u[0] - x[0] - formed, formed - used, used - x[2] - 0.3 * x[2] ** 2])


def rod(p, x, u):
    """It is heated at one end, and radiates along its length."""
    padded = p.concatenate([u, x, x[-1:]])
    return len(x) ** 2 * (padded[2:] - 2 * x + padded[:-2]) - x**3


def two_fields(p, x, u):
    """A rod with a reaction. All temperatures come first, so that only another order is banded."""
    heat, fuel = x.reshape(2, -1)
    return p.concatenate(
        [rod(p, heat, u) + fuel * heat, 0.5 * rod(p, fuel, 1 + 0 * u) - fuel * heat]
    )


def regulated(f, x0, tau, gamma=0.3, goal=0.4, **options):
    """The last state follows `goal`, by u ← u - γ (y - goal)."""
    plant = fes.Plant(lambda x, u, w: f(jnp, x, u), lambda x, w: x[-1:], nx=len(x0), nu=1)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - goal) ** 2).sum())
    controller = fes.ProximalGradient(problem, [[1.0]], gamma)
    return fes.ClosedLoop(plant, controller, tau, x0=x0, **{"u0": 1.0} | options)


def by_scipy(f, x0, tau, steps, gamma=0.3, goal=0.4, method="Radau", **options):
    rows, u, rate = [np.array(x0, float)], np.ones(1), functools.partial(f, np)
    for _ in range(steps):
        flow = scipy.integrate.solve_ivp(
            lambda t, x, u=u: rate(x, u), (0, tau), rows[-1], method, **options
        )
        rows.append(flow.y[:, -1])
        u = u - gamma * (rows[-1][-1] - goal)
    return np.array(rows)
