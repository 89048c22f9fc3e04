"""A batch of points as operations that XLA knows: one foreign call, or else plain `vmap`."""

import contextlib
import functools
import math
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .arrays import Shape
from .grid import Batch, Prepared, outer_axes
from .program import Program


class _Deferred(NamedTuple):
    is_hot: bool
    kernels: list[Prepared]


_deferred: ContextVar[_Deferred | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def deferring(is_hot: bool) -> Iterator[list[Prepared]]:
    """Gives the kernels that are lowered in here, for the caller to register and finish.

    Args:
        is_hot: Whether even a single point runs for long enough to repay LLVM's optimisation.
    """
    token = _deferred.set(own := _Deferred(is_hot, []))
    try:
        yield own.kernels
    finally:
        _deferred.reset(token)


def by_vmap(point: core.ClosedJaxpr, batch: Shape, *operands: Array) -> list[Array]:
    if not batch:
        return core.jaxpr_as_fun(point)(*operands)
    axes = [0 if len(x) == batch[0] else None for x in operands]
    given = (x[0] if axis is None else x for x, axis in zip(operands, axes, strict=True))
    return jax.vmap(functools.partial(by_vmap, point, batch[1:]), axes, axis_size=batch[0])(*given)


def by_kernel(
    target: ModuleType, program: Program, point: core.ClosedJaxpr, batch: Shape, *operands: Array
) -> list[Array]:
    """`target` is the module `cpu` or `gpu`."""
    types, points = point.out_avals, math.prod(batch)
    if not (types and points):
        return by_vmap(point, batch, *operands)
    outer = outer_axes(batch, 2 * target.lanes_for(program))
    rows, columns = math.prod(batch[:outer]), math.prod(batch[outer:])

    def laid_out(x: Array) -> Array:
        parts, shape = (slice(outer), slice(outer, len(batch))), x.shape[len(batch) :]
        own = [batch[part] if math.prod(x.shape[part]) > 1 else x.shape[part] for part in parts]
        return jnp.broadcast_to(x, (*own[0], *own[1], *shape)).reshape(*map(math.prod, own), *shape)

    given = {number: laid_out(operands[number]) for number in program.operands}
    by_row, by_column = ({n for n, x in given.items() if x.shape[axis] > 1} for axis in (0, 1))
    grid = Batch(program, by_row, by_column, [own.size * own.dtype.itemsize for own in types])
    deferred = _deferred.get()
    kernel = target.prepare(grid, columns, not deferred or deferred.is_hot or points > 1)
    if deferred:
        deferred.kernels.append(kernel)
    else:
        kernel.register()
        kernel.finish()
    shapes = [jax.ShapeDtypeStruct((rows, columns, *own.shape), own.dtype) for own in types]
    results = jax.ffi.ffi_call(kernel.name, shapes)(*given.values())
    return [x.reshape(*batch, *own.shape) for x, own in zip(results, types, strict=True)]
