"""Arrays of scalars. A short one is written out, and a long one is a rule for its entries."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from . import scalars
from .scalars import INDEX, Scalar, Unsupported, constant, emit, select, spend

LONG = 64  # entries along one axis, beyond which an array is not written out unless it must be
_LONGEST, _MOST_ENTRIES = 1024, 4096  # of one that is written out

Shape: TypeAlias = tuple[int, ...]
Index: TypeAlias = tuple[Scalar, ...]


@dataclasses.dataclass(eq=False)
class Lazy:
    """An array whose entries are loaded or computed where they are used."""

    shape: Shape
    compute: Callable[[Index], Scalar]
    _known: dict[Index, Scalar] = dataclasses.field(default_factory=dict)

    def entry(self, index: Index) -> Scalar:
        known = self._known.get(index)
        if known is None or not known.block.is_open:
            spend(1)
            known = self._known[index] = self.compute(index)
        return known


Value: TypeAlias = np.ndarray | Lazy  # the array holds `Scalar`s


@dataclasses.dataclass(frozen=True, eq=False)
class LookUp:
    """Numbers that are part of the kernel's code."""

    values: np.ndarray


def is_long(shape: Shape) -> bool:
    return max(shape, default=0) > LONG


def stays_lazy(*operands: Value) -> bool:
    """Whether any is long, and none of those is written out already."""
    long = [x for x in operands if is_long(x.shape)]
    return bool(long) and all(isinstance(x, Lazy) for x in long)


def entries(items: Iterable[Scalar], shape: Shape) -> np.ndarray:
    if (size := math.prod(shape)) > _MOST_ENTRIES:
        raise _too_large(shape)
    return np.fromiter(items, object, size).reshape(shape)


def _too_large(shape: Shape) -> Unsupported:
    return Unsupported(f"it works on an array of shape {shape}, which is too large")


def single(scalar: Scalar) -> np.ndarray:
    return entries([scalar], ())


def each(fn: Callable[..., Scalar], *arrays: np.ndarray) -> np.ndarray:
    if any(array.shape != arrays[0].shape for array in arrays):
        arrays = np.broadcast_arrays(*arrays)
    return entries(map(fn, *(array.flat for array in arrays)), arrays[0].shape)


def part_of(x: np.ndarray, index: Iterable[int | slice]) -> np.ndarray:
    """A view, which is an array even if it has no axis left."""
    return x[cast(Any, (*index, ...))]


def position(number: int) -> Scalar:
    return constant(number, INDEX)


def indices_of(shape: Shape) -> Iterable[Index]:
    return itertools.product(*([position(i) for i in range(n)] for n in shape))


def whole(x: Value) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x
    if max(x.shape, default=0) > _LONGEST:
        raise _too_large(x.shape)
    return entries(map(x.entry, indices_of(x.shape)), x.shape)


def offset_of(index: Index, shape: Shape) -> Scalar:
    steps = zip(index, shape, strict=True)
    return functools.reduce(lambda total, step: total * step[1] + step[0], steps, position(0))


def in_memory(source: int | LookUp, shape: Shape, dtype: np.dtype) -> Lazy:
    """The operand with this number, or a table."""

    def load(index: Index) -> Scalar:
        offset = offset_of(index, shape)
        if isinstance(source, LookUp) and offset.is_known:
            return constant(source.values.flat[offset.detail], dtype)
        return emit("load", dtype, offset, detail=source)

    return Lazy(shape, load)


def known(values: np.ndarray) -> Value:
    if is_long(values.shape):
        return in_memory(LookUp(values), values.shape, values.dtype)
    return entries((constant(value, values.dtype) for value in values.flat), values.shape)


def choose(which: Scalar, options: Sequence[Scalar]) -> Scalar:
    """options[which], or the nearest of them."""
    if which.is_known:
        return options[min(max(int(which.detail), 0), len(options) - 1)]
    result = options[0]
    for i, option in enumerate(options[1:], 1):
        result = select(which if which.dtype.kind == "b" else which >= i, option, result)
    return result


def entry_of(x: Value, index: Index) -> Scalar:
    """The index is in range. As in broadcasting, it is ignored along an axis of length one."""
    index = tuple(i if n > 1 else position(0) for i, n in zip(index, x.shape, strict=False))
    if isinstance(x, Lazy):
        return x.entry(index)
    if not index:
        return x.item()
    if index[0].is_known:
        return entry_of(x[index[0].detail, ...], index[1:])
    return choose(index[0], [entry_of(x[i, ...], index[1:]) for i in range(len(x))])


def flat(values: Iterable[Value]) -> list[Scalar]:
    return [scalar for value in values for scalar in whole(value).flat]


def grouped(items: Iterable[Scalar], shapes: Iterable[Shape]) -> list[np.ndarray]:
    given = iter(items)
    return [entries(given, shape) for shape in shapes]


def loop(
    start: Sequence[Value],
    goes_on: Callable[[list[np.ndarray]], Scalar],
    step: Callable[[list[np.ndarray]], Sequence[Value]],
) -> list[np.ndarray]:
    """`scalars.loop`, for arrays."""
    shapes = [x.shape for x in start]
    last = scalars.loop(
        flat(start),
        lambda carried: goes_on(grouped(carried, shapes)),
        lambda carried: flat(step(grouped(carried, shapes))),
    )
    return grouped(last, shapes)


def counted(
    length: int,
    start: Sequence[Value],
    step: Callable[[Scalar, list[np.ndarray]], Sequence[Value]],
) -> list[np.ndarray]:
    """`for i in range(length): carried = step(i, carried)`."""
    if length == 0:
        return list(map(whole, start))
    return loop(
        [single(position(0)), *start],
        lambda carried: carried[0].item() < length,
        lambda carried: [single(carried[0].item() + 1), *step(carried[0].item(), carried[1:])],
    )[1:]
