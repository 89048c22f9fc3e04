"""Operations that only move entries, to places that are known."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import (
    Index,
    Lazy,
    Shape,
    Value,
    entries,
    entry_of,
    is_long,
    offset_of,
    part_of,
    position,
    stays_lazy,
    whole,
)
from ..scalars import Scalar, constant, maximum, minimum, select
from .table import Equation, result_of, rule


def _view(x: Value, shape: Shape, source: Callable[[Index], Sequence[Scalar]]) -> Lazy:
    return Lazy(shape, lambda index: entry_of(x, tuple(source(index))))


def transposed(x: Value, order: Sequence[int]) -> Value:
    if isinstance(x, np.ndarray):
        return x.transpose(order)
    shape, inverse = tuple(x.shape[axis] for axis in order), np.argsort(order)
    return _view(x, shape, lambda index: [index[axis] for axis in inverse])


def reshaped(x: Value, shape: Shape) -> Value:
    if isinstance(x, np.ndarray):
        return x.reshape(shape)

    def source(index: Index) -> list[Scalar]:
        if [n for n in shape if n != 1] == [n for n in x.shape if n != 1]:
            kept = (i for i, n in zip(index, shape, strict=True) if n != 1)
            return [position(0) if n == 1 else next(kept) for n in x.shape]
        offset, places = offset_of(index, shape), []
        for n in reversed(x.shape):
            places.append(offset - offset.quotient(n) * n)
            offset = offset.quotient(n)
        return places[::-1]

    return _view(x, shape, source)


def _joined(operands: Sequence[Value], axis: int, shape: Shape) -> Value:
    if not stays_lazy(*operands):
        return np.concatenate(list(map(whole, operands)), axis)
    pieces = [x for x in operands if x.shape[axis]]
    starts = list(itertools.accumulate((x.shape[axis] for x in pieces), initial=0))

    def entry(index: Index) -> Scalar:
        def within(x: Value, start: int) -> Scalar:
            own = minimum(maximum(index[axis] - start, 0), x.shape[axis] - 1)
            return entry_of(x, (*index[:axis], own, *index[axis + 1 :]))

        result = within(pieces[0], 0)
        for x, start in zip(pieces[1:], starts[1:], strict=False):
            result = select(index[axis] >= start, within(x, start), result)
        return result

    return Lazy(shape, entry)


@rule("copy", "stop_gradient", "optimization_barrier", "random_clone", "stage", lazy=True)
@rule("name", ignoring="name", lazy=True)
@rule("device_put", ignoring="devices srcs copy_semantics", lazy=True)
def _same(equation: Equation, *operands: Value) -> Sequence[Value]:
    return operands


@rule("empty", ignoring="shape dtype")
def _empty(equation: Equation) -> Value:
    shape, dtype = result_of(equation)
    return Lazy(shape, lambda index: constant(0, dtype))


@rule("iota", ignoring="dtype")
def _iota(equation: Equation, *, shape: Shape, dimension: int) -> Value:
    dtype = result_of(equation)[1]
    return Lazy(shape, lambda index: index[dimension].to(dtype))


@rule("broadcast_in_dim", lazy=True)
def _broadcast(
    equation: Equation, x: Value, *, shape: Shape, broadcast_dimensions: Sequence[int]
) -> Value:
    if stays_lazy(x) or is_long(shape) and not is_long(x.shape):
        return _view(x, shape, lambda index: [index[axis] for axis in broadcast_dimensions])
    x = whole(x).transpose(np.argsort(broadcast_dimensions))
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return entries(np.broadcast_to(np.expand_dims(x, added), shape).flat, shape)


@rule("reshape", "squeeze", ignoring="new_sizes", lazy=True)
def _reshape(equation: Equation, x: Value, *, dimensions: Sequence[int] | None) -> Value:
    if equation.primitive.name == "reshape" and dimensions is not None:
        x = transposed(x, dimensions)
    return reshaped(x, result_of(equation)[0])


@rule("transpose", lazy=True)
def _transpose(equation: Equation, x: Value, *, permutation: Sequence[int]) -> Value:
    return transposed(x, permutation)


@rule("slice", lazy=True)
def _slice(
    equation: Equation, x: Value, *, start_indices: Shape, limit_indices: Shape, strides: Shape
) -> Value:
    spans = list(map(slice, start_indices, limit_indices, strides or itertools.repeat(1)))
    if isinstance(x, np.ndarray):
        return part_of(x, spans)
    shape = result_of(equation)[0]
    return _view(x, shape, lambda index: list(map(lambda i, s: s.start + s.step * i, index, spans)))


@rule("concatenate", lazy=True)
def _concatenate(equation: Equation, *operands: Value, dimension: int) -> Value:
    return _joined(operands, dimension, result_of(equation)[0])


@rule("stack", lazy=True)
def _stack(equation: Equation, *operands: Value, axis: int) -> Value:
    shape = result_of(equation)[0]
    layers = [reshaped(x, (*shape[:axis], 1, *shape[axis + 1 :])) for x in operands]
    return _joined(layers, axis, shape)


@rule("unstack")
def _unstack(equation: Equation, x: np.ndarray, *, axis: int) -> list[Value]:
    return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]


@rule("split")
def _split(equation: Equation, x: np.ndarray, *, sizes: Shape, axis: int) -> Sequence[Value]:
    return np.split(x, np.cumsum(sizes)[:-1], axis)


@rule("rev", lazy=True)
def _reverse(equation: Equation, x: Value, *, dimensions: Shape) -> Value:
    def source(index: Index) -> list[Scalar]:
        return [x.shape[a] - 1 - i if a in dimensions else i for a, i in enumerate(index)]

    return _view(x, x.shape, source) if stays_lazy(x) else whole(_view(x, x.shape, source))


@rule("tile")
def _tile(equation: Equation, x: np.ndarray, *, reps: Shape) -> Value:
    return np.tile(x, reps)


@rule("pad")
def _pad(
    equation: Equation, x: np.ndarray, fill: np.ndarray, *, padding_config: Sequence[Shape]
) -> Value:
    shape = result_of(equation)[0]
    result = entries(itertools.repeat(fill.item()), shape)
    for index in np.ndindex(x.shape):
        pairs = zip(index, padding_config, strict=True)
        place = tuple(before + i * (between + 1) for i, (before, _, between) in pairs)
        if all(0 <= i < n for i, n in zip(place, shape, strict=True)):
            result[place] = x[index]
    return result
