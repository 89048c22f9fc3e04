"""Linear algebra that batches well."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._compile.devices import device_plan
from .types import Flag, Matrix, Vector

# Up to this size, sums written out fuse into one SIMD kernel over the batch; `@` does not.
TINY = 6
_JACOBIAN_COLUMNS = 512


def matmul(a: Array, b: Array) -> Array:
    if not device_plan().for_cpu and _is_small_product(a, b):
        return jnp.sum(a[..., None] * b, axis=-2) if b.ndim == 2 else jnp.sum(a * b, axis=-1)
    # GPUs would otherwise round float32 products to ten bits.
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _is_small_product(a: Array, b: Array) -> bool:
    """Written as a sum it joins its neighbours' kernel, where a GPU launches each `@` by itself."""
    fits = a.ndim <= 2 and b.ndim <= 2 and a.shape[-1] == len(b) <= 64
    return fits and a.size * b.size <= 2**13 * len(b)


def squared(matrix: Matrix) -> Matrix:
    """A GPU's library is slow on tiny matrices, and a sum of products is one kernel there."""
    fuses = not device_plan().for_cpu and len(matrix) <= 4 * TINY
    return (matrix[:, :, None] * matrix).sum(axis=1) if fuses else matmul(matrix, matrix)


def grouped(*vectors: Vector) -> list[Vector]:
    """For the same work on each: as one, unless a GPU would launch a kernel to join them."""
    return [jnp.concatenate(vectors)] if device_plan().for_cpu else list(vectors)


def matvec(matrix: Float[Array, "*blocks m n"], vector: Float[Array, "*blocks n"]) -> Array:
    return affine(None, (matrix, vector))


def affine(offset: Array | None, *products: tuple[Array, Array]) -> Array:
    """offset + Σ matrix @ vector, over any leading axis of blocks."""
    shape = products[0][0].shape[:-1]
    offsets = [] if offset is None else [offset]
    products = tuple((matrix, vector) for matrix, vector in products if matrix.size)
    if not products:
        return jnp.zeros(shape) if offset is None else offset
    if len(shape) > 1:
        return _sum([matmul(m, v[..., None])[..., 0] for m, v in products] + offsets)
    if max(max(matrix.shape) for matrix, _ in products) > TINY:
        return _sum([matmul(matrix, vector) for matrix, vector in products] + offsets)

    def entry(i: int) -> Array:
        terms = [m[i, j] * v[j] for m, v in products for j in range(len(v))]
        return _sum([vector[i] for vector in offsets] + terms)

    return jnp.stack([entry(i) for i in range(shape[0])])


def total(vector: Vector) -> Array:
    """The sum of a vector, written out if it is tiny."""
    if not 0 < len(vector) <= TINY:
        return jnp.sum(vector)
    return _sum(list(vector))


def _sum(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def at(array: Array, index: Array) -> Array:
    """array[index], for an index that is known to be in range, which saves checking it."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def power_of_two(size: Array) -> Array:
    """The largest power of two up to a positive `size`. Scaling by it rounds nothing."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(size), f"int{info.bits}")
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def largest(array: Array) -> Array:
    return jnp.max(jnp.abs(array), initial=0.0)


def norm(vector: Vector) -> Array:
    """The Euclidean norm, with derivative zero at the origin."""
    return root(total(vector * vector))


def root(square: Array) -> Array:
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def clip(value: Array, lower: Any, upper: Any) -> Array:
    """Like `jnp.clip`, whose derivative on a bound is ½; here it is that of the interior."""
    value = jnp.where(value > upper, upper, value)
    return jnp.where(value < lower, lower, value)


def all_finite(tree: Any) -> Flag:
    leaves = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]
    return jnp.all(jnp.array(leaves, dtype=bool))


def value_and_jacobian(fn: Callable[[Vector], Vector], point: Vector) -> tuple[Vector, Matrix]:
    if point.size > _JACOBIAN_COLUMNS:
        value, derivative = jax.linearize(fn, point)
        return value, as_dense(derivative, point)
    basis = np.eye(point.size, dtype=point.dtype)
    return jax.vmap(lambda d: jax.jvp(fn, (point,), (d,)), out_axes=(None, -1))(basis)


def as_dense(linear: Callable[[Vector], Vector], like: Vector) -> Matrix:
    basis = jnp.eye(like.size, dtype=like.dtype)
    if like.size <= _JACOBIAN_COLUMNS:
        return jax.vmap(linear, out_axes=1)(basis)
    return lax.map(linear, basis, batch_size=_JACOBIAN_COLUMNS).T
