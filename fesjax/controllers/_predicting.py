"""Controllers that run a model of the plant, and so must know more of their loop than y."""

import abc
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._arguments.checks import modules_in
from .._arguments.status import Outcome
from .._numerics.types import Input, Scalar, State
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
    def coasting(self, state: PyTree, t: Scalar) -> PyTree:
        """The state at time t after a sample that is not used: its model has run on."""

    @abc.abstractmethod
    def check_setting(self, setting: Setting) -> Outcome:
        """Whether its predictions can be relied on in this loop."""


def predictors_in(controller: PyTree) -> list[Predicting]:
    return [module for module in modules_in(controller) if isinstance(module, Predicting)]


def at_period(controller: Tree, tau: Scalar, rows: int) -> Tree:
    return _each(lambda part: part.at_period(tau, rows), controller)


def near_rest(controller: Tree) -> Tree:
    return _each(lambda part: part.near_rest(), controller)


def _each(change: Callable[[Predicting], Predicting], tree: Tree) -> Tree:
    def predicts(node: object) -> bool:
        return isinstance(node, Predicting)

    if not predictors_in(tree):
        return tree
    return jax.tree.map(lambda a: change(a) if predicts(a) else a, tree, is_leaf=predicts)
