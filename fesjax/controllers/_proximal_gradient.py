"""The projected gradient step."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import nonnegative
from .._arguments.convert import as_array
from .._arguments.functions import try_on
from .._arguments.parametric import as_function
from .._arguments.paths import absent
from .._arguments.status import Outcome
from .._numerics.types import Count, Input, Numbers, Output, Time
from ..problems._base import Solution
from ..problems._nlp import NLP, has_output_terms, reduced_gradient
from ..problems._sets import AbstractSet
from ..signals._base import at_time
from ._base import AbstractSeeker
from ._frame import Algorithm, as_nlp, first_input
from ._sensitivity import Sensitivity, as_sensitivity, first_memory, nudged, sense
from ._step_limit import as_max_step, limited
from ._step_matrix import check_step_matrix, require_step_matrix, weighted_step


class ProximalGradientState(NamedTuple):
    """The input, and the number of steps taken."""

    u: Input
    samples: Count
    memory: PyTree = None  # the sensitivity's


@final
class ProximalGradient(Algorithm, AbstractSeeker):
    """u ← proj(u - γ (∇ᵤφ + Sᵀ ∇ᵧφ)), with the cost φ's gradient taken at the measured y.

    Args:
        problem: An `NLP` without `outputs` or `penalty`.
        sensitivity: S ≈ ∇ᵤh: a matrix (ny, nu), a function `(u, y) -> matrix`, a
            `ModelSensitivity`, or an `AbstractSensitivity` of your own.
        gamma: The step size γ. A number; a vector (nu,) if the inputs are a `Box`; a positive
            definite matrix (nu, nu) if they are a `Box` or a `Polyhedron`; or a schedule, such as
            optax's, which gets the number of steps taken so far. With a matrix, the projection is
            in the norm of its inverse, so that the loop still rests at the optimum. That is a QP.
        max_step: The most that an input may move per sample: a number, or one per input. In a
            `Box` each input is limited by itself; in any other set the whole step is shortened.
            Fixed points and the spectral radius stay the same. If the set moves, it wins.

    >>> problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), inputs=fes.Box(-10, 10))
    >>> controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.8)
    >>> controller.input(controller.step(controller.init([0.0]), [0.0])).tolist()
    [0.8]
    """

    problem: NLP
    sensitivity: Sensitivity
    gamma: Array | Callable[[Count], Array]
    max_step: Array | None = absent(np.inf)

    def __init__(
        self, problem: NLP, sensitivity: Any, gamma: Any, *, max_step: Numbers = None
    ) -> None:
        if has_output_terms(as_nlp(problem)):
            raise ValueError(
                "ProximalGradient cannot handle outputs or a penalty. "
                "Use JosephyNewton or PrimalDual."
            )
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        convert = as_function if callable(gamma) else as_array
        self.gamma, self.max_step = convert("gamma", gamma), as_max_step(max_step)
        if callable(schedule := self.gamma):
            try_on(lambda k: at_time(schedule, 0.0)(k), jax.ShapeDtypeStruct((), np.int32))
        elif schedule.ndim > 1:
            require_step_matrix(
                schedule.shape, problem.inputs, problem.inputs.size or len(schedule)
            )

    def _check_gains(self) -> Outcome:
        gamma = cast(Array, self.gamma)  # a schedule has no shape, and passes
        return check_step_matrix(gamma) if np.ndim(gamma) == 2 else nonnegative(gamma=gamma)

    def init(self, u0: Input) -> ProximalGradientState:
        u = first_input(self.problem, u0)
        return ProximalGradientState(u, jnp.int32(0), first_memory(self.sensitivity, u))

    def _advance(self, state: ProximalGradientState, y: Output) -> ProximalGradientState:
        u, inputs = state.u, self.problem.inputs
        gamma = jnp.asarray(
            self.gamma(state.samples) if callable(self.gamma) else self.gamma, u.dtype
        )
        memory, S = sense(self.sensitivity, state.memory, u, y)
        gradient = reduced_gradient(self.problem, y, u, S)
        if gamma.ndim > 1:
            moved = weighted_step(gamma, inputs, u, gradient)
        else:
            moved = inputs.project(u - step_sizes(gamma, inputs, len(u)) * gradient)
        moved = nudged(self.sensitivity, memory, inputs.project, moved)
        moved = limited(inputs, u, moved, self.max_step)
        return ProximalGradientState(moved, state.samples + 1, memory)

    def at_rest(self, solution: Solution, t: Time) -> tuple[Self, ProximalGradientState]:
        return self, ProximalGradientState(solution.u, solution.sample)


def step_sizes(gamma: Array, inputs: AbstractSet, nu: int) -> Array:
    if gamma.shape not in ((), (1,), (nu,)):
        raise ValueError(f"gamma must be a number or have shape ({nu},), but has {gamma.shape}.")
    if gamma.size > 1 and not inputs.is_box:
        raise ValueError("gamma must be one number unless the inputs are a Box.")
    return gamma
