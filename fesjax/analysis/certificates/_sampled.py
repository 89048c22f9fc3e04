"""The exact sampled system from a step's result to the next gradient, for a family of plants."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.expm import expm, power
from ..._numerics.scaling import or_else
from ..._numerics.structure import is_traced, namespace
from ..._numerics.types import Matrix, Scalar, Vector
from ...simulation._delay import whole_periods
from ...simulation._multiples import MOST_TICKS, is_multiple, ticks_in
from ._algebra import as_constants, iterated, product
from ._parts import LinearModel, ProjectedStep
from ._reading import Assumptions, Unprovable

DOUBLINGS = 24  # which see 2²⁴ samples ahead
_MOST_STATES, _MOST_UNCERTAIN_GAINS = 400, 10


class SampledLoop(NamedTuple):
    """ξ⁺ = A ξ + B v, where the step turns the gradient F ξ + Sᵀq into v, and ‖q‖ <= ‖Y ξ‖.

    ξ holds the states, the input and the past inputs. F and Y differ between the vertices of a
    family of plants. S and Y have no rows if the cost is quadratic.
    """

    A: Matrix
    B: Matrix
    W: Matrix
    S: Float[Array, "nq nu"]
    F: Float[Array, "vertices nu n"]
    Y: Float[Array, "vertices nq n"]


class Copies(NamedTuple):
    """Plants side by side under the same inputs. Each may have one copy per input."""

    A: Matrix
    B: Matrix
    outputs: Float[Array, "plants copies ny n"]

    def under(self, step: ProjectedStep, gain_error: np.ndarray) -> SampledLoop:
        """With a vertex for each plant and each corner of the errors (ny, nu) in its gains."""
        xp, (_, copies, ny, n) = namespace(self, step), self.outputs.shape
        factors = _corners(gain_error)[:, :copies, :, None]
        Y = (factors * self.outputs[:, None]).sum(axis=2).reshape(-1, ny, n)
        F = product(step.F_u, self.B.T) + xp.einsum("ij,vjn->vin", step.F_y, Y)
        rows, weight = slice(None if step.spread else 0), step.spread**0.5
        return SampledLoop(self.A, self.B, step.W, weight * step.S[rows], F, weight * Y[:, rows])


def _corners(errors: np.ndarray) -> np.ndarray:
    """The factors on the gains, of shape (corners, nu, ny)."""
    if (count := int(np.count_nonzero(errors))) > _MOST_UNCERTAIN_GAINS:
        raise Unprovable(f"{count} gains are uncertain, above the limit of {_MOST_UNCERTAIN_GAINS}")
    signs = np.zeros((2**count, *errors.shape))
    signs[:, errors != 0] = list(itertools.product((-1, 1), repeat=count))
    return (1 + signs * errors).swapaxes(1, 2)


def side_by_side(
    models: Sequence[LinearModel],
    tau: Scalar,
    nu: int,
    history: int,
    per_input: bool,
    assumed: Assumptions,
) -> Copies:
    """`history` past inputs are kept if the dead times are traced, and else as many as needed."""
    xp = namespace(models, tau)
    periods = xp.concatenate([xp.ceil(model.delays / tau) for model in models]).max()
    copies = nu if per_input else 1
    states = copies * sum(len(model.A) for model in models)
    # In a batch, only the members that need more past inputs than fit go without a proof.
    fitting = max((_MOST_STATES - states) // nu - 1, 0)
    history = min(history, fitting) if is_traced(periods) else int(periods)
    assumed.require(periods <= history, "a dead time is too long")
    held = nu * (history + 1)
    if (n := states + held) > _MOST_STATES:
        raise Unprovable(f"the proof would need {n:,} states, above its limit of {_MOST_STATES}")
    rows, outputs, first = [], [], 0
    for model in models:
        if model.dt is not None:
            fits = is_multiple(xp.append(tau, model.delays), model.dt).all()
            fits &= ticks_in(tau, model.dt) <= MOST_TICKS
            assumed.require(fits, "tau or a dead time does not fit the dt of one of the plants")
        transition, driven, passed = _over_one_period(model, tau, nu, held)
        for copy in range(copies):
            own = np.arange(held) % copies == copy
            rows.append(
                xp.hstack(
                    [product(transition, np.eye(len(transition), states, first)), driven * own]
                )
            )
            outputs.append(
                product(model.C, rows[-1]) + product(passed * own, np.eye(held, n, states))
            )
            first += len(transition)
    shift = np.hstack([np.zeros((held, states)), np.eye(held, k=-nu)])
    Y = xp.stack(outputs).reshape(len(models), copies, -1, n)
    return Copies(xp.vstack([*rows, shift]), cast(Matrix, np.eye(n, nu, -states)), Y)


def _over_one_period(
    model: LinearModel, tau: Scalar, nu: int, held: int
) -> tuple[Matrix, Matrix, Matrix]:
    """What x and the held inputs add to the next x, and what those inputs pass straight to y."""
    xp, (nx, channels) = namespace(model, tau), model.B.shape
    lags = whole_periods(model.delays, tau)
    new, old = (
        1.0 * (((lags + back) * nu + model.sources)[:, None] == np.arange(held)) for back in (0, 1)
    )
    # A channel carries its new value for the last part of the period, and the old one before.
    late = xp.minimum((lags + 1) * tau - model.delays, tau) if held > nu else np.zeros(0)
    rates = xp.vstack([xp.hstack([model.A, model.B]), np.zeros((channels, nx + channels))])
    flows = as_constants(_flows(rates, xp.append(tau, late), model.dt))[:, :nx]
    whole = flows[0, :, nx:]
    by_new = flows[1:, :, nx:].diagonal(0, 0, 2) if held > nu else whole
    driven = product(by_new, new) + product(whole - by_new, old)
    return flows[0, :, :nx], driven, product(model.D, new)


def _flows(rates: Matrix, times: Vector, dt: Scalar | None) -> Float[Array, "times n n"]:
    if dt is None:
        return expm(times[:, None, None] * rates)
    ticks = namespace(times, dt).round(times / dt).astype(np.int32)
    return jax.vmap(power, (None, 0))(np.eye(len(rates)) + dt * rates, ticks)


def in_units(loop: SampledLoop, xi: Vector, u: Vector) -> SampledLoop:
    """The given ξ and u are these times the new ones."""
    A, B, W, S, F, Y = loop
    return SampledLoop(
        A * xi / xi[:, None], B, W * u * u[:, None], S * u, F * xi * u[:, None], Y * xi
    )


def own_units(loop: SampledLoop) -> tuple[Vector, Vector]:
    """Those of ξ and u in which W and the controllability Gramian have unit diagonals.

    They follow from the loop alone, so that its proof does. A state that no input reaches is
    scaled by how much it is felt.
    """
    xp = namespace(loop)

    def doubled(carry: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
        A, reached, felt = carry
        return product(A, A), reached + product(A, reached, A.T), felt + product(A.T, felt, A)

    u = xp.diag(loop.W) ** -0.5
    moved = loop.B * u
    seen = xp.concatenate([loop.F * u[:, None], loop.Y], axis=1).reshape(-1, len(moved))
    start = loop.A, product(moved, moved.T), product(seen.T, seen)
    reached, felt = map(xp.diag, iterated(doubled, start, DOUBLINGS)[1:])
    return xp.sqrt(or_else(reached, or_else((reached * felt).max() / felt, 1.0))), u
