"""Ready-made loops, each a function of its parameters that returns a `ClosedLoop`."""

from ._regulation import regulation
from ._siso import siso

__all__ = ["regulation", "siso"]
