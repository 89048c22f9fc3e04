"""The Jacobian that an implicit step solves with: dense, or in a band found from numbers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax

from ..._compile.programs import executable
from ..._numerics.banded import Band, Tridiagonal
from ..._numerics.linalg import as_dense, matmul
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else, own_rates
from ..._numerics.solve import inverse_and_sign, solve_with
from ..._numerics.types import Flag, Matrix, Numbers, Scalar, State, Vector
from ...plants._base import AbstractPlant

MOST_DENSE, MOST_BANDED = 1000, 10_000  # states
_FEWEST_BANDED, _WIDEST, _COLUMNS = 24, 128, 256


class Shifted(NamedTuple):
    """Both functions take a column for each vector."""

    times: Callable[[Matrix], Matrix]  # J
    solve: Callable[[Matrix], Matrix]  # (I - shift J)⁻¹
    is_whole: Flag | bool = True  # False if an entry lies outside the band


def _finite(values: Matrix) -> Matrix:
    """A rate may have no slope at one point, as at an empty tank."""
    return jnp.where(jnp.isfinite(values), values, 0.0)


def shifted(
    linear: Callable[[State], State], sizes: State, shift: Scalar, band: Band | None
) -> Shifted:
    """For the J of `linear`. The `sizes` of the states serve to test the band."""
    if band is None:
        J = _finite(as_dense(linear, sizes))
        W = jnp.eye(len(J)) - shift * J
        inverse = inverse_and_sign(W)[0]
        return Shifted(
            lambda x: matmul(J, x), lambda rhs: solve_with(lambda x: matmul(W, x), inverse, rhs, 1)
        )
    blocks = Tridiagonal(*map(_finite, band.matrix(linear, sizes)))
    lower, diagonal, upper = (-shift * own for own in blocks)
    matrix = Tridiagonal(lower, jnp.eye(band.width) + diagonal, upper)
    factors = Tridiagonal(*lax.stop_gradient(matrix))

    def solve(rhs: Matrix) -> Matrix:
        return band.from_blocks(
            lax.custom_linear_solve(matrix.times, band.into_blocks(rhs), *solvers)
        )

    forwards = factors.factorised()
    solvers = (
        lambda _, rhs: forwards(rhs),
        lambda _, rhs: jax.linear_transpose(forwards, rhs)(rhs)[0],
    )

    def times(x: Matrix, of: Tridiagonal = blocks) -> Matrix:
        return band.from_blocks(of.times(band.into_blocks(x)))

    probe = (sizes * np.random.default_rng(0).uniform(0.5, 1.5, len(sizes)).astype(sizes.dtype))[
        :, None
    ]
    terms = times(probe, Tridiagonal(*map(jnp.abs, blocks)))
    missed = jnp.abs(linear(probe[:, 0])[:, None] - times(probe))
    return Shifted(times, solve, ~jnp.any(missed > by_precision(1e-11, 1e-4) * terms))


def band_of(plant: AbstractPlant, x: Numbers, u: Numbers) -> Band | None:
    """From the Jacobians at two random points about (x, u). None if a dense one is as good.

    A branch that neither point takes may have further entries, so each step tests the band.
    """
    n, band = plant.nx, None
    if _FEWEST_BANDED <= n <= MOST_BANDED:
        points = _points_about(plant, x, u)
        firsts = np.arange(0, n, _COLUMNS, dtype=np.int32)
        parts = [
            scipy.sparse.csr_array(np.asarray(_columns(plant, points, np.array(first))))
            for first in firsts
        ]
        band = Band.of(scipy.sparse.csr_array(scipy.sparse.vstack(parts))[:n])
    return band if band and band.width <= min(n // 6, _WIDEST) else None


def rates_about(plant: AbstractPlant, x: Numbers, u: Numbers) -> np.ndarray:
    """Each state's own rate, at two random points about (x, u)."""
    return np.asarray(_rates(plant, _points_about(plant, x, u)))


def _points_about(plant: AbstractPlant, x: Numbers, u: Numbers) -> np.ndarray:
    point, rng = np.concatenate([x, u, np.zeros(plant.nw)]), np.random.default_rng(0)
    sizes = or_else(np.abs(point), or_else(np.abs(point).max(), 1.0))
    shares = rng.uniform(0.01, np.array([[0.1], [1]]), (2, len(point)))
    return (point + sizes * shares).astype(point.dtype)


@executable()
def _rates(plant: AbstractPlant, points: Numbers) -> Matrix:
    def at_point(point: Vector) -> Vector:
        x, u, w = jnp.split(point, [plant.nx, plant.nx + plant.nu])
        return own_rates(jax.jacfwd(lambda x: plant.dynamics(x, u, w))(x))

    return jax.vmap(at_point)(points)


@executable()
def _columns(plant: AbstractPlant, points: Numbers, first: Numbers) -> Flag:
    """Where some of the Jacobian's columns are not zero, as rows."""

    def at_point(point: Vector) -> Flag:
        x, u, w = jnp.split(point, [plant.nx, plant.nx + plant.nu])
        seeds = (jnp.arange(plant.nx) == first + jnp.arange(_COLUMNS)[:, None]).astype(x.dtype)
        linear = jax.linearize(lambda x: plant.dynamics(x, u, w), x)[1]
        return jnp.abs(jax.vmap(linear)(seeds)) > 0

    return lax.map(at_point, points).any(axis=0)
