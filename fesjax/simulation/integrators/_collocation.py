"""The flow of a bilinear plant whose products touch few states.

Write x' = A x + B u + Bw w + E ρ(t), where ρ = M(u) x[rows] + W(u) w. If ρ is a polynomial, the
state at each of its nodes is linear in x, u, w and ρ's values, through matrices that depend on τ
alone. So a period costs one product with the state and a small fixed-point iteration for ρ.
"""

import math
from collections.abc import Callable

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arguments.status import Outcome, Status, as_code, fail_if
from ..._numerics.expm import expm
from ..._numerics.linalg import matmul
from ..._numerics.loops import select
from ..._numerics.types import Flag, Input, Matrix, Scalar, State, StatusCode
from ...plants._base import AbstractPlant, LinearPart
from ...signals._base import AbstractSignal, formula_at
from ...signals._piece import Piece
from ._base import AbstractIntegrator, Flow
from ._explicit import Adaptive

_NODES, _SWEEPS = 8, 6
# From values at equally spaced nodes on [0, 1] to the derivatives at 0.
_TO_DERIVATIVES = np.linalg.inv(
    np.linspace(0, 1, _NODES)[:, None] ** np.arange(_NODES)
    / [math.factorial(k) for k in range(_NODES)]
)
# The last term of Newton's interpolation formula is at most about this much.
_LAST_TERM = np.diff(np.eye(_NODES), _NODES - 1, axis=0)[0] / (4 * (_NODES - 1))


def _responses(
    part: LinearPart, rows: np.ndarray, piece: Piece, period: Scalar
) -> tuple[Array, Matrix]:
    """From [x, u, w's terms, ρ's derivatives] to x[rows] at each node, and to x at the last."""
    (nx, nu), nw, touched = part.B.shape, part.Bw.shape[1], len(rows)
    generator, start = piece.generator()
    inlets = jnp.hstack(
        [
            part.B * period,
            jnp.kron(part.Bw, start[None]) * period,
            jnp.kron(np.eye(1, _NODES), np.eye(nx)[:, rows]) * period,
        ]
    )
    signals = jax.scipy.linalg.block_diag(
        jnp.zeros((nu, nu)),
        jnp.kron(jnp.eye(nw), generator) * period,
        jnp.kron(np.eye(_NODES, k=1), jnp.eye(touched)),
    )
    joint = jnp.block([[part.A * period, inlets], [jnp.zeros((len(signals), nx)), signals]])
    stride = expm(joint / (_NODES - 1))
    whole, at_nodes = lax.scan(
        lambda reached, _: (matmul(reached, stride), reached[rows]),
        jnp.eye(nx, len(joint)),
        length=_NODES - 1,
    )
    return jnp.concatenate([at_nodes, whole[rows][None]]), whole


class Collocation(AbstractIntegrator):
    """With `fallback`, a period that it does not resolve goes to `Adaptive`."""

    fallback: bool = eqx.field(static=True)

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        if not disturbance.has_formula:
            return Adaptive().flow(plant, disturbance, period)
        attempt = _attempt(plant, disturbance, period)
        slow = Adaptive().flow(plant, disturbance, period) if self.fallback else None

        def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            x1, resolved = attempt(x, u, t0, t1)
            if slow is None:
                return x1, fail_if(~resolved, Status.NOT_RUN)
            quick = x1, jnp.int32(Status.OK)

            def slowly() -> tuple[State, StatusCode]:
                x1, status = slow(x, u, t0, t1)
                return select(resolved, quick, (x1, as_code(status)))

            return lax.cond(eqxi.unvmap_any(~resolved), slowly, lambda: quick)

        return flow


def _attempt(
    plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar
) -> Callable[[State, Input, Scalar, Scalar], tuple[State, Flag]]:
    """The flow, and whether it met `Adaptive`'s tolerance."""
    part, adaptive = plant.linear_part(), Adaptive()
    assert part is not None and part.products is not None
    rows, coupling = part.products
    touched, count = len(rows), _NODES * len(rows)
    at_nodes, at_end = _responses(part, rows, formula_at(disturbance, jnp.zeros(())), period)
    responses = jnp.concatenate([at_nodes.reshape(count, at_end.shape[1]), at_end])
    by_known, by_derivatives = jnp.split(responses, [at_end.shape[1] - count], axis=1)
    by_values = matmul(by_derivatives, jnp.kron(_TO_DERIVATIVES, jnp.eye(touched)))
    fractions, last_term = jnp.linspace(0, 1, _NODES), jnp.asarray(_LAST_TERM, float)

    def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Flag]:
        piece, (on_state, on_disturbance) = formula_at(disturbance, t0), coupling(u)
        linear = matmul(
            by_known, jnp.concatenate([x, part.drive(u), piece.coefficients(plant.nw).ravel()])
        )
        w = jax.vmap(lambda s: jnp.broadcast_to(piece(t0 + s * period), (plant.nw,)))(fractions)

        def through_state(values: Array) -> Matrix:
            return matmul(values.reshape(_NODES, touched), on_state.T)

        def sweep(carry: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
            change = through_state(matmul(by_values[:count], carry[1].ravel()))
            return (carry[0] + change, change), None

        first = through_state(linear[:count]) + matmul(w, on_disturbance.T)
        (products, change), _ = lax.scan(sweep, (first, first), length=_SWEEPS)
        x1 = linear[count:] + matmul(by_values[count:], products.ravel())
        error = period * (jnp.abs(matmul(last_term, products)) + jnp.abs(change[-1]))
        size = jnp.abs(x[rows]) + period * jnp.abs(products).max(axis=0)
        allowed = adaptive.atol * size + adaptive.rtol * jnp.abs(x1[rows])
        return x1, jnp.all(error <= allowed) & (disturbance.next_jump(t0) >= t1)

    return flow
