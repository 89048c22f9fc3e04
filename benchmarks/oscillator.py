"""Peers for the loop ξ'' + 0.5 ξ' + ξ + cubic ξ³ = u, u ← clip(u - γ (ξ - 1)), from rest.

Each gives the root-mean-square tracking error on a grid of τ and γ.
"""

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.integrate
import scipy.linalg

STEPS = 200
LIMIT = 10.0


def with_diffrax(cubic, tolerance):
    """Plain `vmap(scan(diffeqsolve))`."""
    term = diffrax.ODETerm(
        lambda t, x, u: jnp.array([x[1], u - x[0] - 0.5 * x[1] - cubic * x[0] ** 3])
    )
    control = diffrax.PIDController(rtol=tolerance, atol=tolerance)

    def loop(tau, gamma):
        def sample(carry, _):
            x, u, squares = carry
            x = diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0.0, tau, None, x, u, stepsize_controller=control
            ).ys[0]
            error = x[0] - 1
            return (x, jnp.clip(u - gamma * error, -LIMIT, LIMIT), squares + error**2), None

        (*_, squares), _ = jax.lax.scan(sample, (jnp.zeros(2), 0.0, 0.0), length=STEPS)
        return jnp.sqrt(squares / STEPS)

    return jax.jit(jax.vmap(jax.vmap(loop, (None, 0)), (0, None)))


def with_scipy(cubic, tau, gamma):
    """One point, to 1e-12: the yardstick for accuracy."""
    x, u, squares = np.zeros(2), 0.0, 0.0
    for _ in range(STEPS):
        x = np.errstate(invalid="ignore")(scipy.integrate.solve_ivp)(  # it divides 0 by 0 at rest
            lambda t, x, u: [x[1], u - x[0] - 0.5 * x[1] - cubic * x[0] ** 3],
            (0, tau),
            x,
            "DOP853",
            args=(u,),
            rtol=1e-12,
            atol=1e-13,
        ).y[:, -1]
        u = np.clip(u - gamma * (x[0] - 1), -LIMIT, LIMIT)
        squares += (x[0] - 1) ** 2
    return np.sqrt(squares / STEPS)


def exponentials(taus):
    joint = np.array([[0, 1, 0], [-1, -0.5, 1], [0, 0, 0]])
    return scipy.linalg.expm(taus[:, None, None] * joint)


@numba.njit(parallel=True, fastmath=True)
def exact_by_point(maps, gammas):
    result = np.empty((len(maps), len(gammas)))
    for i in numba.prange(len(maps)):
        a, b, c = maps[i, 0]
        d, e, f = maps[i, 1]
        for j in range(len(gammas)):
            x = v = u = squares = 0.0
            for _ in range(STEPS):
                x, v = a * x + b * v + c * u, d * x + e * v + f * u
                u = min(max(u - gammas[j] * (x - 1), -LIMIT), LIMIT)
                squares += (x - 1) ** 2
            result[i, j] = np.sqrt(squares / STEPS)
    return result


@numba.njit(parallel=True, fastmath=True)
def exact_across_batch(maps, gammas):
    """The loop over γ is innermost, so that it runs in SIMD lanes."""
    n = len(gammas)
    result = np.empty((len(maps), n))
    for i in numba.prange(len(maps)):
        a, b, c = maps[i, 0]
        d, e, f = maps[i, 1]
        x, v, u, squares = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
        for _ in range(STEPS):
            for j in range(n):
                position = a * x[j] + b * v[j] + c * u[j]
                v[j] = d * x[j] + e * v[j] + f * u[j]
                x[j] = position
                u[j] = min(max(u[j] - gammas[j] * (position - 1), -LIMIT), LIMIT)
                squares[j] += (position - 1) ** 2
        result[i] = np.sqrt(squares / STEPS)
    return result


_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])


@numba.njit(parallel=True, fastmath=True)
def tsit5_by_point(cubic, taus, gammas, substeps):
    """Fixed steps in scalar registers, reusing the last stage, with no error estimate."""
    a = _WEIGHTS
    result = np.empty((len(taus), len(gammas)))
    for i in numba.prange(len(taus)):
        h = taus[i] / substeps
        p, q = np.empty(7), np.empty(7)
        for j in range(len(gammas)):
            x = v = u = squares = 0.0
            for _ in range(STEPS):
                p[6], q[6] = v, u - x - 0.5 * v - cubic * x**3
                for _ in range(substeps):
                    p[0], q[0], x0, v0 = p[6], q[6], x, v
                    for stage in range(6):
                        dx = dv = 0.0
                        for k in range(stage + 1):
                            dx += a[stage, k] * p[k]
                            dv += a[stage, k] * q[k]
                        x, v = x0 + h * dx, v0 + h * dv
                        p[stage + 1], q[stage + 1] = v, u - x - 0.5 * v - cubic * x**3
                u = min(max(u - gammas[j] * (x - 1), -LIMIT), LIMIT)
                squares += (x - 1) ** 2
            result[i, j] = np.sqrt(squares / STEPS)
    return result
