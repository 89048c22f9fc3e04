"""What tracing a user's function tells, without running it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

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


def result_shape(name: str, fn: Callable[..., Any], **sizes: int) -> tuple[int, ...]:
    """The shape of `fn` on vectors of the given sizes; a size of -1 stands for a scalar."""
    call = f"{name}({', '.join(sizes)})"
    arguments = [placeholder(size) if size >= 0 else placeholder() for size in sizes.values()]
    with traceable(call):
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
