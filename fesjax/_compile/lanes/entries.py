"""JAX's operations on tiny arrays, written out entry by entry.

A tiny array is held as a NumPy array of objects, each a traced scalar or a known number. Slicing
and stacking then cost nothing, and what is left is arithmetic on scalars.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .known import ELEMENTWISE, type_of

Entry: TypeAlias = Array | np.number | np.bool_
Entries: TypeAlias = np.ndarray  # of `Entry`
Value: TypeAlias = Entries | Array  # a large array stays whole

_MOST_ENTRIES = 64

# Enough to know the indices that `jax.numpy` computes from constants.
_ON_NUMBERS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}
_REDUCTIONS: dict[str, Callable[[Entry, Entry], Entry]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def is_tiny(aval: Any) -> bool:
    plain = not jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)
    return plain and aval.size <= _MOST_ENTRIES and np.dtype(aval.dtype).kind in "biuf"


def gathered(entries: list[Entry], shape: tuple[int, ...]) -> Entries:
    array = np.empty(len(entries), object)
    for index, entry in enumerate(entries):  # NumPy would try to convert a list of tracers
        array[index] = entry
    return array.reshape(shape)


def taken_apart(array: Any, aval: Any) -> Value:
    if not is_tiny(aval):
        return jnp.asarray(array) if isinstance(array, np.ndarray) else array
    if not isinstance(array, jax.core.Tracer):
        return gathered(list(np.asarray(array, aval.dtype).ravel()), aval.shape)
    return gathered([entry_of(array, index) for index in range(aval.size)], aval.shape)


def entry_of(array: Array, index: int) -> Entry:
    if not isinstance(array, jax.core.Tracer):
        return np.ravel(array)[index]
    if array.ndim == 0:
        return array
    return lax.index_in_dim(lax.reshape(array, (array.size,)), index, keepdims=False)


def put_together(value: Value, aval: Any) -> Any:
    if not is_tiny(aval):
        return value
    if _is_known(value):
        return np.asarray(value).astype(aval.dtype)
    entries = list(value.ravel())
    return jnp.stack(entries).reshape(aval.shape) if aval.shape else entries[0]


def _is_known(entries: Value) -> bool:
    return all(isinstance(entry, np.generic) for entry in entries.ravel())


class Arithmetic:
    """Writes equations out, and computes each repeated term once. It serves one trace."""

    def __init__(self) -> None:
        self._done: dict[Hashable, tuple[Entry, tuple[Entry, ...]]] = {}

    def written_out(self, equation: core.JaxprEqn, operands: list[Entries]) -> list[Entries] | None:
        """The results of an equation on tiny arrays, or None if it has to stay whole."""
        name, params = equation.primitive.name, equation.params
        result = type_of(equation.outvars[0])
        if name in _MOVES:
            moved = _MOVES[name](*operands, **params)
            return [np.asarray(part, object) for part in moved] if type(moved) is list else [moved]
        if name in ELEMENTWISE and result.shape == np.broadcast_shapes(*map(np.shape, operands)):
            columns = (np.broadcast_to(operand, result.shape).ravel() for operand in operands)
            entries = [self._scalar(equation, scalars) for scalars in zip(*columns, strict=True)]
        elif name in _REDUCTIONS and operands[0].size:
            rows = _as_rows(operands[0], (), params["axes"])[0]
            entries = [functools.reduce(_REDUCTIONS[name], row) for row in rows]
        elif name == "dot_general":
            entries = _product(operands, params["dimension_numbers"], result.dtype)
        elif name == "iota":
            entries = list(np.indices(result.shape, result.dtype)[params["dimension"]].ravel())
        else:
            return _by_known_indices(equation, operands)
        return [gathered(entries, result.shape)]

    def _scalar(self, equation: core.JaxprEqn, operands: tuple[Entry, ...]) -> Entry:
        name, params = equation.primitive.name, equation.params
        dtype = type_of(equation.outvars[0]).dtype
        known = [isinstance(operand, np.generic) for operand in operands]
        if name == "convert_element_type":
            if operands[0].dtype == dtype:
                return operands[0]
            if known[0] and operands[0].dtype.kind != "f":
                return operands[0].astype(dtype)
            params = params | {"weak_type": False, "sharding": None}
        if name == "select_n" and known[0] and 0 <= operands[0] < len(operands) - 1:
            return operands[1 + int(operands[0])]
        if name == "select_n" and all(operand is operands[1] for operand in operands[1:]):
            return operands[1]
        if name in _ON_NUMBERS and all(known):
            with np.errstate(all="ignore"):
                return _ON_NUMBERS[name](*operands).astype(dtype)
        pairs = zip(operands, known, strict=True)
        names = ((a.dtype, a.tobytes()) if is_known else id(a) for a, is_known in pairs)
        key = name, dtype, repr(params), *names
        if key not in self._done:  # the operands are kept, so that their ids stay theirs
            self._done[key] = equation.primitive.bind(*operands, **params), operands
        return self._done[key][0]


def _as_rows(array: Entries, batch: tuple[int, ...], summed: tuple[int, ...]) -> Entries:
    """With three axes: the batch, the remaining ones, and the summed ones."""
    groups = batch, [i for i in range(array.ndim) if i not in (*batch, *summed)], summed
    sizes = [int(np.prod([array.shape[i] for i in group])) for group in groups]
    return array.transpose([i for group in groups for i in group]).reshape(sizes)


def _product(operands: list[Entries], dimensions: Any, dtype: np.dtype) -> list[Entry]:
    summed, batch = dimensions
    left, right = map(_as_rows, operands, batch, summed)
    return [
        functools.reduce(lax.add, map(lax.mul, row, column)) if len(row) else dtype.type(0)
        for rows, columns in zip(left, right, strict=True)
        for row in rows
        for column in columns
    ]


def _by_known_indices(equation: core.JaxprEqn, operands: list[Entries]) -> list[Entries] | None:
    """Indexing and padding: JAX itself shows where each entry goes, on the entries' numbers."""
    name, params = equation.primitive.name, equation.params
    moved = {
        "gather": [0],
        "dynamic_slice": [0],
        "dynamic_update_slice": [0, 1],
        "pad": [0, 1],
    }.get(name, [0, 2] if name in ("scatter", "scatter-add") else None)
    if moved is None or not all(_is_known(o) for i, o in enumerate(operands) if i not in moved):
        return None
    pool: list[Entry] = []
    arguments = []
    for index, (operand, variable) in enumerate(zip(operands, equation.invars, strict=True)):
        if index in moved:
            arguments.append(
                np.arange(operand.size, dtype=np.int32).reshape(operand.shape) + len(pool)
            )
            pool.extend(operand.ravel())
        else:
            arguments.append(put_together(operand, variable.aval))
    primitive = lax.scatter_p if name == "scatter-add" else equation.primitive
    if name == "gather":
        params = params | {"fill_value": -1}
    if primitive is lax.scatter_p:
        params = params | {"update_jaxpr": None, "update_consts": ()}
    with jax.ensure_compile_time_eval():
        sources = np.asarray(primitive.bind(*arguments, **params))
    first = operands[0].size
    # An index out of range, or one that is written twice.
    if (
        sources.min(initial=0) < 0
        or primitive is lax.scatter_p
        and (sources >= first).sum() != len(pool) - first
    ):
        return None
    entries = [
        lax.add(pool[place], pool[source])
        if name == "scatter-add" and source >= first
        else pool[source]
        for place, source in enumerate(sources.ravel())
    ]
    return [gathered(entries, sources.shape)]


def _broadcast(x: Entries, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> Entries:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _slice(x: Entries, *, start_indices: tuple, limit_indices: tuple, strides: tuple) -> Entries:
    index: tuple = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return x[index]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}
