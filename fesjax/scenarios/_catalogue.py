"""The scenarios that the command line offers, by name."""

from ._building_study import BUILDING
from ._column import COLUMN
from ._feeder import FEEDER
from ._reactor import REACTOR
from ._siso import SISO
from ._supply_chain import SUPPLY_CHAIN

CATALOGUE = {
    scenario.builder.__name__: scenario
    for scenario in (SISO, BUILDING, SUPPLY_CHAIN, COLUMN, FEEDER, REACTOR)
}
