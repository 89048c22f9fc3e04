"""The frame around the built-in controllers, so that each of their files is its equations."""

import abc

import jax.numpy as jnp
from jaxtyping import PyTree

from .._arguments.checks import finite
from .._arguments.convert import as_vector
from .._arguments.status import Outcome, first_failure
from .._compile.programs import executable
from .._numerics.types import Input, Output, Time
from ..problems._nlp import NLP
from ..signals._base import at_time
from ._base import AbstractController
from ._step_limit import check_max_step


class Algorithm(AbstractController):
    """A subclass writes `init`, `_check_gains` and `_advance`. Its state has the input as `u`."""

    @abc.abstractmethod
    def _check_gains(self) -> Outcome: ...

    @abc.abstractmethod
    def _advance(self, state: PyTree, y: Output) -> PyTree:
        """The step, compiled, and with each signal in `self` replaced by its present value."""

    def check_values(self) -> Outcome:
        model = finite(sensitivity=getattr(self, "sensitivity", None))
        reach = check_max_step(getattr(self, "max_step", None))
        return first_failure(self._check_gains(), model, reach)

    def step(self, state: PyTree, y: Output, t: Time = 0.0) -> PyTree:
        return _step(self, state, as_vector("y", y), jnp.asarray(t, dtype=float))

    def input(self, state: PyTree) -> Input:
        return state.u


@executable(optimised=True)
def _step(controller: Algorithm, state: PyTree, y: Output, t: Time) -> PyTree:
    return at_time(controller, t)._advance(state, y)


class NearRest(AbstractController):
    """What `at_rest` may give: a simpler step, with the same derivatives at a solution."""

    def init(self, u0: Input) -> PyTree:
        raise TypeError("A step near rest has no start of its own.")

    def input(self, state: PyTree) -> Input:
        return state[0]


def as_nlp(problem: object) -> NLP:
    if not isinstance(problem, NLP):
        raise TypeError(f"problem must be an NLP, but is a {type(problem).__name__}.")
    return problem


def first_input(problem: NLP, u0: Input) -> Input:
    inputs = problem.inputs.at(0.0)
    return inputs.project(as_vector("u0", u0, inputs.size))
