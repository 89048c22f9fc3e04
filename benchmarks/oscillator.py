"""Peers for the loop ξ'' + 0.5 ξ' + ξ + cubic ξ³ = u, u ← clip(u - γ (ξ - 1)), from rest.

`lagged` puts an actuator a'' + 3 a' + 4 a = 4 u before it, which makes four states. Each gives the
root-mean-square tracking error on a grid of τ and γ.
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


def with_scipy(cubic, tau, gamma, lagged=False):
    """One point, to 1e-12: the yardstick for accuracy."""

    def rates(t, x, u):
        actuator = [x[3], 4 * (u - x[2]) - 3 * x[3]] if lagged else []
        force = x[2] if lagged else u
        return [x[1], force - x[0] - 0.5 * x[1] - cubic * x[0] ** 3, *actuator]

    x, u, squares = np.zeros(4 if lagged else 2), 0.0, 0.0
    for _ in range(STEPS):
        x = np.errstate(invalid="ignore")(scipy.integrate.solve_ivp)(  # it divides 0 by 0 at rest
            rates,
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


def matrices(lagged):
    """A and B, side by side."""
    if lagged:
        return np.array([[0, 1, 0, 0, 0], [-1, -0.5, 1, 0, 0], [0, 0, 0, 1, 0], [0, 0, -4, -3, 4]])
    return np.array([[0, 1, 0], [-1, -0.5, 1]])


def exponentials(taus, lagged=False):
    joint = np.pad(matrices(lagged), ((0, 1), (0, 0)))
    return scipy.linalg.expm(taus[:, None, None] * joint)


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


@numba.njit(parallel=True, fastmath=True)
def lagged_across_batch(maps, gammas):
    """The same for four states, with a full matrix."""
    n = len(gammas)
    result = np.empty((len(maps), n))
    for i in numba.prange(len(maps)):
        first, second = _as_tuple(maps[i, 0]), _as_tuple(maps[i, 1])
        third, fourth = _as_tuple(maps[i, 2]), _as_tuple(maps[i, 3])
        x, v, a, b = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
        u, squares = np.zeros(n), np.zeros(n)
        for _ in range(STEPS):
            for j in range(n):
                old = x[j], v[j], a[j], b[j], u[j]
                position = _dot(first, old)
                x[j], v[j] = position, _dot(second, old)
                a[j], b[j] = _dot(third, old), _dot(fourth, old)
                u[j] = min(max(old[4] - gammas[j] * (position - 1), -LIMIT), LIMIT)
                squares[j] += (position - 1) ** 2
        result[i] = np.sqrt(squares / STEPS)
    return result


@numba.njit(inline="always")
def _as_tuple(row):
    return row[0], row[1], row[2], row[3], row[4]


@numba.njit(fastmath=True, inline="always")
def _dot(p, q):
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2] + p[3] * q[3] + p[4] * q[4]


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


@numba.njit(parallel=True, fastmath=True)
def tsit5_across_batch(cubic, taus, gammas, substeps):
    """The same steps with the loop over γ innermost, and the stages written out for SIMD lanes."""
    a, n = _WEIGHTS, len(gammas)
    result = np.empty((len(taus), n))
    for i in numba.prange(len(taus)):
        h = taus[i] / substeps
        xs, vs, us, squares = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
        for _ in range(STEPS):
            for _ in range(substeps):
                for j in range(n):
                    x, v, u = xs[j], vs[j], us[j]
                    p0, q0 = v, _force(cubic, x, v, u)
                    p1 = v + h * a[0, 0] * q0
                    q1 = _force(cubic, x + h * a[0, 0] * p0, p1, u)
                    p2 = v + h * (a[1, 0] * q0 + a[1, 1] * q1)
                    q2 = _force(cubic, x + h * (a[1, 0] * p0 + a[1, 1] * p1), p2, u)
                    p3 = v + h * _sum(a[2], q0, q1, q2)
                    q3 = _force(cubic, x + h * _sum(a[2], p0, p1, p2), p3, u)
                    p4 = v + h * _sum(a[3], q0, q1, q2, q3)
                    q4 = _force(cubic, x + h * _sum(a[3], p0, p1, p2, p3), p4, u)
                    p5 = v + h * _sum(a[4], q0, q1, q2, q3, q4)
                    q5 = _force(cubic, x + h * _sum(a[4], p0, p1, p2, p3, p4), p5, u)
                    xs[j] = x + h * _sum(a[5], p0, p1, p2, p3, p4, p5)
                    vs[j] = v + h * _sum(a[5], q0, q1, q2, q3, q4, q5)
            for j in range(n):
                us[j] = min(max(us[j] - gammas[j] * (xs[j] - 1), -LIMIT), LIMIT)
                squares[j] += (xs[j] - 1) ** 2
        result[i] = np.sqrt(squares / STEPS)
    return result


@numba.njit(fastmath=True, inline="always")
def _force(cubic, x, v, u):
    return u - x - 0.5 * v - cubic * x * x * x


@numba.njit(fastmath=True, inline="always")
def _sum(w, k0, k1, k2, k3=0.0, k4=0.0, k5=0.0):
    return w[0] * k0 + w[1] * k1 + w[2] * k2 + w[3] * k3 + w[4] * k4 + w[5] * k5
