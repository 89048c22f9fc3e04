"""Array types with their shapes."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " _"]
Matrix: TypeAlias = Float[Array, "_ _"]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
StatusCode: TypeAlias = Int[Array, ""]

State: TypeAlias = Float[Array, " nx"]
Input: TypeAlias = Float[Array, " nu"]
Output: TypeAlias = Float[Array, " ny"]
Disturbance: TypeAlias = Float[Array, " nw"]
Gain: TypeAlias = Float[Array, "ny nu"]

Time: TypeAlias = Float[Array, ""] | float
# What a user may pass for numbers: a number, nested lists, or a NumPy, SciPy or JAX array.
Numbers: TypeAlias = Any
