"""The floating-point type that JAX is set to, and constants that depend on it."""

import os

import jax
import jax.numpy as jnp
import numpy as np

from .. import _configure
from .types import Numbers


def float_type() -> np.dtype:
    return jnp.result_type(float)


def epsilon() -> float:
    return float(jnp.finfo(float_type()).eps)


def require_chosen_precision() -> None:
    """JAX's default loses small steps and fails tight checks, so it must have been asked for."""
    is_local = jax.enable_x64.get_global()  # then this is a `with jax.enable_x64(False)`
    if float_type() == np.float32 and not (
        is_local or _configure.has_chosen or "JAX_ENABLE_X64" in os.environ
    ):
        raise ValueError(
            "JAX computes in float32, which nothing has asked for. Add the line fesjax.configure() "
            "before you build any part of a loop, or fesjax.configure(x64=False) to keep float32."
        )


def by_precision(float64: float, float32: float) -> float:
    return float64 if float_type() == np.float64 else float32


def just_after(t: Numbers) -> Numbers:
    """A time that has reached whatever `t` equals in decimals, as 3 * 0.3 does 0.9."""
    return t + by_precision(8, 2) * epsilon() * abs(t)
