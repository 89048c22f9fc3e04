"""What a controller's spectral radius leaves out. One that leaves anything out registers here."""

import functools

import numpy as np

from .._numerics.types import Input, Vector
from ._base import AbstractController


@functools.singledispatch
def is_imperfect(controller: AbstractController) -> bool:
    """Whether parts of its step fail at random, so that the radius is that of the mean error."""
    return False


@functools.singledispatch
def outside_the_radius(
    controller: AbstractController, u: Input, dual: Vector
) -> tuple[np.ndarray, int]:
    """The places of those floats in its state that do not count, and the others' neutral modes."""
    return np.zeros(0, int), 0


@functools.singledispatch
def needs_own_rest(controller: AbstractController) -> bool:
    """Whether only its `at_rest` leaves those out, so that the slopes of its `step` mislead."""
    return False
