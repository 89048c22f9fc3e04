"""Ready-made loops, each a function of its parameters that returns a `ClosedLoop`."""

from ._baran_wu import baran_wu
from ._building import building
from ._building_study import BUILDING_METRICS, compare_building
from ._column import column
from ._feeder import feeder, voltage_control
from ._reactor import reactor
from ._regulation import regulation
from ._siso import siso
from ._supply_chain import supply_chain

__all__ = [
    "BUILDING_METRICS",
    "baran_wu",
    "building",
    "column",
    "compare_building",
    "feeder",
    "reactor",
    "regulation",
    "siso",
    "supply_chain",
    "voltage_control",
]
