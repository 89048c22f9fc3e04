"""Ready-made loops, each a function of its parameters that returns a `ClosedLoop`."""

from ._building import building
from ._building_study import BUILDING_METRICS, compare_building
from ._column import column
from ._regulation import regulation
from ._siso import siso
from ._supply_chain import supply_chain

__all__ = [
    "BUILDING_METRICS",
    "building",
    "column",
    "compare_building",
    "regulation",
    "siso",
    "supply_chain",
]
