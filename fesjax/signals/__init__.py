"""Functions of time that declare their own jumps, so that integrators step exactly onto them."""

from ._base import AbstractSignal, Constant, Function, Stack, Sum
from ._elementary import Ramp, Sine, Step
from ._sampled import Noise, Samples

__all__ = [
    "AbstractSignal",
    "Constant",
    "Function",
    "Noise",
    "Ramp",
    "Samples",
    "Sine",
    "Stack",
    "Step",
    "Sum",
]
