"""Factorisations of small matrices, for which XLA calls LAPACK."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._compile.jax_internals import type_of
from ..arrays import Value, each, entries, flat, loop, position, single
from ..scalars import BOOL, Scalar, Unsupported, apply, constant, select, spend
from .reductions import sorted_by
from .table import Equation, rule

_PIVOT = np.dtype(np.int32)
_MOST_SWEEPS = 40  # Jacobi's method needs about six


def _one_by_one(
    equation: Equation, fn: Callable[..., Sequence[np.ndarray]], *operands: np.ndarray, rank: int
) -> list[Value]:
    """`fn` on each block of the last `rank` axes."""
    batch = operands[0].shape[:-rank]
    spend(operands[-1].size * operands[0].shape[-1])
    results = [fn(*(x[index].copy() for x in operands)) for index in np.ndindex(batch)]
    return [
        entries(flat(result[i] for result in results), type_of(variable).shape)
        for i, variable in enumerate(equation.outvars)
    ]


def _where(flag: Scalar, if_true: Any, if_false: np.ndarray) -> np.ndarray:
    return each(functools.partial(select, flag), np.asarray(if_true, object), if_false)


def _exchange(rows: np.ndarray, k: int, other: Scalar, candidates: range) -> None:
    first = rows[k].copy()
    for i in candidates:
        rows[k], rows[i] = (
            _where(other.eq(i), rows[i], rows[k]),
            _where(other.eq(i), first, rows[i]),
        )


def _numbers(count: int) -> np.ndarray:
    return entries((constant(i, _PIVOT) for i in range(count)), (count, 1))


@rule("lu")
def _lu(equation: Equation, matrices: np.ndarray) -> list[Value]:
    def factorised(a: np.ndarray) -> Sequence[np.ndarray]:
        order, pivots = _numbers(len(a)), []
        for k in range(min(a.shape)):
            pivot, best, below = constant(k, _PIVOT), abs(a[k, k]), range(k + 1, len(a))
            for i in below:
                wins = abs(a[i, k]) > best
                pivot, best = select(wins, i, pivot), select(wins, abs(a[i, k]), best)
            _exchange(a, k, pivot, below)
            _exchange(order, k, pivot, below)
            pivots.append(pivot)
            a[k + 1 :, k] /= select(a[k, k].eq(0), 1, a[k, k])
            a[k + 1 :, k + 1 :] -= np.outer(a[k + 1 :, k], a[k, k + 1 :])
        return a, entries(pivots, (len(pivots),)), order

    return _one_by_one(equation, factorised, matrices, rank=2)


@rule("lu_pivots_to_permutation")
def _permutation(equation: Equation, pivots: np.ndarray, *, permutation_size: int) -> list[Value]:
    def ordered(pivots: np.ndarray) -> Sequence[np.ndarray]:
        order = _numbers(permutation_size)
        for k, pivot in enumerate(pivots):
            for others in (range(k), range(k + 1, permutation_size)):
                _exchange(order, k, pivot, others)
        return [order]

    return _one_by_one(equation, ordered, pivots, rank=1)


@rule("triangular_solve", ignoring="conjugate_a")
def _triangular_solve(
    equation: Equation,
    *operands: np.ndarray,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> list[Value]:
    def solved(a: np.ndarray, b: np.ndarray) -> Sequence[np.ndarray]:
        is_turned = transpose_a == left_side  # from the right, it is Aᵀ Xᵀ = Bᵀ
        a, x = a.T if is_turned else a, b if left_side else b.T
        order = range(len(a))[:: 1 if lower != is_turned else -1]
        for done, i in enumerate(order):
            for j in order[:done]:
                x[i] -= x[j] * a[i, j]
            if not unit_diagonal:
                x[i] /= a[i, i]
        return [b]

    if operands[1].ndim != operands[0].ndim:
        raise Unsupported("it has a triangular system whose right side is no matrix")
    return _one_by_one(equation, solved, *operands, rank=2)


@rule("cholesky")
def _cholesky(equation: Equation, matrices: np.ndarray) -> list[Value]:
    def factorised(a: np.ndarray) -> Sequence[np.ndarray]:
        is_definite = constant(True, BOOL)
        for k in range(len(a)):
            is_definite &= a[k, k] > 0
            a[k, k], a[k, k + 1 :] = apply("sqrt", a[k, k]), constant(0, a[k, k].dtype)
            a[k + 1 :, k] /= a[k, k]
            a[k + 1 :, k + 1 :] -= np.outer(a[k + 1 :, k], a[k + 1 :, k])
        return [_where(~is_definite, math.nan, a)]

    return _one_by_one(equation, factorised, matrices, rank=2)


def _is_large(a: np.ndarray, p: int, q: int) -> Scalar:
    """Beside its own two diagonal entries. Beside the norm, small eigenvalues would be wrong."""
    mean = apply("sqrt", abs(a[p, p])) * apply("sqrt", abs(a[q, q]))
    return abs(a[p, q]) > np.finfo(mean.dtype).eps / 16 * mean


def _rotate(a: np.ndarray, vectors: np.ndarray, p: int, q: int) -> None:
    """So that a[p, q] becomes zero."""
    ratio = (0.5 * a[q, q] - 0.5 * a[p, p]) / a[p, q]
    size = abs(ratio)
    tangent = 1 / (size + select(size > 1e16, size, apply("sqrt", size * size + 1)))
    tangent = select(a[p, q].eq(0), 0, select(ratio < 0, -tangent, tangent))
    cosine = 1 / apply("sqrt", tangent * tangent + 1)
    sine, diagonal = tangent * cosine, (a[p, p] - tangent * a[p, q], a[q, q] + tangent * a[p, q])
    for m in (a, vectors):
        m[:, p], m[:, q] = m[:, p] * cosine - m[:, q] * sine, m[:, p] * sine + m[:, q] * cosine
    a[p], a[q] = a[:, p].copy(), a[:, q].copy()
    a[p, p], a[q, q] = diagonal
    a[p, q] = a[q, p] = constant(0, ratio.dtype)


def _symmetric(a: np.ndarray) -> np.ndarray:
    return np.where(np.tri(len(a), dtype=bool), a, a.T)


def _by_jacobi(a: np.ndarray) -> Sequence[np.ndarray]:
    pairs, dtype = list(itertools.combinations(range(len(a)), 2)), a[0, 0].dtype

    def goes_on(carried: list[np.ndarray]) -> Scalar:
        flags = (_is_large(_symmetric(carried[1]), *pair) for pair in pairs)
        return functools.reduce(operator.or_, flags, constant(False, BOOL)) & (
            carried[0].item() < _MOST_SWEEPS
        )

    def sweep(carried: list[np.ndarray]) -> Sequence[Value]:
        a, vectors = _symmetric(carried[1]), carried[2].copy()
        for pair in pairs:
            _rotate(a, vectors, *pair)
        return single(carried[0].item() + 1), a, vectors

    identity = entries((constant(one, dtype) for one in np.eye(len(a)).flat), a.shape)
    count, last, vectors = loop([single(position(0)), a, identity], goes_on, sweep)
    values, *rows = sorted_by([last.diagonal()], [last.diagonal(), *vectors])
    finite = (abs(entry) < math.inf for entry in a.flat)
    has_failed = ~functools.reduce(operator.and_, finite, count.item() < _MOST_SWEEPS)
    return [_where(has_failed, math.nan, np.array(own, object)) for own in (rows, values)]


@rule("eigh", ignoring="sort_eigenvalues algorithm")
def _eigh(
    equation: Equation, matrices: np.ndarray, *, lower: bool, subset_by_index: Any
) -> list[Value]:
    if subset_by_index not in (None, (0, matrices.shape[-1])) or not matrices.size:
        raise Unsupported("it asks for some eigenvalues only")
    return _one_by_one(
        equation, lambda a: _by_jacobi(_symmetric(a if lower else a.T)), matrices, rank=2
    )
