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
from jaxtyping import Array, PyTree

from ..._arguments.status import Outcome, Status, as_code, fail_if
from ..._numerics.linalg import matmul
from ..._numerics.loops import select, waits_are_free, while_loop
from ..._numerics.precision import just_after
from ..._numerics.types import Flag, Input, Matrix, Scalar, State, StatusCode
from ...plants._base import AbstractPlant, LinearPart
from ...signals._base import AbstractSignal, formula_at
from ...signals._piece import Piece
from ._base import AbstractAccurateIntegrator, Flow
from ._explicit import Adaptive
from ._responses import NODES, over_any_stretch, over_period

_SWEEPS, _MOST_STRETCHES = 6, 8
_MOST_STATES = 256  # up to which the series of the responses takes less than 16 MB
# From values at equally spaced nodes on [0, 1] to the derivatives at 0.
_TO_DERIVATIVES = np.linalg.inv(
    np.linspace(0, 1, NODES)[:, None] ** np.arange(NODES)
    / [math.factorial(k) for k in range(NODES)]
)
# The last term of Newton's interpolation formula is at most about this much.
_LAST_TERM = np.diff(np.eye(NODES), NODES - 1, axis=0)[0] / (4 * (NODES - 1))


class Collocation(AbstractAccurateIntegrator):
    """With `fallback`, a period that it does not resolve is cut up, or else goes to `Adaptive`."""

    fallback: bool = eqx.field(static=True)

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        if not disturbance.has_formula:
            return Adaptive(stiff=False).flow(plant, disturbance, period)
        flow = _at_once(plant, disturbance, period)
        if not self.fallback:
            return flow
        slow = Adaptive(stiff=False).flow(plant, disturbance, period)
        if disturbance.jump_count and plant.nx <= _MOST_STATES:
            cut = _or_else(_from_jump_to_jump(plant, disturbance, period), slow)
            slow = _with_derivative_of(slow, cut)
        return _or_else(flow, slow)


def _or_else(quick: Flow, slow: Flow) -> Flow:
    def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, StatusCode]:
        x1, status = quick(x, u, t0, t1)
        resolved, first = status == Status.OK, (x1, as_code(Status.OK))

        def slowly() -> tuple[State, StatusCode]:
            x1, status = slow(x, u, t0, t1)
            return select(resolved, first, (x1, as_code(status)))

        return lax.cond(eqxi.unvmap_any(~resolved), slowly, lambda: first)

    return flow


def _with_derivative_of(plain: Flow, quick: Flow) -> Flow:
    """A gradient through `quick` would copy its series in every period, even where it is unused."""

    def flow(*args: Array) -> tuple[State, Outcome]:
        return _either((*(eqx.filter_closure_convert(fn, *args) for fn in (plain, quick)), args))

    return flow


@eqx.filter_custom_jvp
def _either(parts: PyTree) -> tuple[State, Outcome]:
    return parts[1](*parts[2])


@_either.def_jvp
def _either_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    return eqx.filter_jvp(lambda parts: parts[0](*parts[2]), primals, tangents)


def _parts(
    plant: AbstractPlant, disturbance: AbstractSignal
) -> tuple[LinearPart, np.ndarray, Piece]:
    part = plant.linear_part()
    assert part is not None and part.products is not None
    return part, part.products.rows, formula_at(disturbance, jnp.zeros(()))


def _at_once(plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
    attempt = _attempt(plant, disturbance, over_period(*_parts(plant, disturbance), period), period)

    def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
        x1, resolved = attempt(x, u, t0)
        return x1, fail_if(~resolved | (just_after(disturbance.next_jump(t0)) < t1), Status.NOT_RUN)

    return flow


def _from_jump_to_jump(plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
    responses, longest = over_any_stretch(*_parts(plant, disturbance), period)

    def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
        def stretch(carry: tuple[Scalar, State, Flag]) -> tuple[Scalar, State, Flag]:
            start, x, resolved = carry
            end = disturbance.next_jump(start)
            for limit in (start + longest, t1):
                end = jnp.where(end < limit, end, limit)
            attempt = _attempt(plant, disturbance, responses(end - start), end - start)
            x, outcome = attempt(x, u, start)
            return end, x, resolved & outcome

        def goes_on(carry: tuple[Scalar, State, Flag]) -> Flag:
            # Whether it is resolved differs within a batch, which would make the times differ.
            return (carry[0] < t1) & (period <= _MOST_STRETCHES * longest)

        t, x1, resolved = while_loop(goes_on, stretch, (t0, x, jnp.array(True)), _MOST_STRETCHES)
        return x1, fail_if(~resolved | (t < t1), Status.NOT_RUN)

    return flow


def _attempt(
    plant: AbstractPlant, disturbance: AbstractSignal, responses: Matrix, length: Scalar
) -> Callable[[State, Input, Scalar], tuple[State, Flag]]:
    """The flow over a stretch without jumps, and whether it met `Adaptive`'s tolerance."""
    part, adaptive = plant.linear_part(), Adaptive()
    assert part is not None and part.products is not None
    rows, coupling = part.products
    touched, count = len(rows), NODES * len(rows)
    by_known, by_derivatives = jnp.split(responses, [responses.shape[1] - count], axis=1)
    by_values = matmul(
        by_derivatives, jnp.asarray(np.kron(_TO_DERIVATIVES, np.eye(touched)), float)
    )
    fractions, last_term = jnp.linspace(0, 1, NODES), jnp.asarray(_LAST_TERM, float)

    def flow(x: State, u: Input, t0: Scalar) -> tuple[State, Flag]:
        piece, (on_state, on_disturbance) = formula_at(disturbance, t0), coupling(u)
        linear = matmul(
            by_known, jnp.concatenate([x, part.drive(u), piece.coefficients(plant.nw).ravel()])
        )
        w = jax.vmap(lambda s: jnp.broadcast_to(piece(t0 + s * length), (plant.nw,)))(fractions)

        def through_state(values: Array) -> Matrix:
            return matmul(values.reshape(NODES, touched), on_state.T)

        def sweep(carry: tuple[Matrix, Matrix], _: None) -> tuple[tuple[Matrix, Matrix], None]:
            change = through_state(matmul(by_values[:count], carry[1].ravel()))
            return (carry[0] + change, change), None

        first = through_state(linear[:count]) + matmul(w, on_disturbance.T)
        (products, change), _ = lax.scan(
            sweep, (first, first), length=_SWEEPS, unroll=not waits_are_free()
        )
        x1 = linear[count:] + matmul(by_values[count:], products.ravel())
        error = length * (jnp.abs(matmul(last_term, products)) + jnp.abs(change[-1]))
        size = jnp.abs(x[rows]) + length * jnp.abs(products).max(axis=0)
        return x1, jnp.all(error <= adaptive.atol * size + adaptive.rtol * jnp.abs(x1[rows]))

    return flow
