"""Balanced AC power grids as plants. docs/grids.md shows the way from a file to a map."""

from ._capability import Capability
from ._droop import VoltVar
from ._grid import Grid, Limits, PowerFlow
from ._matpower import from_matpower
from .pandapower._net import from_pandapower

__all__ = [
    "Capability",
    "Grid",
    "Limits",
    "PowerFlow",
    "VoltVar",
    "from_matpower",
    "from_pandapower",
]
