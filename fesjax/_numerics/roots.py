"""Roots of piecewise smooth maps, and their implicit derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from .linalg import as_dense, largest, norm, value_and_jacobian
from .precision import by_precision
from .solve import solve
from .types import Flag, Matrix, Vector

Residual = Callable[[Vector], Vector]

_MAX_ITERATIONS = 200
_MAX_TRIALS = 60


def implicit_root(
    residual: Residual, start: Vector, search: Callable[[Vector], tuple[Vector, Flag]]
) -> tuple[Vector, Flag]:
    """The root that `search` finds, with derivatives of all orders from `residual` alone."""

    def run(_: Residual, start: Vector) -> tuple[Vector, Vector]:
        root, found = search(start)
        return root, found.astype(root.dtype)  # custom_root cannot pass booleans through

    def solve_tangent(linear: Residual, rhs: Vector) -> Vector:
        return _solve_shifted(as_dense(linear, rhs), rhs, by_precision(1e-15, 1e-7))

    root, found = lax.custom_root(residual, start, run, solve_tangent, has_aux=True)
    return root, found > 0


def _solve_shifted(matrix: Matrix, rhs: Vector, shift: float) -> Vector:
    """Solve with a slight shift of each row, which picks one root where they are not isolated."""
    rows = lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1))
    return solve(matrix + jnp.diag(shift * jnp.where(rows > 0, rows, 1.0)), rhs)


def newton(residual: Residual, start: Vector) -> tuple[Vector, Flag]:
    """A semismooth Newton method, for a residual in the same units as its argument."""
    relative, rounding = by_precision(1e-8, 3e-4), by_precision(2e-15, 2e-7)

    def iterate(state: tuple) -> tuple:
        count, point, _, _ = state
        value, jacobian = value_and_jacobian(residual, point)
        step = -_solve_shifted(jacobian, value, by_precision(1e-12, 1e-6))
        size = largest(point)
        floor = 500 * rounding * jnp.maximum(size, 1.0)
        close = jnp.all(jnp.abs(step) <= relative * jnp.abs(point) + floor)
        close &= largest(value) <= 100 * (relative * size + floor)
        # Far from the start, a residual may look small only because the point has run away.
        exact = largest(value) <= rounding * jnp.minimum(size, 4 * largest(start) + 4)
        length = _step_length(residual, point, step, norm(value), close | exact)
        moved = jnp.where(exact & ~close, point, point + length * step)
        return count + 1, moved, close | exact, jnp.isfinite(moved).all() & (length > 0)

    _, root, found, fine = lax.while_loop(
        lambda state: (state[0] < _MAX_ITERATIONS) & ~state[2] & state[3],
        iterate,
        (0, start, jnp.array(False), jnp.array(True)),
    )
    return root, found & fine


def _step_length(
    residual: Residual, point: Vector, step: Vector, merit: Vector, whole: Flag
) -> Vector:
    """About the longest step that gains half of what the linearisation promises.

    On a piecewise linear map that step always passes the next kink, where plain backtracking would
    creep up to the kink and stall.
    """

    def attempt(state: tuple) -> tuple:
        count, good, bad, bad_merit, length = state
        reached = norm(residual(point + length * step))
        accepted = reached <= (1 - length / 2 + by_precision(1e-6, 1e-3)) * merit
        good = jnp.where(accepted, length, good)
        bad, bad_merit = jnp.where(accepted, bad, length), jnp.where(accepted, bad_merit, reached)
        return count + 1, good, bad, bad_merit, jnp.where(good > 0, (good + bad) / 2, bad / 8)

    def unsettled(state: tuple) -> Flag:
        count, good, bad, bad_merit, _ = state
        near = (bad - good <= 0.02 * good) & (bad_merit <= 1.01 * merit)
        return ~whole & (count < _MAX_TRIALS) & (good < 1) & ~near

    one = jnp.ones_like(merit)
    _, good, bad, bad_merit, _ = lax.while_loop(unsettled, attempt, (0, 0 * one, one, one, one))
    return jnp.where(whole | (good == 1), 1.0, jnp.where(bad_merit <= 1.01 * merit, bad, good))
