"""Numbers that sum a run up. They are accumulated sample by sample, so memory stays constant."""

from .analysis.metrics._base import AbstractMetric, Sample
from .analysis.metrics._reductions import Final, Integral, Max, Mean, RootMeanSquare
from .analysis.metrics._settling import SettlingTime
from .analysis.metrics._verdict import Convergence

__all__ = [
    "AbstractMetric",
    "Convergence",
    "Final",
    "Integral",
    "Max",
    "Mean",
    "RootMeanSquare",
    "Sample",
    "SettlingTime",
]
