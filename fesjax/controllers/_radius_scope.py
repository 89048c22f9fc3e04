"""What the spectral radius leaves out. That concerns only players on a graph."""

import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.loops import flatten_floats
from .._numerics.types import Input, Vector
from ..problems._game import count_shared
from ._base import AbstractController
from .distributed._controller import DistributedForwardBackward


def is_imperfect(controller: AbstractController) -> bool:
    """Whether parts of its step fail at random, so that the radius is that of the mean error."""
    if not isinstance(controller, DistributedForwardBackward):
        return False
    return controller.loss is not None or controller.sleep is not None


def outside_the_radius(
    controller: AbstractController, u: Input, dual: Vector
) -> tuple[np.ndarray, int]:
    """The places of those floats in its state that do not count, and the others' neutral modes."""
    if not isinstance(controller, DistributedForwardBackward):
        return np.zeros(0, int), 0
    state, is_slack = jax.tree.map(jnp.zeros_like, controller.init(u)), ~(np.asarray(dual) > 0)
    marked = state._replace(dual=state.dual + is_slack, z=state.z + is_slack)
    return np.flatnonzero(flatten_floats(marked)[0]), int(np.sum(~is_slack))


def needs_own_rest(controller: AbstractController) -> bool:
    """Whether only its `at_rest` leaves those out, so that the slopes of its `step` mislead."""
    if not isinstance(controller, DistributedForwardBackward):
        return False
    return count_shared(controller.problem) > 0 or controller.sleep is not None
