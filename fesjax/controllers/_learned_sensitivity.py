"""A sensitivity that is estimated in the loop, from the changes of u and y."""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._arguments.checks import at_most_one, finite, nonnegative, positive
from .._arguments.convert import as_scalar, as_scalar_or_vector, as_seed
from .._arguments.status import Outcome, first_failure
from .._compile.signatures import with_fields
from .._numerics.linalg import all_finite, clip, matvec, total
from .._numerics.loops import select
from .._numerics.scaling import or_else
from .._numerics.types import Count, Gain, Input, Matrix, Numbers, Output, Scalar
from ._dither import Dithering
from ._sensitivity import (
    AbstractSensitivity,
    Sensitivity,
    as_sensitivity,
    first_memory,
    prepared,
    sense,
    sensitivity_model,
)
from ._step_limit import per_input

_LEAST_EXCITATION = 0.1  # of a dither; smaller moves are mostly the echo of noise


class LearnedState(NamedTuple):
    """`estimate` is the present S. The rest is what the next update needs."""

    estimate: Gain
    modelled: Gain | None  # `initial`'s part of it, unless that is constant
    covariance: Matrix  # P, with each input in units of its `scale`
    scale: Input
    surprise: Output  # the usual size of Δy - S Δu
    u: Input
    y: Output
    offset: Input  # the present dither
    nudge: Input
    samples: Count
    inner: PyTree


@final
class LearnedSensitivity(AbstractSensitivity, Dithering):
    """A recursive least-squares estimate of S, after Picallo, Ortmann, Bolognani and Dörfler:

        k = P Δu / (1 + Δuᵀ P Δu),   S⁺ = S + (Δy - S Δu) kᵀ,   P⁺ = P - k Δuᵀ P + f² (I - P / P₀).

    Here Δu is in units of the dither, so the defaults suit any units. P never exceeds P₀, and a
    sample that barely moves u is passed over. A surprise in Δy, as from a jump of the disturbance,
    counts only as far as recent ones make it plausible. The plant should settle within a period.

    The controller adds the dither to its steps, within the input set and `max_step`. The estimate
    is `state.memory.estimate`. The spectral radius is that of the loop without dither, with S held
    at the value that it learns: the plant's own at the optimum.

    Args:
        initial: Any other sensitivity. A matrix is the first estimate. To a model or a function,
            a learned correction is added.
        dither: The largest random offset of each input, in its units: a number, or one per input.
            With 0, it learns from the controller's own moves.
        forgetting: f, from 0 to 1. The estimate remembers about 1 / f samples. With 0 it is the
            least-squares fit to all of them.
        trust: 1 / P₀: how many samples `initial` is worth.

    >>> plant = fes.StaticPlant(lambda u, w: -3 * u, nu=1)
    >>> learned = fes.LearnedSensitivity([[1.0]], dither=0.01)  # even its sign is wrong
    >>> controller = fes.ProximalGradient(fes.NLP(lambda y, u: ((y - 6) ** 2).sum()), learned, 0.02)
    >>> run = fes.simulate(fes.ClosedLoop(plant, controller, 1.0), 300)
    >>> round(float(run.state.memory.estimate[-1, 0, 0]), 3), round(float(run.y[-1, 0]))
    (-3.0, 6)
    """

    initial: Sensitivity
    dither: Array
    seed: Count
    forgetting: Scalar
    trust: Scalar

    def __init__(
        self,
        initial: Any,
        dither: Numbers,
        seed: Numbers = 0,
        *,
        forgetting: Numbers = 0.1,
        trust: Numbers = 0.1,
    ) -> None:
        self.initial = as_sensitivity(initial)
        self.dither = as_scalar_or_vector("dither", dither)
        self.seed = as_seed(seed)
        self.forgetting, self.trust = as_scalar("forgetting", forgetting), as_scalar("trust", trust)

    def check_values(self) -> Outcome:
        return first_failure(
            finite(initial=self.initial),
            nonnegative(dither=self.dither, forgetting=self.forgetting),
            at_most_one(forgetting=self.forgetting),
            positive(trust=self.trust),
        )

    def init(self, u0: Input) -> LearnedState:
        nu, ny, zero = len(u0), self.count_outputs(len(u0)), jnp.zeros_like(u0)
        S, y, scale = jnp.zeros((ny, nu)), jnp.zeros(ny), per_input(self.dither, nu, "dither")
        constant = sensitivity_model(self.initial).is_constant
        first, modelled = (sense(self.initial, None, u0, y)[1], None) if constant else (S, S)
        inner = first_memory(self.initial, u0)
        learned = first, modelled, jnp.eye(nu) / self.trust, scale, y
        return LearnedState(*learned, u0, y, zero, zero, jnp.int32(0), inner)

    def step(self, state: LearnedState, u: Input, y: Output) -> tuple[LearnedState, Gain]:
        inner, modelled, between, estimate = state.inner, None, state.estimate, state.estimate
        if state.modelled is not None:
            inner, modelled = sense(self.initial, inner, u, y)
            # The mean of both ends makes a model's own curvature no surprise.
            change = modelled - state.modelled
            between, estimate = estimate + change / 2, estimate + change
        dither, moved = per_input(self.dither, len(u), "dither"), u - state.u
        scale = jnp.where(dither > 0, dither, jnp.maximum(state.scale, jnp.abs(moved)))
        units = or_else(scale, 1.0)
        error, move = y - state.y - matvec(between, moved), moved / units
        useful = (state.samples > 0) & jnp.any(
            jnp.abs(move) > _LEAST_EXCITATION * (self.forgetting > 0)
        )
        useful &= all_finite(error)
        plausible = or_else(3 * state.surprise + matvec(jnp.abs(between), jnp.abs(moved)), jnp.inf)
        error = jnp.where(self.forgetting > 0, clip(error, -plausible, plausible), error)
        error, move = select(useful, (error, move), (0.0, 0.0))

        spread = matvec(state.covariance, move)
        weight = 1 / (1 + total(move * spread))
        estimate += error[:, None] * (weight * spread / units)
        covariance = state.covariance - weight * (spread[:, None] * spread)
        share = jnp.minimum(self.forgetting**2 * self.trust, 1.0)
        covariance += share * (jnp.eye(len(u)) / self.trust - covariance)
        surprise = jnp.where(useful, 0.8 * state.surprise + 0.2 * jnp.abs(error), state.surprise)

        # Drawn in float32, so that both precisions see the same dither.
        draw = jax.random.uniform(self.key(state.samples), u.shape, jnp.float32, -1, 1)
        offset = dither * draw.astype(u.dtype)
        learned = estimate, modelled, covariance, scale, surprise
        # Each step takes the last offset back, or a slow controller would wander off.
        return LearnedState(
            *learned, u, y, offset, offset - state.offset, state.samples + 1, inner
        ), estimate

    def nudge(self, state: LearnedState) -> Input:
        return state.nudge

    def prior(self) -> Sensitivity:
        return self.initial

    def prepared(self) -> AbstractSensitivity:
        return with_fields(self, initial=prepared(self.initial))

    def is_memoryless(self, nu: int) -> bool:
        return False

    def count_inputs(self) -> int | None:
        return sensitivity_model(self.initial).count_inputs()

    def count_outputs(self, nu: int) -> int:
        return sensitivity_model(self.initial).count_outputs(nu)

    def check_sizes(self, nu: int, ny: int) -> None:
        sensitivity_model(self.initial).check_sizes(nu, ny)
        jax.eval_shape(lambda: per_input(self.dither, nu, "dither"))

    def steady_output(self, u: Input) -> Output:
        return sensitivity_model(self.initial).steady_output(u)
