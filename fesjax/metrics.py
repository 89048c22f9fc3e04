"""Numbers that sum a run up. They are accumulated sample by sample, so memory stays constant."""

from .analysis.certificates._certified import Certified
from .analysis.metrics._base import AbstractMetric, Sample
from .analysis.metrics._continuous import Continuous, Sampled
from .analysis.metrics._reductions import Final, Integral, Max, Mean, RootMeanSquare
from .analysis.metrics._settling import SettlingTime
from .analysis.metrics._verdict import Convergence

__all__ = [
    "AbstractMetric",
    "Certified",
    "Continuous",
    "Convergence",
    "Final",
    "Integral",
    "Max",
    "Mean",
    "RootMeanSquare",
    "Sample",
    "Sampled",
    "SettlingTime",
]
