"""What the parts of a loop tell each other. docs/own-parts.md shows how to write each part."""

from .plants._base import LinearPart, Products
from .plants._names import Names
from .plants._settling import Settled
from .plants._steady import AbstractSteadyModel
from .problems._sets import Rows

__all__ = ["AbstractSteadyModel", "LinearPart", "Names", "Products", "Rows", "Settled"]
