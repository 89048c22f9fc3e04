"""Gradient steps on the inputs, and on the multipliers of the output limits."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arguments.checks import nonnegative
from .._arguments.convert import as_array, as_scalar, as_scalar_or_vector
from .._arguments.paths import absent, derived, derived_again, has_changed
from .._arguments.status import Outcome
from .._compile.signatures import with_fields
from .._numerics.batching import one_by_one
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else, sizes_along
from .._numerics.structure import is_traced
from .._numerics.types import Gain, Input, Matrix, Numbers, Output, Scalar, Time, Vector
from ..problems._base import Solution
from ..problems._nlp import NLP, cost_gradients
from ..signals._base import at_time
from ._base import AbstractController, AbstractSeeker
from ._defaults import Defaults
from ._frame import Algorithm, NearRest, as_nlp, first_input
from ._output_limits import OutputLimits, default_gains, row_scales
from ._proximal_gradient import step_sizes
from ._sensitivity import (
    Sensitivity,
    as_sensitivity,
    first_memory,
    nudged,
    sense,
    sensitivity_model,
)
from ._step_limit import as_max_step, limited


class PrimalDualState(NamedTuple):
    """The input, and the multipliers: those of all upper limits, then those of all lower ones."""

    u: Input
    dual: Vector
    memory: PyTree = None  # the sensitivity's


@final
class PrimalDual(Algorithm, AbstractSeeker):
    """With the output limits as c(y) <= 0, their Jacobian C, and the cost's gradient g in u:

        λ⁺ = max(0, λ + γ_c c(y)),   u⁺ = proj(u - γ (g + Sᵀ Cᵀ λ⁺)).

    It solves no QP, and meets the limits at rest but not on the way. A penalty's multipliers stay
    below its weights. The spectral radius leaves out changes of λ that never move u, as when two
    outputs with the same value rest on the same limit.

    Args:
        problem: An `NLP` whose cost is strongly convex in u. `inputs` may be any set.
        sensitivity, max_step: As in `ProximalGradient`.
        gamma: A number, or for a `Box` one per input. The default is 1 / 2L, where L is the cost's
            largest curvature in u.
        gamma_c: The default is 1 / (2γ ‖C S‖²). The defaults converge on a quadratic problem whose
            plant settles within a period. They are taken in the middle of the input set.
        regularisation: ε, which puts c(y) - ε λ in the place of c(y). It damps λ and keeps it
            finite if the limits cannot be met, but leaves them broken by ε λ at rest.
        scaled: Give each limit the gain γ_c dᵢ², where dᵢ makes its row of C S as long as the
            longest. Then limits in per cent and per unit converge alike, and ‖C S‖ is that of the
            scaled rows. By default this holds as long as `gamma_c` is the default; a sweep or a
            tuning of `gamma_c` needs `scaled=True` to keep it.

    >>> problem = fes.NLP(lambda y, u: ((u - 3) ** 2).sum(), outputs=fes.Box(upper=2.0))
    >>> plant = fes.StaticPlant(lambda u, w: u, nu=1)
    >>> run = fes.simulate(fes.ClosedLoop(plant, fes.PrimalDual(problem, [[1]]), 1.0), 80)
    >>> run.u[-1].round(9).tolist(), run.state.dual[-1].round(9).tolist()
    ([2.0], [2.0, 0.0])
    """

    problem: NLP
    sensitivity: Sensitivity
    gamma: Array
    gamma_c: Scalar
    scaled: bool | None = eqx.field(static=True)
    regularisation: Scalar | None = absent(0.0)
    max_step: Array | None = absent(np.inf)
    _defaults: Defaults = derived("Change gamma or gamma_c.")
    _reaches: Vector | None = derived("They follow from the sensitivity.")

    def __init__(
        self,
        problem: NLP,
        sensitivity: Any,
        gamma: Numbers = None,
        gamma_c: Numbers = None,
        *,
        regularisation: Numbers = None,
        max_step: Numbers = None,
        scaled: bool | None = None,
    ) -> None:
        self.problem, self.sensitivity = as_nlp(problem), as_sensitivity(sensitivity)
        given, self.scaled, self._reaches = (gamma, gamma_c), scaled, None
        scaled = gamma_c is None if scaled is None else scaled
        if gamma is None or gamma_c is None or scaled:
            gamma, gamma_c, reaches = default_gains(problem, self.sensitivity, *given, scaled)
            self._reaches = None if reaches is None else as_array("", reaches)
        self.gamma = as_scalar_or_vector("gamma", gamma)
        self.gamma_c = as_scalar("gamma_c", gamma_c)
        self.regularisation = (
            None if regularisation is None else as_scalar("regularisation", regularisation)
        )
        self.max_step, self._defaults = as_max_step(max_step), Defaults.of(self, *given)

    def _check_gains(self) -> Outcome:
        return nonnegative(
            gamma=self.gamma, gamma_c=self.gamma_c, regularisation=self.regularisation
        )

    @property
    def rests_at_solutions(self) -> bool:
        return self.regularisation is None

    def init(self, u0: Input) -> PrimalDualState:
        problem, u = self.problem.at(0.0), first_input(self.problem, u0)
        limits = OutputLimits.of(problem, sensitivity_model(self.sensitivity).count_outputs(len(u)))
        return PrimalDualState(u, jnp.zeros(2 * len(limits.cap)), first_memory(self.sensitivity, u))

    def _advance(self, state: PrimalDualState, y: Output) -> PrimalDualState:
        u, dual, memory = state
        memory, S = sense(self.sensitivity, memory, u, y)
        limits, dual = OutputLimits.of(self.problem, len(y)), dual.reshape(2, -1)
        values, bounds = limits.values(y), jnp.stack([limits.upper, -limits.lower])
        # An equality has one multiplier of either sign, since two would drift together.
        equal = limits.lower == limits.upper
        counts = jnp.isfinite(bounds) & ~(equal & np.array([[False], [True]]))
        excess = jnp.stack([values, -values]) - jnp.where(counts, bounds, 0.0)
        if self.regularisation is not None:
            excess -= self.regularisation * dual
        raised = dual + _row_gains(self, limits, S) * excess
        floor = jnp.where(equal, -limits.cap, 0.0)
        raised = jnp.where(raised <= floor, floor, raised)
        dual = jnp.where(counts, jnp.where(raised > limits.cap, limits.cap, raised), 0.0)
        target = self.problem.inputs.project(
            _pushed(self, u, y, S, limits.force(dual[0] - dual[1], y))
        )
        target = nudged(self.sensitivity, memory, self.problem.inputs.project, target)
        moved = limited(self.problem.inputs, u, target, self.max_step)
        return PrimalDualState(moved, dual.ravel(), memory)

    def at_rest(
        self, solution: Solution, t: Time
    ) -> tuple[AbstractController, tuple[Input, Input]]:
        now, u, y = at_time(self, t), solution.u, solution.y
        S, limits = sense(now.sensitivity, None, u, y)[1], OutputLimits.of(now.problem, len(y))
        by_output, by_input = cost_gradients(now.problem, y, u)
        force = solution.dual - by_output
        turning = value_and_jacobian(now.problem.inputs.project, _pushed(now, u, y, S, force))[1]
        slopes = jnp.abs(by_input) + matvec(jnp.abs(S.T), jnp.abs(by_output) + jnp.abs(force))
        touched = limits.touched(
            y, jnp.abs(y) + matvec(jnp.abs(S), jnp.abs(u) + now.gamma * slopes)
        )
        pushes = matmul(turning, (touched[:, None] * limits.values(S)).T)
        nearby = now, y, force, pushes * _row_gains(now, limits, S), _onto_range(pushes)
        return _PrimalDualAtRest(*nearby), (u, jnp.zeros_like(u))


def _pushed(now: PrimalDual, u: Input, y: Output, S: Gain, force: Output) -> Input:
    gamma = step_sizes(now.gamma, now.problem.inputs, len(u))
    by_output, by_input = cost_gradients(now.problem, y, u)
    return u - gamma * (by_input + matvec(S.T, by_output + force))


def _row_gains(now: PrimalDual, limits: OutputLimits, S: Gain) -> Array:
    if now._reaches is None:
        return now.gamma_c
    rows = None if sensitivity_model(now.sensitivity).is_constant else limits.values(S)
    return now.gamma_c * row_scales(now._reaches, rows, now.gamma if now.gamma.ndim else None) ** 2


@derived_again.register
def _with_default_gains(controller: PrimalDual, before: PrimalDual) -> PrimalDual:
    if controller.scaled is None and controller.gamma_c is not before.gamma_c:
        own = controller._defaults._replace(gamma_c=None)
        controller = with_fields(controller, _reaches=None, _defaults=own)
    model, scaled = (controller.problem, controller.sensitivity), controller._reaches is not None
    in_use = [is_traced(flag) or flag for flag in controller._defaults.in_use(controller)]
    moved = has_changed(model, (before.problem, before.sensitivity))
    if moved and in_use[0]:
        gamma = as_scalar("gamma", default_gains(*model, None, 0.0).gamma)
        controller = controller._defaults.followed(
            controller, controller._defaults._replace(gamma=gamma)
        )
    if (moved or controller.gamma is not before.gamma) and (in_use[1] or scaled):
        _, gamma_c, reaches = default_gains(*model, controller.gamma, None, scaled)
        defaults = controller._defaults._replace(gamma_c=as_scalar("gamma_c", gamma_c))
        controller = controller._defaults.followed(controller, defaults)
        controller = with_fields(controller, _reaches=as_array("", reaches) if scaled else None)
    return controller


class _PrimalDualAtRest(NearRest):
    """The same derivatives, with the push of the multipliers on u as the state in their place.

    Its size does not grow with the number of limits.
    """

    now: PrimalDual
    y: Output
    force: Output
    pushes: Float[Array, "nu rows"]  # on u, of each multiplier that is free to move, times its gain
    reachable: Matrix  # the projector onto what they can do

    def step(self, state: tuple[Input, Input], y: Output, t: Time = 0.0) -> tuple[Input, Input]:
        now, (u, push) = self.now, state
        excess = OutputLimits.of(now.problem, len(y)).values(y - self.y)
        push = matvec(self.reachable, push) + matvec(self.pushes, excess)
        S = sense(now.sensitivity, None, u, y)[1]
        return now.problem.inputs.project(
            _pushed(now, u, y, S, self.force)
        ) - now.gamma * push, push


def _onto_range(columns: Matrix) -> Matrix:
    """A projector onto their span, with its first derivative. Units do not decide the rank."""
    units = sizes_along(columns / sizes_along(columns, 0), 1)
    scaled = columns / units / sizes_along(columns / units, 0)
    gram = matmul(scaled, scaled.T)
    values, vectors = one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(gram)
    kept = values > by_precision(1e-14, 1e-6) * values.max()
    projector, inverse = (
        matmul(vectors * weights, vectors.T) for weights in (kept, kept / or_else(values, 1.0))
    )
    turn = matmul(jnp.eye(len(gram)) - projector, matmul(gram - lax.stop_gradient(gram), inverse))
    return units * (projector + turn + turn.T) / units.T
