"""The controller protocol."""

import abc
from typing import Any

import equinox as eqx

from .._arguments.checks import Checked
from .._arguments.status import Outcome, Status
from .._numerics.types import Input, Output, Time, Vector
from ..problems._base import AbstractProblem
from ._sensitivity import check_sensitivity


class AbstractController(Checked):
    """A pure map from a state and a measurement to the next state, and from a state to an input.

    It needs no simulator: call `init` once, then `step` and `input` at every sample. The state is
    any pytree of arrays. Keep counters and switches in it as integers or booleans, because its
    floating-point entries are what `spectral_radius` linearises. If the controller has an
    attribute `problem`, that defines its equilibrium, its cost and its constraints.

    >>> class Integral(fes.AbstractController):
    ...     gain: jax.Array
    ...     def init(self, u0): return u0
    ...     def step(self, state, y, t=0.0): return state - self.gain * (y - 1)
    ...     def input(self, state): return state
    >>> controller = Integral(jnp.array(0.5))
    >>> controller.input(controller.step(controller.init(jnp.zeros(1)), jnp.zeros(1))).tolist()
    [0.5]
    """

    @abc.abstractmethod
    def init(self, u0: Input) -> Any:
        """The state in which the input is `u0`, shape (nu,), or the nearest feasible one."""

    @abc.abstractmethod
    def step(self, state: Any, y: Output, t: Time = 0.0) -> Any:
        """The state after measuring `y`, shape (ny,), at time `t`."""

    @abc.abstractmethod
    def input(self, state: Any) -> Input:
        """The input to hold until the next sample, shape (nu,)."""

    def status(self, state: Any) -> Outcome:
        """The `Status` of the step that led to `state`."""
        return Status.OK


class AbstractSeeker(AbstractController):
    """A controller whose fixed points are the solutions of `problem` under `sensitivity`."""

    problem: eqx.AbstractVar[AbstractProblem]
    sensitivity: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _resting_at(self, u: Input, y: Output, dual: Vector, z: Vector) -> Any:
        """The state that corresponds to a solution."""

    def check_sizes(self, nu: int, ny: int) -> None:
        check_sensitivity(self.sensitivity, nu, ny)


def problem_of(controller: AbstractController) -> AbstractProblem | None:
    problem = getattr(controller, "problem", None)
    return problem if isinstance(problem, AbstractProblem) else None
