"""`in_kernel(fn)` is `fn()`. Under any number of `vmap`s, it is one call of one kernel."""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .._compile.devices import device_plan, planning_for
from .._compile.jax_internals import opened
from .._compile.rewriting import all_equations
from .._compile.signatures import split
from . import cpu, ffi, gpu
from .arrays import Shape, Value
from .lowering import by_kernel, by_vmap
from .program import Program
from .rules.table import Equation, rule, run
from .scalars import Unsupported

Result = TypeVar("Result")

_MOST_INSIDE = 256  # entries of a constant that becomes part of the code

# Each operand starts with the axes of `batch`, with length one where it is the same along one.
_kernel_p = core.Primitive("kernel")
# It computes nothing, and keeps in the trace what `in_kernel` has chosen.
_choice_p = core.Primitive("kernel_choice")
_kernel_p.multiple_results = _choice_p.multiple_results = True

_programs: weakref.WeakKeyDictionary[core.ClosedJaxpr, Program | str] = weakref.WeakKeyDictionary()


def in_kernel(fn: Callable[[], Result], *, is_part: bool = False) -> Result:
    """`fn()`, which nobody differentiates. What the kernel cannot take runs as it is.

    Args:
        is_part: It may come to stand within a larger kernel, so it is written out only if not.
    """
    plan, signatures = device_plan(), []
    if not plan.uses_kernel or is_part and not plan.for_cpu:
        return fn()

    def flat() -> list[Array]:
        arrays, signature = split(fn())
        signatures.append(signature)
        return arrays

    with contextlib.nullcontext() if plan.for_cpu else planning_for("cpu"):  # a thread is like one
        traced = jax.make_jaxpr(flat)()
    point, operands = _with_operands(traced)
    refusal = None if is_part or isinstance(own := _program(point), Program) else own
    if not is_part:
        _choice_p.bind(refusal=refusal)
    if refusal:
        if not plan.for_cpu:
            return fn()
        return signatures[0].filled(map(jnp.asarray, core.jaxpr_as_fun(traced)()))
    results = _kernel_p.bind(*map(_as_words, operands), point=point, batch=())
    return signatures[0].filled(map(_as_keys, results, traced.out_avals))


def choices(jaxpr: core.Jaxpr) -> Iterator[str | None]:
    """For each `in_kernel` of a program in turn: why it has left its function to XLA, or None."""
    return (own.params["refusal"] for own in all_equations(jaxpr) if own.primitive is _choice_p)


def _program(point: core.ClosedJaxpr) -> Program | str:
    if point not in _programs:
        try:
            _programs[point] = ffi.refusal() or Program.of(point)
        except Unsupported as refusal:
            _programs[point] = str(refusal)
    return _programs[point]


def _is_key(like: Any) -> bool:
    return jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)


def _as_words(array: Array) -> Array:
    return jax.random.key_data(array) if _is_key(jax.typeof(array)) else array


def _as_keys(array: Array, like: Any) -> Array:
    return jax.random.wrap_key_data(array, dtype=like.dtype) if _is_key(like) else array


def _with_operands(traced: core.ClosedJaxpr) -> tuple[core.ClosedJaxpr, list[Array]]:
    """What is traced or large becomes an operand. Other constants may be indices, and stay."""
    jaxpr, values = opened(traced)
    constants: dict[core.Var, Array] = {}
    operands: dict[core.Var, Array] = {}
    for variable, value in zip(jaxpr.constvars, values, strict=True):
        stays = not isinstance(value, jax.core.Tracer) and value.size <= _MOST_INSIDE
        (constants if stays else operands)[variable] = value
    point = core.ClosedJaxpr(
        jaxpr.replace(constvars=list(constants), invars=list(operands)), list(constants.values())
    )
    if any(map(_is_key, (*point.in_avals, *point.out_avals))):
        keyed, types = core.jaxpr_as_fun(point), point.in_avals
        point = jax.make_jaxpr(
            lambda *words: list(map(_as_words, keyed(*map(_as_keys, words, types))))
        )(*map(_as_words, operands.values()))
    return point, list(operands.values())


@_kernel_p.def_abstract_eval
def _result_types(*_: object, point: core.ClosedJaxpr, batch: Shape) -> list[Any]:
    return [
        jax.core.ShapedArray((*batch, *own.shape), own.dtype, weak_type=own.weak_type)
        for own in point.out_avals
    ]


def _with_axis(
    operands: Sequence[Array], axes: Sequence[int | None], *, point: core.ClosedJaxpr, batch: Shape
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = [
        jax.lax.expand_dims(x, [0]) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]
    results = _kernel_p.bind(*moved, point=point, batch=(size, *batch))
    return results, [0] * len(results)


@rule("kernel", lazy=True)
def _within_kernel(
    equation: Equation, *operands: Value, point: core.ClosedJaxpr, batch: Shape
) -> list[Value]:
    if batch:
        raise Unsupported("each of its points holds a batch of kernels")
    return run(point, operands)


def _lowered_for(target: Any) -> Callable[..., Any]:
    def call(*operands: Array, point: core.ClosedJaxpr, batch: Shape) -> list[Array]:
        if target is None or isinstance(program := _program(point), str):
            return by_vmap(point, batch, *operands)
        return by_kernel(target, program, point, batch, *operands)

    return mlir.lower_fun(call)


_kernel_p.def_impl(lambda *xs, **params: jax.jit(lambda: _kernel_p.bind(*xs, **params))())
_kernel_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]  # the rules expand those
batching.primitive_batchers[_kernel_p] = _with_axis
mlir.register_lowering(_kernel_p, _lowered_for(None))
mlir.register_lowering(_kernel_p, _lowered_for(cpu), "cpu")
mlir.register_lowering(_kernel_p, _lowered_for(gpu), "cuda")
_choice_p.def_abstract_eval(lambda refusal: [])
_choice_p.def_impl(lambda refusal: [])
mlir.register_lowering(_choice_p, lambda context, refusal: [])
