"""Users' numbers to arrays, with errors that name the argument."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Matrix, Numbers, Scalar, Vector


def unmasked(value: Numbers) -> Numbers:
    """With NaN for each masked entry. NumPy would hand on whatever lies beneath the mask."""
    if isinstance(value, list | tuple):
        is_flat = all(type(item) in (int, float) for item in value)
        return value if is_flat else [unmasked(item) for item in value]
    if np.ma.is_masked(value) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
    return value


def is_sparse(value: object) -> bool:
    """Whether it is a sparse matrix of SciPy's or JAX's."""
    return hasattr(value, "todense") and (hasattr(value, "nnz") or hasattr(value, "nse"))


def is_distribution(value: object) -> bool:
    """Whether it is one of SciPy's, of the old kind or the new."""
    return hasattr(value, "rvs") or hasattr(value, "icdf")


def as_array(name: str, value: Numbers, dtype: Any = float) -> Array:
    """A JAX array. Known values stay known, also inside `jit`, so that they can be checked."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    elif is_sparse(value):
        with jax.ensure_compile_time_eval():
            value = value.todense()
    try:
        array = namespace(value).asarray(unmasked(value))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers in rows of equal length, but is {value!r:.80}."
        ) from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} must be real, but is complex.")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numbers, but is {value!r:.80}.")
    if dtype is int and array.dtype.kind == "f":
        raise ValueError(f"{name} must be a whole number, but is {value!r:.80}.")
    array = array.astype(jnp.result_type(dtype))
    if is_traced(array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def has_times(value: object) -> bool:
    """Whether it is a pandas `Series` or `DataFrame` over dates, periods or spans of time."""
    kind = getattr(getattr(value, "index", None), "inferred_type", None)
    return kind in ("datetime64", "datetime", "date", "timedelta64", "period", "interval")


def refuse_time_series(name: str, value: object) -> None:
    """Where a signal may stand, its values would pass for one constant vector."""
    if has_times(value):
        raise TypeError(f"{name} is a pandas time series. Pass fesjax.io.read_signal of it.")


def reshaped(array: Array, shape: tuple[int, ...]) -> Array:
    return as_array("", namespace(array).asarray(array).reshape(shape))


def as_scalar(name: str, value: Numbers) -> Scalar:
    array = as_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}.")
    return reshaped(array, ())


def as_scalar_or_vector(name: str, value: Numbers) -> Array:
    array = as_array(name, value)
    if array.ndim > 1:
        raise ValueError(f"{name} must be a number or a vector, but has shape {array.shape}.")
    return array


def as_vector(name: str, value: Numbers, size: int | None = None) -> Vector:
    """A vector of `size` entries; one bare number fills them all."""
    array = as_scalar_or_vector(name, value)
    if array.ndim == 0:
        return as_array(name, namespace(array).full(1 if size is None else size, array))
    if size is not None and array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), but has shape {array.shape}.")
    return array


def as_matrix(name: str, value: Numbers, flat: tuple[int, int] | None = None) -> Matrix:
    """A matrix. A number is 1 x 1, and a vector takes the shape `flat` if that is given."""
    array = as_array(name, value)
    if array.ndim < 2 and (flat or array.size == 1):
        return reshaped(array, flat or (1, 1))
    if array.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {array.shape}.")
    return array


def as_count(name: str, value: Any, least: int = 1) -> int:
    if is_traced(value):
        raise ValueError(f"{name} sets array sizes, so it cannot be traced, swept or tuned.")
    if getattr(value, "shape", None) == ():
        value = unmasked(value).item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def common_shape(**arrays: Any) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(f"The shapes must agree, but {shapes}.") from None


def unknown_name(kind: str, name: str, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    nearest = [other for other in known if other.endswith(f".{name}")]
    nearest += difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return ValueError(f"Unknown {kind} {name!r}.{hint} Known: {listed or 'none'}.")


def as_choice(name: str, value: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if value not in choices:
        raise unknown_name(name, str(value), choices)
    return value


def as_seed(seed: Numbers) -> Count:
    if (array := as_array("seed", seed, int)).ndim:
        raise ValueError(f"seed must be one number, but has shape {array.shape}.")
    return array
