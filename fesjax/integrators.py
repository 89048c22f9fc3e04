"""Ways to advance a plant over one sampling period."""

from .simulation.integrators._base import AbstractIntegrator
from .simulation.integrators._diffrax import Diffrax
from .simulation.integrators._explicit import Adaptive, FixedStep
from .simulation.integrators._exponential import Exponential

__all__ = ["AbstractIntegrator", "Adaptive", "Diffrax", "Exponential", "FixedStep"]
