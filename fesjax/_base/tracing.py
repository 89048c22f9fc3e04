"""What tracing a user's function tells, without running it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
from jax.extend import core

from .convert import float_type

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def placeholder(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, float_type())


@contextmanager
def traceable(what: str) -> Iterator[None]:
    """Turn JAX's long complaint about NumPy or `if` on a traced number into one sentence."""
    try:
        yield
    except (*_UNTRACEABLE, ValueError) as error:
        if not isinstance(error, _UNTRACEABLE) and not isinstance(error.__cause__, _UNTRACEABLE):
            raise
        raise TypeError(
            f"{what} cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            "and with jnp.where in place of `if`."
        ) from error


@contextmanager
def _checking_indices() -> Iterator[None]:
    """JAX otherwise reads u[1] of a vector with one entry as u[0], which hides a wrong size."""
    option = "jax_check_static_indices"
    before = jax.config.values.get(option)
    if before is False:
        jax.config.update(option, True)
    try:
        yield
    finally:
        if before is False:
            jax.config.update(option, False)


def result_shape(name: str, fn: Callable[..., Any], **sizes: int) -> tuple[int, ...]:
    """The shape of `fn` on vectors of the given sizes; a size of -1 stands for a scalar."""
    call = f"{name}({', '.join(sizes)})"
    arguments = [placeholder(size) if size >= 0 else placeholder() for size in sizes.values()]
    with traceable(call), _checking_indices():
        try:
            return jax.eval_shape(lambda *args: jax.numpy.asarray(fn(*args)), *arguments).shape
        except _UNTRACEABLE:
            raise
        except (TypeError, ValueError, IndexError) as error:
            if isinstance(error.__cause__, _UNTRACEABLE):
                raise
            shapes = ", ".join(f"{n} {a.shape}" for n, a in zip(sizes, arguments, strict=True))
            reason = str(error).splitlines()[0]
            raise ValueError(f"{call} fails for the shapes {shapes}: {reason}") from error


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
