"""A sweep's results in memory."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ._kernel import Block
from ._plan import Plan
from ._tiling import Region, Shape, regions

if TYPE_CHECKING:
    import xarray as xr

MAX_BYTES = 2 * 2**30


class Memory:
    def __init__(self, plan: Plan, block: Shape) -> None:
        self.plan, self.block, self.finished = plan, block, 0
        self.arrays: dict[str, np.ndarray] = {}
        self._check_size(1 + 8 * len(plan.metrics))

    def _check_size(self, point_bytes: int) -> None:
        if (size := self.plan.size * point_bytes) > MAX_BYTES:
            raise ValueError(
                f"The results of {self.plan.size:,} loops need {size / 2**30:,.1f} GiB, above the "
                f"limit of {MAX_BYTES // 2**30} GiB in memory. Pass store= (--store) to write "
                "them to disk."
            )

    def missing(self) -> Iterator[Region]:
        return regions(self.plan.shape, self.block)

    def write(self, region: Region, results: Block) -> None:
        if not self.arrays:
            self._check_size(sum(a.nbytes for a in results.values()) // results["status"].size)
            for name, array in results.items():
                self.arrays[name] = np.empty(
                    self.plan.shape + array.shape[len(region) :], array.dtype
                )
        for name, array in results.items():
            self.arrays[name][region] = array

    def dataset(self) -> "xr.Dataset":
        return self.plan.dataset(self.arrays)
