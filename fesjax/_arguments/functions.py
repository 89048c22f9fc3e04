"""Trying a user's function on shapes alone, with errors that name it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax

from .._compile.scopes import call_scope
from .._numerics.structure import placeholder

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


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
            "and with jnp.where in place of `if`. Hand a sparse matrix of SciPy's in by "
            "Parametric(f, L=L)."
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
    """The shape of `fn` on vectors of the given sizes; a size of -1 stands for a scalar.

    The user's functions in `fn` note these shapes, and are traced on them from then on.
    """
    call = f"{name}({', '.join(sizes)})"
    arguments = [placeholder(size) if size >= 0 else placeholder() for size in sizes.values()]
    with call_scope() as now, now.having(is_trial=True), traceable(call), _checking_indices():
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


def result_length(name: str, fn: Callable[..., Any], **sizes: int) -> int:
    """For a function that returns a vector or a number."""
    shape = result_shape(name, fn, **sizes) or (1,)
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"{name} must return a vector, but returns shape {shape}.")
    return shape[0]


def try_on(fn: Callable[..., Any], *examples: jax.ShapeDtypeStruct) -> None:
    """As `result_shape`, for arguments that `fn` will probably get. A failure is no error."""
    with suppress(Exception), call_scope() as now, now.having(is_trial=True):
        jax.eval_shape(lambda *args: fn(*args), *examples)
