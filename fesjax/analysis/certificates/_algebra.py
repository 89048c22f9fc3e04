"""Matrix work for a proof: in NumPy for one known loop, which compiles nothing, or else traced."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..._numerics.linalg import TINY, at, matmul
from ..._numerics.solve import solve_and_sign
from ..._numerics.structure import is_traced, namespace
from ..._numerics.types import Count, Flag, Matrix, Numbers

Carry = TypeVar("Carry")


def product(*matrices: Numbers) -> Matrix:
    return functools.reduce(_product, matrices)


def _product(a: Matrix, b: Matrix) -> Matrix:
    if not is_traced(a, b):
        return cast(Matrix, np.asarray(a) @ np.asarray(b))
    if 0 < len(b) <= TINY:  # a batch of tiny products is slow in XLA
        return functools.reduce(jnp.add, [a[:, i, None] * b[i] for i in range(len(b))])
    return matmul(a, b)


def inverse(matrix: Numbers) -> Matrix:
    """Of a well-scaled matrix. It is not finite if there is none."""
    if is_traced(matrix):
        return solve_and_sign(matrix, jnp.eye(len(matrix)))[0]
    try:
        return cast(Matrix, np.linalg.inv(matrix))
    except np.linalg.LinAlgError:
        return matrix * np.nan


def symmetric(matrix: Matrix) -> Matrix:
    return (matrix + matrix.T) / 2


def is_definite(matrix: Matrix) -> Flag:
    """Whether a symmetric matrix is positive definite, by elimination, which heeds no units."""

    def eliminate(i: Count, carry: tuple[Matrix, Flag]) -> tuple[Matrix, Flag]:
        rest, is_positive = carry
        row = at(rest, i)
        return rest - row[:, None] * (row / at(row, i)), is_positive & (at(row, i) > 0)

    is_finite = namespace(matrix).isfinite(matrix).all()
    if is_traced(matrix):
        return lax.fori_loop(0, len(matrix), eliminate, (matrix, is_finite))[1]
    try:
        return is_finite & np.isfinite(np.linalg.cholesky(matrix)).all()
    except np.linalg.LinAlgError:
        return cast(Flag, np.False_)


def iterated(step: Callable[[Carry], Carry], start: Carry, count: int) -> Carry:
    if is_traced(start):
        return lax.fori_loop(0, count, lambda _, carry: step(carry), start)
    for _ in range(count):
        start = step(start)
    return start


def as_constants(tree: Carry) -> Carry:
    """NumPy's arrays if all are known. A proof has no derivative."""
    leaves: PyTree = tree
    return lax.stop_gradient(leaves) if is_traced(tree) else jax.tree.map(np.asarray, leaves)
