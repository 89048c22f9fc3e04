"""Dense linear systems that are safe and quick in a batch.

On a CPU, jaxlib 0.10 spreads a batched LAPACK call over XLA's thread pool and waits for it from
within that pool. Once every thread waits, the process hangs for good. So small systems are solved
without LAPACK, which is also faster, and anything else goes through `one_by_one`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .linalg import matmul
from .types import Matrix

_SMALL = 40


def one_by_one(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` without derivatives, which on a CPU takes the members of a batch in turn."""
    mapped = jax.custom_batching.sequential_vmap(fn) if jax.default_backend() == "cpu" else fn
    return lambda *args: mapped(*lax.stop_gradient(args))


def solve(matrix: Matrix, rhs: Array) -> Array:
    """matrix⁻¹ rhs, for a vector or a matrix on the right. It is differentiable to any order."""
    if len(matrix) == 0:
        return rhs
    if len(matrix) == 1:
        return rhs / matrix[0, 0]
    if len(matrix) == 2:
        return _solve_two(matrix, rhs)
    approximate = inverse(matrix)
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        rhs,
        lambda apply, b: refined(apply, approximate, b),
        lambda apply, b: refined(apply, approximate.T, b),
    )


def refined(apply: Callable[[Array], Array], approximate: Matrix, rhs: Array) -> Array:
    """The x with apply(x) = rhs. Two corrections make an inverse as accurate as an LU solve."""
    x = matmul(approximate, rhs)
    for _ in range(2):
        x = x + matmul(approximate, rhs - apply(x))
    return x


def inverse(matrix: Matrix) -> Matrix:
    """The inverse, as a constant to derivatives."""
    if len(matrix) > _SMALL:
        return one_by_one(jnp.linalg.inv)(matrix)
    return _gauss_jordan(lax.stop_gradient(matrix))


def _solve_two(matrix: Matrix, rhs: Array) -> Array:
    swap = jnp.abs(matrix[1, 0]) > jnp.abs(matrix[0, 0])
    (a, b), (c, d) = jnp.where(swap, matrix[::-1], matrix)
    top, bottom = jnp.where(swap, rhs[::-1], rhs)
    second = (bottom - c / a * top) / (d - c / a * b)
    return jnp.stack([(top - b * second) / a, second])


@jax.jit
def _gauss_jordan(matrix: Matrix) -> Matrix:
    """Exchange each unknown for an equation, in place, with partial pivoting."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def exchange(k: Any, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        table, turn = carry
        column = lax.dynamic_index_in_dim(table, k, axis=1, keepdims=False)
        p = lax.argmax(jnp.where(turn < 0, jnp.abs(column), -1.0), 0, jnp.int32)
        row, is_row, is_column = table.at[p].get(mode="promise_in_bounds"), index == p, index == k
        row = jnp.where(is_column, -1.0, row) / lax.dynamic_index_in_dim(row, k, keepdims=False)
        others = jnp.where(is_column, 0.0, table) - column[:, None] * row
        return jnp.where(is_row[:, None], -row, others), jnp.where(is_row, k, turn)

    size = jnp.int32(len(matrix))
    table, turn = lax.fori_loop(jnp.int32(0), size, exchange, (matrix, jnp.full_like(index, -1)))
    pivots = jnp.argmax(turn == index[:, None], axis=1)
    return table[pivots][:, turn]
