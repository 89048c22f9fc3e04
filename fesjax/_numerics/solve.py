"""Dense linear systems that are safe and quick in a batch.

On a CPU, jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and waits for it from
within that pool. Once every thread waits, the process hangs for good. So small systems are solved
without LAPACK, which is also faster, and anything else goes through `one_by_one`.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from .batching import batches_lu, one_by_one
from .linalg import at, matmul
from .scaling import balancing
from .types import Count, Matrix, Scalar

_SMALL = 40


def solve(matrix: Matrix, rhs: Array) -> Array:
    """matrix⁻¹ rhs, for a vector or a matrix on the right. It is differentiable to any order."""
    if len(matrix) == 0:
        return rhs
    if len(matrix) == 1:
        return rhs / matrix[0, 0]
    if len(matrix) == 2:
        return _solve_two(matrix, rhs)
    return solve_with(lambda x: matmul(matrix, x), inverse_and_sign(matrix)[0], rhs)


def solve_with(
    linear: Callable[[Array], Array], inverse: Matrix, rhs: Array, corrections: int = 2
) -> Array:
    """The x with linear(x) = rhs. Two corrections make an `inverse` as accurate as an LU solve."""

    def refined(inverse: Matrix, apply: Callable[[Array], Array], rhs: Array) -> Array:
        x = matmul(inverse, rhs)
        for _ in range(corrections):
            x = x + matmul(inverse, rhs - apply(x))
        return x

    return lax.custom_linear_solve(
        linear, rhs, functools.partial(refined, inverse), functools.partial(refined, inverse.T)
    )


def inverse_and_sign(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """The inverse and the sign of the determinant, as constants to derivatives."""
    matrix = lax.stop_gradient(matrix)
    if len(matrix) == 0:
        return matrix, jnp.ones(())
    if len(matrix) == 1:
        return 1 / matrix, jnp.sign(matrix[0, 0])
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c), jnp.sign(a * d - b * c)
    units = balancing(jnp.asarray(matrix))
    invert = one_by_one(by_lu) if len(matrix) > _SMALL or batches_lu() else _gauss_jordan
    inverse, sign = invert(matrix * units / units[:, None])
    return inverse * units[:, None] / units, sign


def solve_and_sign(matrix: Matrix, rhs: Array) -> tuple[Array, Scalar]:
    """For a well-scaled matrix: matrix⁻¹ rhs and the determinant's sign, without derivatives."""
    if len(matrix) > _SMALL:
        return one_by_one(by_lu)(matrix, rhs)
    inverse, sign = inverse_and_sign(matrix)
    return matmul(inverse, rhs), sign


def by_lu(matrix: Matrix, rhs: Array | None = None) -> tuple[Array, Scalar]:
    factors, swaps = lu_factor(matrix)
    signs = jnp.sign(jnp.diag(factors)) * jnp.where(swaps == jnp.arange(len(swaps)), 1, -1)
    return lu_solve((factors, swaps), jnp.eye(len(matrix)) if rhs is None else rhs), signs.prod()


def _solve_two(matrix: Matrix, rhs: Array) -> Array:
    """Cramer's rule, which is accurate at this size, and needs no pivot that depends on units."""
    ((a, b), (c, d)), (top, bottom) = matrix, rhs
    return jnp.stack([d * top - b * bottom, a * bottom - c * top]) / (a * d - b * c)


@jax.jit
def _gauss_jordan(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """Exchange each unknown for an equation, in place, with partial pivoting."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def exchange(k: Count, carry: tuple[Matrix, Array, Scalar]) -> tuple[Matrix, Array, Scalar]:
        table, turn, sign = carry
        column = lax.dynamic_index_in_dim(table, k, axis=1, keepdims=False)
        # An entry off the diagonal may be large only by its units, so it must win clearly.
        merit = jnp.abs(column) * jnp.where(index == k, 64.0, 1.0)
        p = lax.argmax(jnp.where(turn < 0, merit, -1.0), 0, jnp.int32)
        row, is_row, is_column = at(table, p), index == p, index == k
        pivot = at(column, p)
        row = jnp.where(is_column, -1.0, row) / pivot
        others = jnp.where(is_column, 0.0, table) - column[:, None] * row
        # Each unused row above the pivot's is one swap.
        sign = sign * jnp.sign(pivot) * jnp.where((turn < 0) & (index < p), -1, 1).prod()
        return jnp.where(is_row[:, None], -row, others), jnp.where(is_row, k, turn), sign

    start = matrix, jnp.full_like(index, -1), jnp.ones((), matrix.dtype)
    table, turn, sign = lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), exchange, start)
    pivots = lax.argmax(turn == index[:, None], 1, jnp.int32)
    return at(at(table, pivots).T, turn).T, sign
