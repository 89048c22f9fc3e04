"""What a metric is, and what it sees."""

import abc
from collections.abc import Callable

import jax
from jaxtyping import Array, PyTree

from ..._compile.watching import Part
from ..._numerics.types import Count, StatusCode
from ...controllers._base import problem_within
from ...plants._term import layout_of
from ...problems._base import AbstractProblem
from ...simulation._loop import ClosedLoop
from ...simulation._period import Signals
from .._finder import Equilibrium


class Sample:
    """The loop at one sampling instant.

    Attributes:
        k, steps: The sample's number, from 0, and the number of the last one.
        t, x, y, u, w, state: One row of a `Trajectory`.
        flat_x: x as a vector, also if the plant's state is a tree.
        loop: The loop that is being run.
        is_long: Whether the run has so many steps that a plain sum over them would lose digits.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        k: Count,
        steps: Count,
        signals: Signals,
        state: PyTree,
        reference: Callable[[], Equilibrium],
        is_long: bool = False,
    ) -> None:
        self.loop, self.k, self.steps, self.state = loop, k, steps, state
        self.t, self.flat_x, self.y, self.u, self.w = signals
        self._reference, self.is_long = reference, is_long

    @property
    def x(self) -> PyTree:
        """The plant's state, as a vector or as the tree of a diffrax term."""
        layout = layout_of(self.loop.plant)
        return layout.tree(self.flat_x) if layout else self.flat_x

    @property
    def reference(self) -> Equilibrium:
        """The equilibrium at this instant. It is solved for only if a metric asks for it."""
        return self._reference()

    @property
    def problem(self) -> AbstractProblem:
        """The problem of the controller, or of the one that it wraps, at this instant."""
        problem = problem_within(self.loop.controller)
        if problem is None:
            kind = type(self.loop.controller).__name__
            raise ValueError(f"This metric needs the controller's problem, but {kind} has none.")
        return problem.at(self.t)


def signals_of(sample: Sample) -> Signals:
    return Signals(sample.t, sample.flat_x, sample.y, sample.u, sample.w)


def _sample_parts(sample: Sample) -> tuple[tuple, bool]:
    return (
        sample.loop,
        sample.k,
        sample.steps,
        signals_of(sample),
        sample.state,
        sample._reference,
    ), sample.is_long


# As a pytree it has a signature, on which a user's metric can be traced again.
jax.tree_util.register_pytree_node(
    Sample,
    _sample_parts,
    lambda is_long, parts: Sample(*parts, is_long=is_long),  # type: ignore[misc]
)


class AbstractMetric(Part):
    """A fold over the samples of a run. For most purposes `Mean`, `Max` or `Final` will do."""

    @abc.abstractmethod
    def init(self, sample: Sample) -> PyTree:
        """The accumulator, a pytree of arrays, given the initial condition."""

    @abc.abstractmethod
    def update(self, accumulator: PyTree, sample: Sample) -> PyTree:
        """The accumulator after each of the samples 1 to `steps`."""

    @abc.abstractmethod
    def result(self, accumulator: PyTree, last: Sample, status: StatusCode) -> Array:
        """The metric, a number or an array, given the last sample and the run's status."""
