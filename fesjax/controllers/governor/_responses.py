"""Upper bounds on the integrals of a stable plant's impulse responses.

Over a stretch of length h, ∫ |g| <= √(h ∫ g²), and a Gramian gives ∫ g² exactly. So the bounds hold
for any stretches, where a quadrature could step over a fast mode. The stretches grow with the time,
and are short enough to lose about a thousandth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._compile.programs import executable
from ..._numerics.expm import expm
from ..._numerics.linalg import matmul, root
from ..._numerics.loops import select
from ..._numerics.scaling import or_else, own_rates
from ..._numerics.types import Matrix, Scalar, Vector
from ...plants._linear import LinearPlant

_OCTAVES, _STRETCHES = 32, 64  # per octave


class Responses(NamedTuple):
    """Of g(t) = C exp(At) B, entry by entry. They are infinite if g does not die out."""

    curvature: Float[Array, "ny nu"]  # |g'(0)| + ∫ |g''|, the most that y'' is per unit of u
    times: Float[Array, " times"]
    tails: Float[Array, "times ny nu"]  # ∫ |g| from each of the times on
    by_disturbance: Float[Array, "ny nw"]  # the most that y moves per unit of w


@executable()
def responses_of(model: LinearPlant) -> Responses:
    A, B, C, nu = model.A, model.B, model.C, model.nu
    first = lax.stop_gradient(1 / (_STRETCHES * or_else(own_rates(A).max(), 1.0)))
    impulses = jnp.hstack([B, matmul(A, matmul(A, B)), model.Bw])

    def octave(carry: tuple, number: Scalar) -> tuple[tuple, tuple[Vector, Array]]:
        states, start, length, flow, gramians = carry

        def stretch(states: Matrix, _: None) -> tuple[Matrix, Matrix]:
            energy = jnp.sum(states * matmul(gramians, states), axis=1)
            return matmul(flow, states), root(length * jnp.abs(energy))

        states, areas = lax.scan(stretch, states, length=_STRETCHES)
        doubled = 2 * length, matmul(flow, flow), gramians + matmul(flow.T, matmul(gramians, flow))
        following = select(number > 0, doubled, (length, flow, gramians))
        times = start + length * jnp.arange(_STRETCHES)
        return (states, start + _STRETCHES * length, *following), (times, areas)

    start = impulses, jnp.zeros(()), first, expm(A * first), _gramians(A, C, first)
    (left, *_), (times, areas) = lax.scan(octave, start, jnp.arange(_OCTAVES))
    tails = lax.cumsum(areas.reshape(-1, *areas.shape[2:]), reverse=True)
    tails = jnp.where(jnp.all(jnp.abs(left) <= 1e-30 * jnp.abs(impulses).max(0)), tails, jnp.inf)
    return Responses(
        jnp.abs(matmul(C, matmul(A, B))) + tails[0, :, nu : 2 * nu],
        times.ravel(),
        tails[..., :nu],
        jnp.abs(model.Dw) + tails[0, :, 2 * nu :],
    )


def _gramians(A: Matrix, C: Matrix, length: Scalar) -> Float[Array, "ny nx nx"]:
    """∫ exp(Aᵀt) cᵀc exp(At) over the length, for each row c, by Van Loan's exponential."""

    def gramian(row: Vector) -> Matrix:
        size = lax.stop_gradient(or_else(jnp.abs(row).max(), 1.0))
        square = jnp.outer(row / size, row / size)
        joint = expm(jnp.block([[-A.T * length, square], [jnp.zeros_like(A), A * length]]))
        return length * size**2 * matmul(joint[len(A) :, len(A) :].T, joint[: len(A), len(A) :])

    return jax.vmap(gramian)(C)
