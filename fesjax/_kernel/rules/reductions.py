"""Sums, products of arrays, extremes and sorting. A long axis becomes a loop."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..arrays import (
    LONG,
    Index,
    Lazy,
    Shape,
    Value,
    counted,
    each,
    entries,
    entry_of,
    grouped,
    indices_of,
    is_long,
    offset_of,
    position,
    stays_lazy,
    whole,
)
from ..scalars import BOOL, F32, F64, Scalar, Unsupported, constant, maximum, minimum, select, spend
from .elementwise import in_total_order
from .moves import transposed
from .table import Equation, result_of, rule, scalar_type

Combine = Callable[[Scalar, Scalar], Scalar]
Term = Callable[[Index, Index], Scalar]  # of the result's index, and that along the reduced axes

_LARGEST_FACTOR = 1024  # entries
_COMBINED: dict[str, Combine] = {
    "sum": operator.add,
    "prod": operator.mul,
    "max": maximum,
    "min": minimum,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
}


def _neutral(name: str, dtype: np.dtype) -> Scalar:
    if name in ("max", "min") and dtype != BOOL:
        info = np.iinfo(dtype) if dtype.kind != "f" else None
        ends = (info.min, info.max) if info else (-math.inf, math.inf)
        return constant(ends[name == "min"], dtype)
    return constant(~dtype.type(0) if name in ("and", "min") else name == "prod", dtype)


def _folded(
    shape: Shape,
    along: Shape,
    start: Sequence[Scalar],
    step: Callable[[Sequence[Scalar], Index, Index], Sequence[Scalar]],
) -> np.ndarray:
    """`step(state, index, place)` over the places `along`, in order. The state is a last axis."""

    def over(states: np.ndarray, outer: Index) -> np.ndarray:
        if len(outer) == len(along):
            spend(math.prod(shape) // 4)
            pairs = zip(states.reshape(-1, len(start)).tolist(), indices_of(shape), strict=True)
            return entries((x for own, index in pairs for x in step(own, index, outer)), sizes)
        if (length := along[len(outer)]) > LONG:
            return counted(length, [states], lambda i, own: [over(own[0], (*outer, i))])[0]
        for i in range(length):
            states = over(states, (*outer, position(i)))
        return states

    if is_long(shape):
        raise Unsupported(f"it reduces an array of shape {shape + along}, which is too large")
    sizes = *shape, len(start)
    return over(entries(itertools.cycle(start), sizes), ())


def _reduced(name: str, dtype: np.dtype, shape: Shape, along: Shape, term: Term) -> Value:
    combine = _COMBINED[name]
    if not is_long(along):
        return Lazy(
            shape, lambda at: _total(name, dtype, [term(at, place) for place in indices_of(along)])
        )
    wide = F64 if dtype == F32 else dtype  # in a long plain sum, single precision loses digits
    totals = _folded(
        shape, along, [_neutral(name, wide)], lambda own, *at: [combine(own[0], term(*at).to(wide))]
    )
    return each(lambda total: total.to(dtype), totals[..., 0])


def _total(name: str, dtype: np.dtype, items: Sequence[Scalar]) -> Scalar:
    if name in ("max", "min") and len(items) > 2:
        return _extreme(operator.gt if name == "max" else operator.lt, items)
    return functools.reduce(_COMBINED[name], items) if len(items) else _neutral(name, dtype)


def _extreme(beats: Combine, items: Sequence[Scalar]) -> Scalar:
    """Each step is one instruction, since NaN is looked for apart from them."""
    best = functools.reduce(lambda a, b: select(beats(a, b), a, b), items)
    has_nan = functools.reduce(operator.or_, (x.is_nan for x in items))
    return select(has_nan, math.nan, best) if best.dtype.kind == "f" else best


def _reduced_last(x: Value, axes: Sequence[int]) -> tuple[Value, Shape]:
    """With those axes moved to the end, and their lengths."""
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    return transposed(x, [*kept, *axes]), tuple(x.shape[axis] for axis in axes)


def _rows(x: Value, along: Shape) -> np.ndarray:
    shape = x.shape[: len(x.shape) - len(along)]
    return whole(x).reshape(math.prod(shape), math.prod(along))


@rule(*(f"reduce_{name}" for name in _COMBINED), lazy=True)
def _reduce(equation: Equation, x: Value, *, axes: Sequence[int]) -> Value:
    name, (shape, dtype) = equation.primitive.name.removeprefix("reduce_"), result_of(equation)
    x, along = _reduced_last(x, axes)
    if stays_lazy(x):
        return _reduced(name, dtype, shape, along, lambda at, place: entry_of(x, at + place))
    return entries((_total(name, dtype, row) for row in _rows(x, along)), shape)


@rule("argmax", "argmin", ignoring="index_dtype", lazy=True)
def _place_of_extreme(equation: Equation, x: Value, *, axes: Sequence[int]) -> Value:
    """The first one, or the first NaN."""
    name, (shape, dtype) = equation.primitive.name.removeprefix("arg"), result_of(equation)
    x, along = _reduced_last(x, axes)

    def better(state: Sequence[Scalar], new: Scalar, number: Scalar) -> Sequence[Scalar]:
        place, best = state
        wins = (new > best if name == "max" else new < best) | new.is_nan & ~best.is_nan
        return select(wins, number.to(dtype), place), select(wins, new, best)

    def in_row(row: np.ndarray) -> Scalar:
        state: Sequence[Scalar] = constant(0, dtype), row[0]
        for i, new in enumerate(row[1:], 1):
            state = better(state, new, position(i))
        return state[0]

    if not stays_lazy(x):
        return entries(map(in_row, _rows(x, along)), shape)
    start = constant(0, dtype), _neutral(name, scalar_type(equation.invars[0]))
    return _folded(
        shape,
        along,
        start,
        lambda state, at, place: better(state, entry_of(x, at + place), offset_of(place, along)),
    )[..., 0]


@rule("dot_general", ignoring="preferred_element_type", lazy=True)
def _product(
    equation: Equation, a: Value, b: Value, *, dimension_numbers: Any, precision: Any
) -> Value:
    shape, dtype = result_of(equation)
    is_plain = all(isinstance(own, lax.Precision) for own in np.ravel(precision or ()))
    if not is_plain or dtype == BOOL:
        raise Unsupported("it has a product of flags, or one with an algorithm of its own")
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers

    def arranged(x: Value, batch: Shape, summed: Shape) -> Value:
        free = [axis for axis in range(len(x.shape)) if axis not in (*batch, *summed)]
        return transposed(x, [*batch, *free, *summed])

    along, batch = tuple(a.shape[axis] for axis in summed_a), len(batch_a)
    a, b = arranged(a, batch_a, summed_a), arranged(b, batch_b, summed_b)
    own = len(a.shape) - len(along)

    def term(at: Index, place: Index) -> Scalar:
        left, right = entry_of(a, at[:own] + place), entry_of(b, at[:batch] + at[own:] + place)
        return left.to(dtype) * right.to(dtype)

    if stays_lazy(a, b):
        return _reduced("sum", dtype, shape, along, term)
    if math.prod(largest := max(a.shape, b.shape, key=math.prod)) > _LARGEST_FACTOR:
        raise Unsupported(f"it multiplies by an array of shape {largest}, where XLA is as fast")
    spend(math.prod(shape) * math.prod(along))
    if not math.prod(shape):
        return entries([], shape)
    blocks = (
        np.split(each(lambda x: x.to(dtype), _rows(x, along)), math.prod(shape[:batch]))
        for x in (a, b)
    )
    pairs = (pair for both in zip(*blocks, strict=True) for pair in itertools.product(*both))
    return entries((_total("sum", dtype, left * right) for left, right in pairs), shape)


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(equation: Equation, x: np.ndarray, *, axis: int, reverse: bool) -> Value:
    combine, step = _COMBINED[equation.primitive.name.removeprefix("cum")], -1 if reverse else 1
    x = np.moveaxis(x, axis, -1)[..., ::step]
    totals = (own for row in _rows(x, x.shape[-1:]) for own in itertools.accumulate(row, combine))
    return np.moveaxis(entries(totals, x.shape)[..., ::step], -1, axis)


def sorted_by(
    keys: Sequence[Collection[Scalar]], others: Sequence[Collection[Scalar]]
) -> list[list]:
    """The `others` in the order of the `keys`, by exchanges of neighbours, which is stable."""
    columns, length = [list(column) for column in (*keys, *others)], len(keys[0])
    spend(length**2 * len(columns) // 2)
    for turn in range(length):
        for i in range(turn % 2, length - 1, 2):
            swaps = constant(False, BOOL)
            for key in reversed(columns[: len(keys)]):
                swaps = (key[i + 1] < key[i]) | key[i + 1].eq(key[i]) & swaps
            for column in columns:
                this, that = column[i : i + 2]
                column[i : i + 2] = select(swaps, that, this), select(swaps, this, that)
    return columns[len(keys) :]


def _sort_key(x: Scalar) -> Scalar:
    """JAX takes the zeros as equal, and puts every NaN last."""
    if x.dtype.kind != "f":
        return x
    return in_total_order(select(x.is_nan, math.nan, select(x.eq(0), 0, x)))


@rule("sort", ignoring="is_stable")
def _sort(
    equation: Equation, *operands: np.ndarray, dimension: int, num_keys: int
) -> Sequence[Value]:
    moved = [np.moveaxis(x, dimension, -1) for x in operands]
    lines = [
        sorted_by([list(map(_sort_key, key)) for key in line[:num_keys]], line)
        for line in zip(*(_rows(x, x.shape[-1:]) for x in moved), strict=True)
    ]
    items = (x for n in range(len(moved)) for line in lines for x in line[n])
    return [np.moveaxis(x, -1, dimension) for x in grouped(items, [x.shape for x in moved])]
