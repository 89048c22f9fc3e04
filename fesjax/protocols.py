"""What the parts of a loop tell each other. docs/own-parts.md shows how to write each part."""

from .controllers._base import AbstractSeeker
from .controllers._sensitivity import sensitivity_model
from .plants._base import DeadTimes, LinearPart, MovingPart, Products
from .plants._names import Names
from .plants._settling import Settled
from .plants._steady import AbstractSteadyModel
from .problems._base import Solution
from .problems._sets import Curved, Rows
from .signals._base import at_time

__all__ = [
    "AbstractSeeker",
    "AbstractSteadyModel",
    "Curved",
    "DeadTimes",
    "LinearPart",
    "MovingPart",
    "Names",
    "Products",
    "Rows",
    "Settled",
    "Solution",
    "at_time",
    "sensitivity_model",
]
