"""A sweep's results in memory."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ._blocks import Block
from ._plan import Plan, check_size
from ._tiling import Region, Shape, regions

if TYPE_CHECKING:
    import xarray as xr


class Memory:
    def __init__(self, plan: Plan, block: Shape) -> None:
        self.plan, self.block, self.finished = plan, block, 0
        self.arrays: dict[str, np.ndarray] = {}

    def missing(self) -> Iterator[Region]:
        return regions(self.plan.shape, self.block)

    def write(self, region: Region, results: Block) -> None:
        if not self.arrays:
            check_size(
                self.plan.size, sum(a.nbytes for a in results.values()) // results["status"].size
            )
            for name, array in results.items():
                self.arrays[name] = np.empty(
                    self.plan.shape + array.shape[len(region) :], array.dtype
                )
        for name, array in results.items():
            self.arrays[name][region] = array

    def dataset(self) -> "xr.Dataset":
        return self.plan.dataset(self.arrays)
