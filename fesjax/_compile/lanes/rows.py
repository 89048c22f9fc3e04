"""A batch of loops on tiny arrays, in the SIMD lanes of a CPU.

`in_lanes` writes a function out in scalars. Under `vmap`, each scalar becomes one short row of the
batch, which stays in the first-level cache, and the whole loop becomes one kernel.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array

from ..devices import device_plan
from ..kernels import as_one_kernel
from .entries import entry_of, is_tiny, put_together, taken_apart
from .known import ELEMENTWISE, LOOPS, ONLY_TINY, SUMS, is_known, type_of
from .unrolling import Unroller, flat, grouped

Result = TypeVar("Result")

_MOST_OPERATIONS = 4000  # beyond which the compilation outweighs the gain
_SHORT_BODY = 100
_NARROWEST, _WIDEST = 48, 128  # LLVM leaves shorter rows scalar, and longer ones leave the cache

_CHEAP = frozenset(["abs", "add", "sub", "mul", "neg", "not", "convert_element_type", "is_finite"])
_COMPARISONS = frozenset(["lt", "le", "gt", "ge", "eq", "ne"])


def in_lanes(fn: Callable[[], Result]) -> Result:
    """`fn()`, without a derivative. One that cannot be written out, or on a GPU, runs as it is."""
    if not device_plan().takes_hints:
        return fn()
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    results = _written_out(traced) if _may_fit(traced.jaxpr) else None
    results = core.jaxpr_as_fun(traced)() if results is None else results
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def suits_lanes(fn: Callable[[], object]) -> bool:
    """Whether `in_lanes` is likely to write `fn` out."""
    return device_plan().takes_hints and _may_fit(jax.make_jaxpr(fn)().jaxpr)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    return itertools.chain(jaxpr.eqns, *map(_equations, core.subjaxprs(jaxpr)))


def _may_fit(jaxpr: core.Jaxpr) -> bool:
    """A quick look, which spares most loops that do not fit the cost of writing them out."""
    operations = 0
    for equation in _equations(jaxpr):
        name = equation.primitive.name
        if not is_known(equation):
            return False
        if name in ELEMENTWISE or name in ONLY_TINY:
            sizes = [
                type_of(v).size for v in (*equation.invars, *equation.outvars) if is_tiny(v.aval)
            ]
            operations += max(sizes, default=1)
    return not jaxpr.effects and operations <= 2 * _MOST_OPERATIONS


def _fits(jaxpr: core.Jaxpr) -> bool:
    def is_plain(equation: core.JaxprEqn) -> bool:
        name = equation.primitive.name
        counts = name in SUMS and type_of(equation.outvars[0]).dtype.kind in "biu"
        return is_known(equation) and (name not in ONLY_TINY or counts)

    equations = list(_equations(jaxpr))
    return len(equations) <= _MOST_OPERATIONS and all(map(is_plain, equations))


def _written_out(traced: core.ClosedJaxpr) -> list[Array] | None:
    jaxpr = traced.jaxpr
    given, inputs = traced.consts, jaxpr.constvars
    opened = jaxpr.replace(constvars=[], invars=inputs)
    places: list[tuple] = [
        (value, index, jax.ShapeDtypeStruct(value.shape if index is None else (), v.aval.dtype))
        for value, v in zip(given, inputs, strict=True)
        for index in (range(v.aval.size) if is_tiny(v.aval) else [None])
    ]

    def leaf(value: Array, index: int | None) -> Any:
        return value if index is None else entry_of(value, index)

    def scalars(*leaves: Array) -> list[Array]:
        # Known numbers stay known, since they may be indices.
        values = [
            new if index is None or isinstance(value, jax.core.Tracer) else leaf(value, index)
            for new, (value, index, _) in zip(leaves, places, strict=True)
        ]
        return flat(Unroller()(opened, grouped(values, inputs)), jaxpr.outvars)

    unrolled = jax.make_jaxpr(scalars)(*(shape for *_, shape in places))
    inner = unrolled.jaxpr
    inner = inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])
    places = [(value, None, None) for value in unrolled.consts] + places
    inner, used = partial_eval.dce_jaxpr(inner, [True] * len(inner.outvars))
    if not _fits(inner):
        return None
    arguments = [leaf(value, index) for value, index, _ in itertools.compress(places, used)]
    results = grouped(_lanes_p.bind(*arguments, jaxpr=inner, batch=()), jaxpr.outvars)
    return [put_together(value, v.aval) for value, v in zip(results, jaxpr.outvars, strict=True)]


def _shared_terms(jaxpr: core.Jaxpr) -> set[core.Var]:
    """The scalars that several results need. XLA would compute them again for each."""
    users: dict[core.Var, set[object]] = {}
    shared = set()
    for equation in reversed(jaxpr.eqns):
        name, result = equation.primitive.name, equation.outvars[0]
        variables = [v for v in equation.invars if type(v) is core.Var]
        homes: set[object] = {id(equation)}
        if name in ELEMENTWISE and not type_of(result).shape:
            needed = users.get(result, set()) | ({result} if result in jaxpr.outvars else set())
            cheap = name in _COMPARISONS or name in _CHEAP and len(variables) == 1
            if len(needed) > 1 and (result in jaxpr.outvars or not cheap):
                shared.add(result)
            else:
                homes = needed
        for variable in variables:
            users.setdefault(variable, set()).update(homes)
    return shared


def _is_short(loop: core.JaxprEqn) -> bool:
    """Whether copying the carry is much of a trip's work. Two trips at once need no copy."""
    body = list(_equations(loop.params["body_jaxpr"].jaxpr))
    counted = len(loop.params["cond_jaxpr"].jaxpr.eqns) == 1
    return counted and len(body) <= _SHORT_BODY and LOOPS.isdisjoint(e.primitive.name for e in body)


