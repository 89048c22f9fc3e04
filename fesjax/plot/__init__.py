"""Figures, drawn with matplotlib. Each function returns its `Figure`."""

from ._maps import overview, stability_map
from ._trajectory import trajectory

__all__ = ["overview", "stability_map", "trajectory"]
