"""Controllers that run a model of the plant, and so must know more of their loop than y."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._arguments.checks import map_parts, modules_in
from .._arguments.status import Outcome
from .._numerics.types import Disturbance, Flag, Input, Output, Scalar, State
from ..plants._base import AbstractPlant
from ..signals._base import AbstractSignal

Tree = TypeVar("Tree")


class Setting(NamedTuple):
    """What a loop does that its controller cannot measure."""

    plant: AbstractPlant
    delays: Array | None
    x0: State
    u0: Input
    disturbance: AbstractSignal


class Truth(NamedTuple):
    """What only a simulation knows at a sample."""

    y: Output
    noise: Output
    w_range: Disturbance | None  # from its least to its most so far, if it varies


class Predicting(eqx.Module):
    """A controller that predicts y at a number of later times, its rows."""

    max_rows: eqx.AbstractVar[int]

    @abc.abstractmethod
    def rows_needed(self, tau: Scalar) -> Scalar:
        """At this period and any longer one, as a float."""

    @abc.abstractmethod
    def at_period(self, tau: Scalar, rows: int) -> Self:
        """The same controller, with the work that is the same in every period done."""

    @abc.abstractmethod
    def near_rest(self) -> Self:
        """One with the same fixed points and derivatives there, whose step needs no time."""

    @abc.abstractmethod
    def after(self, length: Scalar, held: Input | None, resolution: Input | float) -> Self:
        """For one live step, after a period of that length in which the plant had that input."""

    @abc.abstractmethod
    def owns(self, node: object) -> bool:
        """Whether this is a state of its own."""

    @abc.abstractmethod
    def frozen(self, before: PyTree, stepped: PyTree, t: Scalar, holds: Flag) -> PyTree:
        """The state at t if nothing may wind up, or if it also `holds`. Its model has run on."""

    @abc.abstractmethod
    def check_setting(self, setting: Setting) -> Outcome:
        """Whether its predictions can be relied on in this loop."""

    @abc.abstractmethod
    def check_truth(self, truth: Truth) -> Outcome:
        """Whether they still can at a sample."""


def predictors_in(controller: PyTree) -> list[Predicting]:
    return [module for module in modules_in(controller) if isinstance(module, Predicting)]


def at_period(controller: Tree, tau: Scalar, rows: int) -> Tree:
    return _each(lambda part: part.at_period(tau, rows), controller)


def near_rest(controller: Tree) -> Tree:
    return _each(lambda part: part.near_rest(), controller)


def after(controller: Tree, length: Scalar, held: Input, resolution: Input) -> Tree:
    """What a wrapper hands on need not be the plant's input."""
    if isinstance(controller, Predicting):
        return controller.after(length, held, resolution)
    return _each(lambda part: part.after(length, None, 0.0), controller)


def frozen(controller: PyTree, before: Tree, stepped: Tree, t: Scalar, holds: Flag) -> Tree:
    """The state `before`, but for what follows the plant through time."""
    if len(parts := predictors_in(controller)) != 1:
        return before

    def kept(old: PyTree, new: PyTree) -> PyTree:
        return parts[0].frozen(old, new, t, holds) if parts[0].owns(old) else old

    return jax.tree.map(kept, before, stepped, is_leaf=parts[0].owns)


def _each(change: Callable[[Predicting], Predicting], tree: Tree) -> Tree:
    return map_parts(Predicting, change, tree) if predictors_in(tree) else tree
