"""Newton's method for 0 ∈ G(z) + A(z)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.linalg import value_and_jacobian
from .._numerics.roots import implicit_root, newton
from .._numerics.types import Flag, Matrix, Vector


def solve_inclusion(
    operator: Callable[[Vector], Vector],
    resolve: Callable[[Vector, Vector], Vector],
    admissible: Callable[[Vector], Vector],
    z: Vector,
) -> tuple[Vector, Flag]:
    """A solution near `z`, as a root of Robinson's normal map v ↦ σ G(J v) + v - J v.

    J is the resolvent. Unlike the natural residual, this map evaluates G at feasible points only.
    """
    z = lax.stop_gradient(z)
    value, jacobian = lax.stop_gradient(value_and_jacobian(operator, z))
    steps = admissible(_step_sizes(z, value, jacobian))

    @jax.jit  # traced once for its several uses
    def normal_map(v: Vector) -> Vector:
        z = resolve(v, steps)
        return steps * operator(z) + (v - z)

    # Keep the part of G that the constraints hold, and leave the rest of the step to Newton.
    pushed = z - steps * value
    start = lax.stop_gradient(z + (pushed - resolve(pushed, steps)))
    v, found = implicit_root(normal_map, start, lambda v: newton(normal_map, v))
    return resolve(v, steps), found


def _step_sizes(z: Vector, value: Vector, jacobian: Matrix) -> Vector:
    """σ that puts each row of G in the units of z. Multipliers get it from the Schur complement."""
    diagonal = jnp.abs(jnp.diag(jacobian))
    own = jnp.where(diagonal > 0, 1 / diagonal, 0.0)
    coupled = jnp.sum(jnp.abs(jacobian * jacobian.T) * own, axis=1)
    constant = jnp.abs(value) / jnp.maximum(jnp.abs(z), 1.0)
    steps = 1 / jnp.where(diagonal > 0, diagonal, jnp.where(coupled > 0, coupled, constant))
    return jnp.where(jnp.isfinite(steps) & (steps > 0), steps, 1.0)
