"""The spectral radius of a matrix, and its derivative."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.batching import one_by_one
from .._numerics.linalg import largest, matmul, power_of_two
from .._numerics.loops import batched_like
from .._numerics.scaling import or_else
from .._numerics.types import Matrix, Scalar


@jax.custom_jvp
def largest_modulus(matrix: Matrix) -> Scalar:
    size = _size(matrix)
    return batched_like(matrix, size * largest(one_by_one(jnp.linalg.eigvals)(matrix / size)))


def _size(matrix: Matrix) -> Scalar:
    """Some builds of LAPACK scale a huge or tiny matrix themselves, and forget to scale back."""
    return power_of_two(or_else(largest(matrix), 1.0))


@largest_modulus.defjvp
def _largest_modulus_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    matrix = eqxi.nondifferentiable(primals[0], msg="spectral_radius has no second derivative.")
    # JAX's own rule inverts the matrix of all eigenvectors, which saturated inputs make singular.
    size = _size(matrix)
    values, left, right = one_by_one(lax.linalg.eig)(matrix / size)
    top = jnp.argmax(jnp.abs(values))
    value, left, right = values[top], left[:, top].conj(), right[:, top]
    gradient = jnp.real(
        jnp.outer(left, right) * value.conj() / (jnp.abs(value) * matmul(left, right))
    )
    gradient = jnp.where(jnp.abs(value) > 0, gradient, 0.0)
    return batched_like(primals, size * jnp.abs(value)), jnp.sum(gradient * tangents[0])
