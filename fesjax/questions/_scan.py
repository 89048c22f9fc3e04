"""A criterion over a box of parameters: first on a grid, and then at the points that are wanted."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments.places import as_local_path
from ..studies._ranges import as_ranges, values_at
from ..studies._target import Buildable
from ..sweeps._layout import DESCRIPTION
from ..sweeps._sweep import sweep
from ._criterion import Criterion
from ._refinement import Shares, Values

_BATCH = 256  # points. Batches are multiples of it, and so share one program.


def store_within(store: str | os.PathLike[str] | None, name: str) -> Path | None:
    """For one of several sweeps that share a folder."""
    if store is None:
        return None
    if (folder := as_local_path("store", store)).is_file() or (folder / DESCRIPTION).exists():
        raise ValueError(
            f"Here store must be a folder for several stores, but {folder} is a file or a store. "
            "It was left untouched."
        )
    return folder / f"{name}.zarr"


class Scan:
    """`grid` is the first sweep. A call gives the criterion's excess at shares of the ranges."""

    def __init__(
        self,
        target: Buildable,
        bounds: Mapping[str, Any],
        criterion: Criterion,
        points: int,
        store: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self.ranges = as_ranges(bounds)
        for name, span in self.ranges.items():
            if span.lower.ndim:
                raise ValueError(
                    f"The bounds of {name} must be numbers, but have shape {span.lower.shape}."
                )
        self.target, self.criterion, self.store, self.options = target, criterion, store, options
        self.sweeps = self.evaluations = 0
        self.grid = self._sweep(
            {name: span.at(np.linspace(0, 1, points)) for name, span in self.ranges.items()}
        )
        self.failures = [np.empty((0, len(self.ranges)))]  # since the first sweep

    def __call__(self, shares: Shares) -> Values:
        padded = np.pad(shares, ((0, -len(shares) % _BATCH), (0, 0)), "edge")
        grid = self._sweep(values_at(self.ranges, padded), paired=True)
        excess = self.criterion.excess(grid)[: len(shares)]
        self.failures.append(self.values_at(shares[np.isnan(excess)]))
        return excess

    def values_at(self, shares: Shares) -> Shares:
        return np.stack(list(values_at(self.ranges, shares).values()), axis=-1)

    def _sweep(self, axes: Mapping[str, Values], paired: bool = False) -> Any:
        options: dict[str, Any] = {"chunk_size": _BATCH if paired else None} | self.options
        options |= {"metrics": self.criterion.metrics, "paired": paired, "progress": False}
        grid = sweep(self.target, axes, store=store_within(self.store, str(self.sweeps)), **options)
        self.sweeps, self.evaluations = self.sweeps + 1, self.evaluations + grid.status.size
        return grid
