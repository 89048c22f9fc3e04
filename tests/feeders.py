"""A small linear feeder with two inverters, a tap and a capacitor, and its optimum by SciPy."""

import itertools

import numpy as np
from scipy.optimize import minimize

import fesjax as fes

# Three voltages in per cent, which follow GAIN u + w with a lag of one.
GAIN = np.array([[0.8, 0.4, 1.25, 0.5], [1.6, 0.8, 1.25, 1.5], [1.6, 2.4, 1.25, 3.0]])
LOAD, PRICES = np.array([-1.0, -4.0, -6.5]), np.array([1.0, 1.0, 0.0, 0.2])
LOWER, UPPER = np.array([-1.0, -1.0, -4.0, 0.0]), np.array([1.0, 1.0, 4.0, 1.0])
STARTS = np.array([(0, 0, *own) for own in itertools.product(range(-4, 5), (0, 1))], float)
WEAK, WEIGHT = GAIN * [1, 1, 0.4, 0.4], 20.0


def smooth(y, u):
    return (y @ y + PRICES @ u**2) / 2


def objective(y, u):
    return smooth(y, u) + WEIGHT * np.maximum(np.abs(y) - 1, 0).sum()


def program(hard=False):
    limits = {"outputs": fes.Box(-1, 1)} if hard else {"penalty": fes.Band(-1, 1, WEIGHT)}
    return fes.NLP(smooth, fes.Box(LOWER, UPPER), **limits)


def feeder(S=GAIN, w=LOAD, u0=(0, 0, 3, 0), *, inner=None, noise=None, **settings):
    """Its controller goes about half way to the continuous optimum in each step."""
    inner = inner or fes.JosephyNewton(program(), S, damping=np.array([3.0, 3.0, 0, 0]))
    controller = fes.MixedInteger(inner, [2, 3], **{"threshold": 0.05} | settings)
    plant = fes.LinearPlant(-np.eye(3), GAIN, np.eye(3), Bw=np.eye(3))
    return fes.ClosedLoop(plant, controller, 2.0, w, u0=u0, noise=noise)


def by_scipy(gain=GAIN, w=LOAD, hard=False):
    """Rows of the least cost and its input for each of the 18 levels, with the best first."""
    rows = []
    for levels in STARTS[:, 2:]:

        def point(x, levels=levels):
            u = np.r_[x[:2], levels]
            return gain @ u + w, u

        found = minimize(
            lambda x: smooth(*point(x)) + WEIGHT * x[2:].sum(),
            [0, 0, *[0 if hard else 20] * 3],
            bounds=[(-1, 1)] * 2 + [(0, 0 if hard else None)] * 3,
            constraints={
                "type": "ineq",
                "fun": lambda x: (1 + x[2:] + [[1], [-1]] * point(x)[0]).ravel(),
            },
            tol=1e-13,
        )
        y, u = point(found.x)
        if not hard or np.abs(y).max() < 1 + 1e-7:
            rows.append([objective(y, u), *u])
    return np.array(sorted(rows))
