"""Reading and writing at computed places. A written-out array is searched, and never addressed."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..._compile.jax_internals import Operations
from ..arrays import (
    Lazy,
    Shape,
    Value,
    choose,
    each,
    entries,
    entry_of,
    is_long,
    part_of,
    position,
    single,
    whole,
)
from ..scalars import BOOL, INDEX, Scalar, Unsupported, constant, maximum, minimum, select, spend
from .moves import reshaped
from .table import Equation, result_of, rule, run

_MODES = lax.GatherScatterMode
_PROMISES = "indices_are_sorted unique_indices"


def _clamped(starts: Sequence[Scalar], shape: Shape, sizes: Shape) -> tuple[list[Scalar], Scalar]:
    """The starts of a window, moved into range, and whether they were within it."""
    moved, inside = [], constant(True, BOOL)
    for start, n, size in zip(starts, shape, sizes, strict=True):
        start = (minimum(start, 2**62) if start.dtype == np.uint64 else start).to(INDEX)
        moved.append(minimum(maximum(start, 0), n - size) if n > size else position(0))
        inside &= start.eq(moved[-1])
    return moved, inside


def window(x: Value, starts: Sequence[Scalar], sizes: Shape) -> Value:
    """For starts that are in range."""
    if isinstance(x, Lazy):
        part = Lazy(sizes, lambda index: entry_of(x, tuple(map(operator.add, starts, index))))
        return part if is_long(sizes) else whole(part)
    # The known starts come first, which leaves the least to search.
    for axis in sorted(range(x.ndim), key=lambda axis: not starts[axis].is_known):
        start, size = starts[axis], sizes[axis]
        firsts = [start.detail] if start.is_known else range(x.shape[axis] - size + 1)
        options = [x.take(range(first, first + size), axis) for first in firsts]
        spend(len(options) * options[0].size // 4)
        x = each(lambda *own, start=start: choose(start, own), *options)
    return x


def row_of(x: Value, number: Scalar) -> Value:
    starts = [number] + [position(0)] * (len(x.shape) - 1)
    return reshaped(window(x, starts, (1, *x.shape[1:])), x.shape[1:])


def written(
    x: np.ndarray,
    starts: Sequence[Scalar],
    update: np.ndarray,
    wanted: Scalar,
    combine: Callable[[Scalar, Scalar], Scalar] = lambda old, new: new,
) -> np.ndarray:
    """With `update` at starts that are in range, if that is `wanted`."""
    x, spans = x.copy(), zip(starts, x.shape, update.shape, strict=True)
    for place in itertools.product(
        *([start.detail] if start.is_known else range(n - size + 1) for start, n, size in spans)
    ):
        spend(update.size // 4)
        hit = functools.reduce(operator.and_, map(Scalar.eq, starts, place), wanted)
        part = part_of(x, map(slice, place, np.add(place, update.shape)))
        part[...] = each(lambda a, b, hit=hit: select(hit, combine(a, b), a), part, update)
    return x


@rule("dynamic_slice", lazy=True)
def _dynamic_slice(equation: Equation, x: Value, *starts: Value, slice_sizes: Shape) -> Value:
    moved, _ = _clamped([whole(start).item() for start in starts], x.shape, slice_sizes)
    return window(x, moved, slice_sizes)


@rule("dynamic_update_slice")
def _dynamic_update(
    equation: Equation, x: np.ndarray, update: np.ndarray, *starts: np.ndarray
) -> Value:
    moved, _ = _clamped([start.item() for start in starts], x.shape, update.shape)
    return written(x, moved, update, constant(True, BOOL))


def _places(
    shape: Shape, indices: np.ndarray, sizes: Shape, numbers: Any, mode: Any
) -> Iterator[tuple[Shape, list[Scalar], Scalar]]:
    """For each row of indices: its place, its window's starts, and whether those were in range."""
    if mode not in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        raise Unsupported(f"it indexes in the mode {mode}")
    _, _, indexed, own_batch, their_batch = numbers
    for place in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(indexed, indices[place], strict=True))
        starts |= {a: position(place[b]) for a, b in zip(own_batch, their_batch, strict=True)}
        every = [starts.get(axis, position(0)) for axis in range(len(shape))]
        yield place, *_clamped(every, shape, sizes)


@rule("gather", ignoring=_PROMISES, lazy=True)
def _gather(
    equation: Equation,
    x: Value,
    indices: Value,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
) -> Value:
    offsets, collapsed, _, batch, _ = dimension_numbers
    indices, dtype = whole(indices), result_of(equation)[1]
    if 0 in x.shape and 0 not in result_of(equation)[0]:
        raise Unsupported("it reads from an empty array")

    def items() -> Iterator[Scalar]:
        for _, starts, inside in _places(x.shape, indices, slice_sizes, dimension_numbers, mode):
            for item in whole(window(x, starts, slice_sizes)).flat:
                fills = mode == _MODES.FILL_OR_DROP
                yield select(inside, item, _fill(fill_value, dtype)) if fills else item

    kept = [n for axis, n in enumerate(slice_sizes) if axis not in (*collapsed, *batch)]
    result = entries(items(), (*indices.shape[:-1], *kept))
    return np.moveaxis(result, range(-len(kept), 0), offsets)


def _fill(value: Any, dtype: np.dtype) -> Scalar:
    if not isinstance(value, bool | int | float | np.generic):
        raise Unsupported(f"it fills an array with a {type(value).__name__}")
    return constant(np.asarray(value).astype(dtype), dtype)


@rule(
    *"scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max".split(),
    ignoring=_PROMISES,
)
def _scatter(
    equation: Equation,
    x: np.ndarray,
    indices: np.ndarray,
    updates: np.ndarray,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: Any,
    update_jaxpr: Operations | None,
    update_consts: Sequence[Any],
) -> Value:
    def combine(old: Scalar, new: Scalar) -> Scalar:
        if update_jaxpr is None:
            return new
        return whole(run(update_jaxpr, [single(old), single(new)])[0]).item()

    if update_consts or update_jaxpr is not None and result_of(equation)[1] == BOOL:
        raise Unsupported("it updates an array by a rule of its own")
    in_window, inserted, _, batch, _ = dimension_numbers
    rank = indices.ndim - 1
    updates = np.moveaxis(updates, in_window, range(-len(in_window), 0))
    updates = np.expand_dims(updates, [rank + axis for axis in (*inserted, *batch)])
    sizes = updates.shape[rank:]
    for place, starts, inside in _places(x.shape, indices, sizes, dimension_numbers, mode):
        wanted = inside | (mode == _MODES.CLIP)
        x = written(x, starts, part_of(updates, place), wanted, combine) if x.size else x
    return x
