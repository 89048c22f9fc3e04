"""The spectral radius of a matrix, and its derivative."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.loops import batched_like
from .._numerics.solve import one_by_one
from .._numerics.types import Matrix, Scalar


@jax.custom_jvp
def largest_modulus(matrix: Matrix) -> Scalar:
    return batched_like(matrix, jnp.max(jnp.abs(one_by_one(jnp.linalg.eigvals)(matrix))))


@largest_modulus.defjvp
def _largest_modulus_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    matrix = eqxi.nondifferentiable(primals[0], msg="spectral_radius has no second derivative.")
    # JAX's own rule inverts the matrix of all eigenvectors, which saturated inputs make singular.
    values, left, right = one_by_one(lax.linalg.eig)(matrix)
    top = jnp.argmax(jnp.abs(values))
    value, left, right = values[top], left[:, top].conj(), right[:, top]
    gradient = jnp.real(jnp.outer(left, right) * value.conj() / (jnp.abs(value) * (left @ right)))
    gradient = jnp.where(jnp.abs(value) > 0, gradient, 0.0)
    return batched_like(primals, jnp.abs(value)), jnp.sum(gradient * tangents[0])
