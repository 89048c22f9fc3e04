"""NumPy and SciPy computations that share no code with fesjax, and small loops to compare on."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

import fesjax as fes

ROOT = Path(__file__).parent.parent


def outside_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is third-party data, which is not part of the project")
    return path


def scipy_loop(f, g, update, x0, u0, tau, steps, w=lambda t: 0.0, jumps=(), method="DOP853"):
    """x and u at the samples, where `update(u, y, t)` gives the next input."""
    xs, us = [np.array(x0, float)], [np.array(u0, float)]
    for k in range(steps):
        x, t0, t1 = xs[-1], k * tau, (k + 1) * tau
        edges = [t0, *sorted(t for t in jumps if t0 < t < t1), t1]
        for a, b in zip(edges, edges[1:], strict=False):
            x = scipy.integrate.solve_ivp(
                lambda t, x, a=a, b=b: f(x, us[-1], w(np.clip(t, a + 1e-13, b - 1e-13))),
                (a, b),
                x,
                method,
                rtol=1e-11,
                atol=1e-12,
            ).y[:, -1]
        xs.append(x)
        us.append(np.array(update(us[-1], g(x, w(t1)), t1), float))
    return np.array(xs), np.array(us)


def held(A, B, tau):
    n, m = np.shape(B)
    top = scipy.linalg.expm(tau * np.block([[np.array(A), np.array(B)], [np.zeros((m, n + m))]]))[
        :n
    ]
    return top[:, :n], top[:, n:]


def integral_radius(A, B, C, K, tau):
    """The spectral radius under u ← u - K y."""
    Phi, Gamma = held(A, B, tau)
    KC = np.array(K) @ np.array(C)
    matrix = np.block([[Phi, Gamma], [-KC @ Phi, np.eye(len(KC)) - KC @ Gamma]])
    return np.abs(np.linalg.eigvals(matrix)).max()


def siso_radius(tau, gamma, damping=0.5):
    return integral_radius([[0, 1], [-1, -damping]], [[0], [1]], [[1, 0]], [[gamma]], tau)


def siso_run(tau, gamma, steps, limit=10.0):
    """y and u at the samples."""
    Phi, Gamma = held([[0, 1], [-1, -0.5]], [[0], [1]], tau)
    x, u, rows = np.zeros(2), 0.0, [(0.0, 0.0)]
    for _ in range(steps):
        x = Phi @ x + Gamma[:, 0] * u
        u = np.clip(u - gamma * (x[0] - 1), -limit, limit)
        rows.append((x[0], u))
    return np.array(rows).T


def central_difference(fn, x, h=1e-6):
    x = np.array(x, float)
    steps = h * np.eye(x.size).reshape(x.size, *x.shape)
    columns = [(np.asarray(fn(x + d)) - np.asarray(fn(x - d))) / (2 * h) for d in steps]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


def stable_matrices(rng, nx, nu, ny):
    A = rng.normal(size=(nx, nx))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.2, 1.5)) * np.eye(nx)
    return A, rng.normal(size=(nx, nu)), rng.normal(size=(ny, nx))


def to_one(y, u):
    return 0.5 * ((y - 1) ** 2).sum()


def spring(x, u, w, cubic):
    return jnp.array([x[1], u[0] + w[0] - x[0] - 0.5 * x[1] - cubic * x[0] ** 3])


def position(x, w):
    return x[:1]


def spring_plant(cubic=0.3):
    return fes.Plant(fes.Parametric(spring, cubic=cubic), position, nx=2, nu=1, nw=1)


def regulated(plant, sensitivity=None, gamma=0.5, tau=2.0, limit=10.0, **options):
    sensitivity = fes.ModelSensitivity(plant) if sensitivity is None else sensitivity
    problem = fes.NLP(to_one, fes.Box(-limit, limit))
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, sensitivity, gamma), tau, **options)


def lag(size=1, rate=1.0):
    return fes.LinearPlant(-rate * np.eye(size), rate * np.eye(size), np.eye(size))


def delayed_loop(f, g, update, x0, u0, tau, steps, delays, sources=None, w=lambda t: 0.0):
    """y and u at the samples. f and g take (x, v, w), with v[i] = u[sources[i]](t - delays[i])."""
    sources = range(len(u0)) if sources is None else sources
    delays, x, us = (
        np.broadcast_to(delays, len(sources)),
        np.array(x0, float),
        [np.array(u0, float)],
    )

    def arrived(t):
        rows = np.maximum(np.floor((t - delays) / tau), 0).astype(int)
        return np.array([us[row][source] for row, source in zip(rows, sources, strict=True)])

    ys = [g(x, arrived(0.0), w(0.0))]
    for k in range(steps):
        inner = {round(own % tau / tau, 9) % 1 for own in delays}
        edges = tau * (k + np.array([*sorted(inner | {0.0}), 1.0]))
        for a, b in zip(edges, edges[1:], strict=False):
            v = arrived((a + b) / 2)
            x = scipy.integrate.solve_ivp(
                lambda t, x, v=v: f(x, v, w(t)), (a, b), x, "DOP853", rtol=1e-11, atol=1e-12
            ).y[:, -1]
        ys.append(g(x, v, w(edges[-1])))
        us.append(np.array(update(us[-1], ys[-1]), float))
    return np.reshape(ys, (steps + 1, -1)), np.array(us)


def pypower_flow(case):
    """The voltages in p.u. and in degrees, and the losses."""
    from pypower.api import ppoption, runpf

    case = {name: np.array(case[name], float) for name in ("bus", "gen", "branch")} | {
        "baseMVA": float(case["baseMVA"]),
        "version": "2",
    }
    case["gen"] = np.pad(case["gen"][:, :10], ((0, 0), (0, 11)))
    case["branch"] = np.pad(case["branch"][:, :11], ((0, 0), (0, 2)))
    # Where a branch has next to no impedance, rounding keeps its mismatch above 1e-10.
    tolerance = max(1e-10, 1e-15 / np.hypot(*case["branch"][:, 2:4].T).min())
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=tolerance, PF_MAX_IT=30))
    assert converged
    return result["bus"][:, 7], result["bus"][:, 8], result["branch"][:, [13, 15]].sum()
