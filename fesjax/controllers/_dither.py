"""Seeded probing of the inputs, for controllers and sensitivities that learn from its echo."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arguments.checks import modules_in
from .._arguments.convert import as_vector
from .._numerics.linalg import matmul, value_and_jacobian
from .._numerics.solve import solve
from .._numerics.types import Count, Input, Vector
from ..problems._base import AbstractProblem


class Dithering(eqx.Module):
    """A part that keeps the inputs moving, by about `dither`."""

    dither: eqx.AbstractVar[Array]
    seed: eqx.AbstractVar[Count]

    def key(self, sample: Count) -> Array:
        """It depends on the seed and the sample's number alone, and so not on the batch."""
        return key_for(self.seed, 0, sample)


def key_for(seed: Count, stream: int, sample: Count) -> Array:
    """Each stream is apart from the others, and from a `Noise` with the same seed."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), 2**32 - 1 - stream), sample)


def dithering_in(controller: PyTree) -> Dithering | None:
    return next(
        (module for module in modules_in(controller) if isinstance(module, Dithering)), None
    )


def nudged_unknown(problem: AbstractProblem, z: Vector, nudge: Input | None, ny: int) -> Vector:
    """An equation's z, moved as little as moves q(z) by the nudge, and within the domain."""
    if nudge is None:
        return z
    slope = value_and_jacobian(lambda z: problem.input(z, ny), z)[1]
    moved = z + matmul(slope.T, solve(matmul(slope, slope.T), nudge))
    return problem.resolve(moved, jnp.full_like(z, 1e-30), ny)


def unknown_for(problem: AbstractProblem, z: Vector, u: Input) -> Vector:
    """An equation's z, moved until its input is u, as far as its domain lets it."""
    return nudged_unknown(problem, z, as_vector("u", u) - problem.input(z, 0), 0)
