"""The projected gradient step."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp

from .._arguments.checks import finite, nonnegative
from .._arguments.convert import as_scalar_or_vector, as_vector
from .._arguments.parametric import as_function
from .._arguments.status import Outcome, first_failure
from .._numerics.types import Count, Input, Output, Time, Vector
from ..problems._nlp import NLP, has_output_terms, reduced_gradient
from ..signals._base import at_time
from ._base import AbstractSeeker
from ._sensitivity import as_sensitivity, evaluate


class ProximalGradientState(NamedTuple):
    u: Input
    samples: Count


@final
class ProximalGradient(AbstractSeeker):
    """u ← proj(u - γ (∇ᵤφ + Sᵀ ∇ᵧφ)), with the cost φ's gradient taken at the measured y.

    Args:
        problem: An `NLP` without `outputs` or `penalty`.
        sensitivity: S ≈ ∇ᵤh: a matrix (ny, nu), a function `(u, y) -> matrix`, or a
            `ModelSensitivity`.
        gamma: The step size γ. A number; a vector (nu,) if the inputs are a `Box`; or a schedule,
            such as optax's, which gets the number of steps taken so far.

    >>> problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), inputs=fes.Box(-10, 10))
    >>> controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.8)
    >>> controller.input(controller.step(controller.init([0.0]), [0.0])).tolist()
    [0.8]
    """

    problem: NLP
    sensitivity: Any
    gamma: Any

    def __init__(self, problem: NLP, sensitivity: Any, gamma: Any) -> None:
        if not isinstance(problem, NLP):
            raise TypeError(f"problem must be an NLP, but is a {type(problem).__name__}.")
        if has_output_terms(problem):
            raise ValueError(
                "ProximalGradient cannot handle outputs or a penalty. Use JosephyNewton."
            )
        self.problem = problem
        self.sensitivity = as_sensitivity(sensitivity)
        convert = as_function if callable(gamma) else as_scalar_or_vector
        self.gamma = convert("gamma", gamma)

    def check_values(self) -> Outcome:
        return first_failure(nonnegative(gamma=self.gamma), finite(sensitivity=self.sensitivity))

    def init(self, u0: Input) -> ProximalGradientState:
        inputs = self.problem.inputs.at(0.0)
        return ProximalGradientState(inputs.project(as_vector("u0", u0, inputs.size)), jnp.int32(0))

    def step(self, state: ProximalGradientState, y: Output, t: Time = 0.0) -> ProximalGradientState:
        return _step(self, state, as_vector("y", y), jnp.asarray(t, dtype=float))

    def input(self, state: ProximalGradientState) -> Input:
        return state.u

    def _resting_at(self, u: Input, y: Output, dual: Vector, z: Vector) -> ProximalGradientState:
        return ProximalGradientState(u, jnp.int32(0))


@eqx.filter_jit
def _step(
    controller: ProximalGradient, state: ProximalGradientState, y: Output, t: Time
) -> ProximalGradientState:
    now = at_time(controller, t)
    u, inputs = state.u, now.problem.inputs
    gamma = jnp.asarray(now.gamma(state.samples) if callable(now.gamma) else now.gamma, u.dtype)
    if gamma.shape not in ((), (1,), u.shape):
        raise ValueError(f"gamma must be a number or have shape {u.shape}, but has {gamma.shape}.")
    if gamma.size > 1 and not inputs.is_box:
        raise ValueError("gamma must be one number unless the inputs are a Box.")
    gradient = reduced_gradient(now.problem, y, u, evaluate(now.sensitivity, u, y))
    return ProximalGradientState(inputs.project(u - gamma * gradient), state.samples + 1)
