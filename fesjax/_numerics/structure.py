"""What is traced, and what tracing a function tells without running it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from .precision import float_type


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, which then stay known inside `jit`; `jax.numpy` for traced ones."""
    return jnp if is_traced(*trees) else np


def known_equal(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees are certain to be equal: traced leaves must be the very same."""
    ones, others = jax.tree.leaves(first), jax.tree.leaves(second)
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1 and all(
        one is other or not is_traced(one, other) and np.array_equal(one, other)
        for one, other in zip(ones, others, strict=True)
    )


def placeholder(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, float_type())


def inputs_in_use(jaxpr: core.Jaxpr, outputs: Sequence[object] | None = None) -> list[bool]:
    """For each input, whether one of the `outputs` may depend on it, by a coarse test."""
    live = {id(variable) for variable in (jaxpr.outvars if outputs is None else outputs)}
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
    return [id(variable) in live for variable in jaxpr.invars]


def depends_on(fn: Callable[[Any], Any], example: Any) -> bool:
    """Whether any operation leads from the argument of `fn` to its result."""
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), example)
    try:
        jax.eval_shape(jax.vmap(fn, out_axes=None), batch)
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        return True
    return False


def is_affine(fn: Callable[[Any], Any], size: int) -> bool:
    """Whether `fn` is affine by construction. It may miss one, but invents none."""
    point = placeholder(size)

    def slope(x: Any) -> Any:
        return jax.jvp(fn, (x,), (jax.numpy.ones(size),))[1]

    # A piecewise constant part has no slope, so look for the operations that make one.
    return not depends_on(slope, point) and not _jumps_with(jax.make_jaxpr(fn)(point).jaxpr, [True])


_PIECEWISE = {"sign", "floor", "ceil", "round", "stop_gradient"}
_PIECEWISE |= {"abs", "max", "min", "clamp", "rem", "while", "cond", "scan"}


def _jumps_with(jaxpr: Any, varying_inputs: list[bool]) -> bool:
    varying = {id(v) for v, varies in zip(jaxpr.invars, varying_inputs, strict=True) if varies}
    for equation in jaxpr.eqns:
        inputs = [id(variable) in varying for variable in equation.invars]
        if not any(inputs):
            continue
        varying |= {id(variable) for variable in equation.outvars}
        rounds = any(variable.aval.dtype.kind != "f" for variable in equation.outvars)
        if rounds or equation.primitive.name in _PIECEWISE:
            return True
        for inner in core.jaxprs_in_params(equation.params):
            if len(inner.invars) != len(inputs) or _jumps_with(inner, inputs):
                return True
    return False
