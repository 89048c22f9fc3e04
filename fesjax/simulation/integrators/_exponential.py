"""The exact flow of a linear plant."""

from collections.abc import Callable
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._arguments.status import Outcome, Status, fail_if
from ..._numerics.expm import expm
from ..._numerics.linalg import affine, matmul, matvec
from ..._numerics.loops import while_loop
from ..._numerics.types import Input, Matrix, Scalar, State, Vector
from ...plants._base import AbstractPlant, LinearPart
from ...signals._base import AbstractSignal, formula_at
from ...signals._piece import Piece
from ._base import AbstractAccurateIntegrator, AbstractIntegrator, Flow, SwitchedFlow, jump_limit
from ._collocation import Collocation
from ._explicit import Adaptive
from ._quadrature import response_by_quadrature

_FEW_CHANNELS = 16


@final
class Exponential(AbstractAccurateIntegrator):
    """x ← exp(Aτ) x + Γ u + (the response to w), the default for linear plants, stiff or not.

    Between their jumps, the built-in signals solve linear ODEs, so the response to them is exact
    too, and each jump within a period costs one more exponential. Any other function of time is
    interpolated by polynomials, on intervals that are halved until it fits to about 1e-10.

    For a `BilinearPlant` it treats the products as further inputs of the linear part, and solves
    for them by collocation. A period is cut at the jumps of w, and one that is not resolved to
    `Adaptive`'s tolerance is handed to it. This is the default where the products touch few states.

    >>> isinstance(fes.scenarios.siso().integrator, fes.integrators.Exponential)
    True
    """

    def without_rare_paths(self, plant: AbstractPlant) -> AbstractIntegrator | None:
        part = plant.linear_part()
        return Collocation(fallback=False) if part and part.products else None

    def check_plant(self, plant: AbstractPlant) -> None:
        if plant.linear_part() is None:
            raise ValueError("integrator=Exponential() needs a linear or a bilinear plant.")

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        part = plant.linear_part()
        assert part is not None
        if part.products:
            return Collocation(fallback=True).flow(plant, disturbance, period)
        exact = disturbance.has_formula
        piece = formula_at(disturbance, jnp.zeros(())) if exact else Piece(0.0, jnp.zeros(()))
        free, held, forced = discretise(part.A, part.B, part.Bw, piece, period)
        if exact:
            response = _exact_response(part, plant.nw, disturbance, forced)
        else:
            response = response_by_quadrature(part, plant.nw, disturbance, period)

        def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            disturbed, status = response(t0, t1)
            x1 = affine(disturbed, (free, part.by_block(x)), (held, part.drive(u)))
            return x1.ravel(), status

        return flow

    def switched_flow(
        self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar, switches: Vector
    ) -> SwitchedFlow:
        part = plant.linear_part()
        assert part is not None
        if part.products:
            return Adaptive(stiff=False).switched_flow(plant, disturbance, period, switches)
        unswitched, nothing = self.flow(plant, disturbance, period), Piece(0.0, jnp.zeros(()))
        responses = jax.vmap(lambda h: discretise(part.A, part.B, part.Bw[..., :0], nothing, h)[1])(
            period - switches
        )

        def flow(x: State, inputs: Matrix, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            x1, status = unswitched(x, inputs[0], t0, t1)
            changes = jnp.diff(jax.vmap(part.drive)(inputs), axis=0)
            return x1 + jax.vmap(matvec)(responses, changes).sum(axis=0).ravel(), status

        return flow


def _exact_response(
    part: LinearPart, nw: int, disturbance: AbstractSignal, forced: Array
) -> Callable[[Scalar, Scalar], tuple[Array, Outcome]]:
    """The response from rest. It is apart from x and u, so a batch of gains computes it once."""

    def weights(piece: Piece) -> Array:
        return part.by_block(piece.coefficients(nw).ravel())

    def response(t0: Scalar, t1: Scalar) -> tuple[Array, Outcome]:
        smooth = matvec(forced, weights(formula_at(disturbance, t0)))
        if disturbance.jump_count == 0:
            return smooth, Status.OK

        def add_jump(carry: tuple) -> tuple:
            previous, jump, state = carry
            jump = jnp.where(jump < t1, jump, t1)
            after = formula_at(disturbance, jump)
            change = weights(after) - weights(formula_at(disturbance, previous).moved_to(jump))
            *_, remaining = discretise(part.A, part.B[..., :0], part.Bw, after, t1 - jump)
            return jump, disturbance.next_jump(jump), state + matvec(remaining, change)

        start = t0, disturbance.next_jump(t0), smooth
        _, jump, state = while_loop(lambda c: c[1] < t1, add_jump, start, jump_limit(disturbance))
        return jnp.where(jump < t1, jnp.nan, state), fail_if(jump < t1, Status.MAX_STEPS)

    return response


def is_wide(inlets: Array) -> bool:
    """Whether it pays to take B u in the place of u, since an exponential is cubic in its size."""
    return inlets.shape[-1] > max(inlets.shape[-2], _FEW_CHANNELS)


def narrowed(inlets: Array) -> Array:
    """The identity in the place of a matrix that `is_wide`."""
    n = inlets.shape[-2]
    return jnp.broadcast_to(jnp.eye(n), (*inlets.shape[:-1], n)) if is_wide(inlets) else inlets


def joint_matrix(A: Array, B: Array, Bw: Array, piece: Piece) -> Array:
    """Of the linear ODE of x, the held input, and the terms of each channel of w together.

    If B or Bw `is_wide`, the channels are those of B u or Bw w.
    """
    B, Bw = narrowed(B), narrowed(Bw)
    generator, start = piece.generator()
    n, nu, nw = A.shape[-1], B.shape[-1], Bw.shape[-1]
    shaped = (Bw[..., None] * start).reshape(*Bw.shape[:-1], nw * len(start))
    inlets = jnp.concatenate([B, shaped], axis=-1)
    size = n + inlets.shape[-1]
    joint = jnp.zeros((*A.shape[:-2], size, size)).at[..., :n, :n].set(A)
    joint = joint.at[..., :n, n:].set(inlets)
    return joint.at[..., n + nu :, n + nu :].add(jnp.kron(jnp.eye(nw), generator))


def joint_state(part: LinearPart, x: State, u: Input, piece: Piece, nw: int) -> Array:
    drive, terms = part.drive(u), part.by_block(piece.coefficients(nw).ravel())
    if is_wide(part.B):
        drive = matvec(part.B, drive)
    if is_wide(part.Bw):
        by_channel = terms.reshape(*part.Bw.shape[:-2], part.Bw.shape[-1], -1)
        terms = part.by_block(matmul(part.Bw, by_channel).ravel())
    return jnp.concatenate([part.by_block(x), drive, terms], axis=-1)


def discretise(
    A: Array, B: Array, Bw: Array, piece: Piece, h: Scalar
) -> tuple[Array, Array, Array]:
    """exp(Ah), and the responses after `h` to each held input and to each term of each channel."""
    n = A.shape[-1]
    nu = n if is_wide(B) else B.shape[-1]
    top = expm(joint_matrix(A, B, Bw, piece) * h)[..., :n, :]
    free, held, forced = top[..., :n], top[..., n : n + nu], top[..., n + nu :]
    if is_wide(B):
        held = matmul(held, B)
    if is_wide(Bw):
        by_term = forced.reshape(*A.shape, -1).swapaxes(-1, -2)  # state, term, channel
        mixed = matmul(by_term.reshape(*A.shape[:-2], -1, n), Bw)
        forced = mixed.reshape(*by_term.shape[:-1], -1).swapaxes(-1, -2).reshape(*A.shape[:-1], -1)
    return free, held, forced
