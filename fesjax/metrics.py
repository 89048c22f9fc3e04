"""Numbers that sum a run up. They are accumulated sample by sample, so memory stays constant."""

from .analysis.certificates._certified import Certified
from .analysis.metrics._base import AbstractMetric, Sample
from .analysis.metrics._continuous import Continuous, Sampled
from .analysis.metrics._reductions import Final, Integral, Max, Mean, RootMeanSquare
from .analysis.metrics._settling import SettlingTime
from .analysis.metrics._switches import Reversals, Switches
from .analysis.metrics._verdict import Convergence
from .analysis.regions._size import ProvenSize

__all__ = [
    "AbstractMetric",
    "Certified",
    "Continuous",
    "Convergence",
    "Final",
    "Integral",
    "Max",
    "Mean",
    "ProvenSize",
    "Reversals",
    "RootMeanSquare",
    "Sample",
    "Sampled",
    "SettlingTime",
    "Switches",
]
