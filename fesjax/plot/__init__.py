"""Figures, drawn with matplotlib. Each function returns its `Figure`."""

from ._maps import overview, stability_map
from ._scenarios import building, supply_chain
from ._trajectory import trajectory

__all__ = ["building", "overview", "stability_map", "supply_chain", "trajectory"]
