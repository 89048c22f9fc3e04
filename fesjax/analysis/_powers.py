"""The spectral radius of a matrix: by LAPACK, or in a sweep from the powers M^(2^k), if faster.

Each such method says whether its result can be trusted to about 1e-12, and LAPACK takes over where
not.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compile.signatures import rows_on_host
from .._numerics.batching import one_by_one, only_where
from .._numerics.linalg import largest, matmul, power_of_two, squared
from .._numerics.loops import batched_like
from .._numerics.precision import by_precision, epsilon
from .._numerics.scaling import balancing, or_else
from .._numerics.types import Count, Flag, Matrix, Scalar

_LARGE = 128  # rows, from which a few products cost much less than the eigenvalues
_KEPT_MODES, _LEAK = 24, 1e-2
_MOST_SQUARINGS, _MOST_ITERATIONS = 9, 20


def modulus_in_sweep(matrix: Matrix) -> Scalar:
    """`largest_modulus`, without its derivative."""
    if len(matrix) < _LARGE:
        return largest_modulus(matrix)
    radius, trusted = one_by_one(by_subspace)(matrix)
    return only_where(~(trusted & _is_clear(radius)), largest_modulus, matrix, radius)


def _is_clear(radius: Scalar) -> Flag:
    """A mode that is exactly marginal must not pass for stable by rounding."""
    return jnp.abs(radius - 1) > by_precision(1e-9, 1e-4)


class Provisional(NamedTuple):
    """Radii from a kernel or a GPU. The host mends the doubtful ones by LAPACK, after the tile."""

    radius: Scalar
    is_doubtful: Flag
    matrix: Matrix

    @classmethod
    def of(cls, matrix: Matrix, is_wanted: Flag) -> "Provisional":
        radius, trusted = by_growth(matrix)
        is_doubtful = is_wanted & ~(trusted & _is_clear(radius))
        return cls(jnp.where(is_wanted, radius, jnp.nan), is_doubtful, matrix)

    def mended(self) -> np.ndarray:
        """For a batch of them. Only the doubtful matrices leave the device."""
        radii, places = np.array(self.radius), np.nonzero(np.asarray(self.is_doubtful))
        if len(places[0]):
            matrices = rows_on_host(self.matrix, places)
            sizes = or_else(np.abs(matrices).max(axis=(1, 2), keepdims=True), 1.0)
            radii[places] = sizes[:, 0, 0] * np.abs(np.linalg.eigvals(matrices / sizes)).max(axis=1)
        return radii


def _squared(power: Matrix) -> tuple[Matrix, Scalar, Scalar]:
    """P² / 2^e, the exponent e, and the size Σ |Pᵢⱼ Pⱼᵢ| that e is taken from.

    That size is the same in any units. It is near one after a squaring in which nothing cancelled.
    """
    info, size = jnp.finfo(power.dtype), jnp.abs(power * power.T).sum()
    bias = info.maxexp - 1
    exponent = lax.bitcast_convert_type(size, f"int{info.bits}") >> info.nmant
    inverse = lax.bitcast_convert_type((2 * bias - exponent) << info.nmant, power.dtype)
    return squared(power) * inverse, (exponent - bias).astype(power.dtype), size


def _least_size() -> float:
    """A size below this shows a matrix so far from normal that its powers lose digits."""
    return by_precision(2.0**-11, 2.0**-5)


def by_growth(matrix: Matrix) -> tuple[Scalar, Flag]:
    """Gelfand's formula, ρ = lim ‖M^N‖^(1/N), at an N so large that the norm does not matter."""

    def square(_: Count, carry: tuple) -> tuple:
        power, logarithm, weight, least = carry
        power, exponent, size = _squared(power)
        least = jnp.minimum(least, jnp.where(weight < 0.5, size, 1.0))
        return power, logarithm + weight * exponent, weight / 2, least

    count, (zero, half, one) = int(by_precision(48, 22)), np.array([0, 0.5, 1], matrix.dtype)
    start = matrix, zero, half, one
    power, logarithm, weight, least = lax.fori_loop(0, jnp.int32(count), square, start)
    last = jnp.abs(power * power.T).sum()
    return jnp.exp2(logarithm), jnp.isfinite(last) & (least >= _least_size())


class _Powers(NamedTuple):
    power: Matrix  # M^(1 / weight) / 2^(logarithm / weight)
    logarithm: Scalar
    weight: Scalar
    basis: Array
    leak: Scalar  # how much of the power lies outside the basis
    least: Scalar


def by_subspace(matrix: Matrix) -> tuple[Scalar, Flag]:
    """Square until the power is nearly of low rank, and take the eigenvalues on its range."""
    units = balancing(matrix)
    probe = jnp.asarray(np.random.default_rng(0).normal(size=(len(matrix), _KEPT_MODES)), float)

    def square(state: _Powers) -> _Powers:
        power, exponent, size = _squared(state.power)
        basis = jnp.linalg.qr(matmul(power, state.basis))[0]
        inside = jnp.sum(matmul(basis.T, power) ** 2)
        least = jnp.minimum(state.least, jnp.where(state.weight < 1, size, 1.0))
        weight = state.weight / 2
        leak = (jnp.sum(power**2) - inside) / jnp.abs(power * power.T).sum()
        return _Powers(power, state.logarithm + weight * exponent, weight, basis, leak, least)

    def is_spread(state: _Powers) -> Flag:
        return (state.leak > _LEAK) & (state.weight > 2.0**-_MOST_SQUARINGS)

    zero, one = np.array([0, 1], matrix.dtype)
    start = _Powers(matrix * units / units[:, None], zero, one, probe, one, one)
    power, logarithm, weight, basis, leak, least = lax.while_loop(is_spread, square, start)

    def is_moving(carry: tuple[Count, Array, Array]) -> Flag:
        count, _, moduli = carry
        return (leak <= _LEAK) & (count < _MOST_ITERATIONS) & ~agree(moduli)

    def agree(moduli: Array) -> Flag:
        return jnp.ptp(moduli) * weight <= 256 * epsilon() * moduli[-1]

    def iterate(carry: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
        count, basis, moduli = carry
        image = matmul(power, basis)
        latest = largest_modulus(matmul(basis.T, image))
        return count + 1, jnp.linalg.qr(image)[0], jnp.append(moduli[1:], latest)

    moduli = lax.while_loop(is_moving, iterate, (jnp.int32(0), basis, jnp.full(3, jnp.nan)))[2]
    normal = (least >= _least_size()) & (jnp.sum(power**2) * _least_size() <= 100 * moduli[-1] ** 2)
    return jnp.exp2(logarithm) * moduli[-1] ** weight, agree(moduli) & normal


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
