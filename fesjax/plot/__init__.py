"""Figures, drawn with matplotlib. Each function returns its `Figure`."""

from ._attraction import region_of_attraction
from ._curves import curves
from ._disagreement import disagreement
from ._fit import fit
from ._maps import overview, savings, stability_map
from ._probability import probability
from ._scenarios import building, supply_chain
from ._trajectory import comparison, trajectory
from ._tuning import tuning
from ._voltages import voltages

__all__ = [
    "building",
    "comparison",
    "curves",
    "disagreement",
    "fit",
    "overview",
    "probability",
    "region_of_attraction",
    "savings",
    "stability_map",
    "supply_chain",
    "trajectory",
    "tuning",
    "voltages",
]
