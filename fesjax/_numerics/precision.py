"""The floating-point type that JAX is set to, and constants that depend on it."""

import jax.numpy as jnp
import numpy as np

from .types import Numbers


def float_type() -> np.dtype:
    return jnp.result_type(float)


def epsilon() -> float:
    return float(jnp.finfo(float_type()).eps)


def by_precision(float64: float, float32: float) -> float:
    return float64 if float_type() == np.float64 else float32


def just_after(t: Numbers) -> Numbers:
    """A time that has reached whatever `t` equals in decimals, as 3 * 0.3 does 0.9."""
    return t + by_precision(8, 2) * epsilon() * abs(t)