# Each operand starts with the axes of `batch`, with size one where it is the same along an axis.
_lanes_p = core.Primitive("lanes")
_lanes_p.multiple_results = True


@_lanes_p.def_abstract_eval
def _result_shapes(*_: object, jaxpr: core.Jaxpr, batch: tuple[int, ...]) -> list[Any]:
    return [
        jax.core.ShapedArray((*batch, *type_of(v).shape), type_of(v).dtype) for v in jaxpr.outvars
    ]


def _add_axis(
    operands: Sequence[Array], axes: Sequence[int | None], *, jaxpr: core.Jaxpr, batch: tuple
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    moved = [
        jnp.expand_dims(operand, 0) if at is None else jnp.moveaxis(operand, at, 0)
        for operand, at in pairs
    ]
    results = _lanes_p.bind(*moved, jaxpr=jaxpr, batch=(max(map(len, moved)), *batch))
    return results, [0] * len(results)


def _by_rows(*operands: Array, jaxpr: core.Jaxpr, batch: tuple[int, ...]) -> list[Array]:
    """Cuts the innermost axes into rows, and runs one row after the other."""
    outer = max(len(batch) - 1, 0)
    while outer and math.prod(batch[outer:]) < _NARROWEST:
        outer -= 1
    count = math.prod(batch[outer:])
    pieces = math.ceil(count / _WIDEST)
    width = 8 * math.ceil(count / pieces / 8)
    grid = *batch[:outer], pieces
    varies = [math.prod(operand.shape[outer : len(batch)]) > 1 for operand in operands]

    def as_rows(array: Array, varies: bool) -> Array:
        lead, shape = array.shape[:outer], array.shape[len(batch) :]
        if not varies:
            return array.reshape(*lead, 1, *shape)
        line = jnp.broadcast_to(array, (*lead, *batch[outer:], *shape)).reshape(
            *lead, count, *shape
        )
        if pieces * width > count:  # the spare lanes repeat the last member
            line = jnp.take(line, np.arange(pieces * width), outer, mode="clip")
        return line.reshape(*lead, pieces, width, *shape)

    def member(*leaves: Array) -> list[Array]:
        values = [taken_apart(leaf, v.aval) for leaf, v in zip(leaves, jaxpr.invars, strict=True)]
        results = Unroller(_shared_terms, _is_short)(jaxpr, values)
        return [
            put_together(result, v.aval) for result, v in zip(results, jaxpr.outvars, strict=True)
        ]

    def row(arrays: Sequence[Array], number: Array) -> list[Array]:
        place = [
            lax.rem(lax.div(number, np.int32(math.prod(grid[i + 1 :]))), np.int32(n))
            for i, n in enumerate(grid)
        ]
        for index in place:
            arrays = [
                lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
                if len(array) > 1
                else array[0]
                for array in arrays
            ]
        return jax.vmap(member, [0 if by_lane else None for by_lane in varies], axis_size=width)(
            *arrays
        )

    def all_rows(*arrays: Array) -> list[Array]:
        return lax.map(functools.partial(row, arrays), jnp.arange(math.prod(grid), dtype=np.int32))

    def as_batch(rows: Array) -> Array:
        line = rows.reshape(*batch[:outer], pieces * width, *rows.shape[2:])
        return lax.slice_in_dim(line, 0, count, axis=outer).reshape(*batch, *rows.shape[2:])

    return list(map(as_batch, as_one_kernel(all_rows, *map(as_rows, operands, varies))))


_lanes_p.def_impl(
    lambda *operands, **params: jax.jit(functools.partial(_by_rows, **params))(*operands)
)
batching.primitive_batchers[_lanes_p] = _add_axis
mlir.register_lowering(_lanes_p, mlir.lower_fun(_by_rows))
