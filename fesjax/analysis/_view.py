"""What the solvers of equilibria are given."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import PyTree

from .._numerics.types import Flag, Gain, Input, Output, State, Vector
from ..plants._settling import Settled


class SteadyView(NamedTuple):
    """The plant at rest under one disturbance, as a function of u.

    `settle` searches for the steady state. `linearised` takes its result, and gives h(u) and the
    sensitivity that the problem is to use, with derivatives. That `is_assumed` if it is the
    controller's, and may not be the derivative of h.
    """

    settle: Callable[[Input], Settled | None]
    linearised: Callable[[Input, Settled | None], tuple[Output, Gain]]
    is_assumed: Flag | bool = False


class Attempt(NamedTuple):
    """A start or a result of a search.

    For a problem, these are its unknown and the active set as in `Solution`. For a controller, they
    are the floating-point entries of its state, and the others. `x` picks the branch of a plant
    whose steady states are searched for.
    """

    z: Vector
    discrete: PyTree
    x: State | None = None
