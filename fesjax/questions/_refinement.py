"""Where a function on the unit interval or square changes its sign, from few of its values.

The function takes points in batches, and is NaN where it fails. Cells and their corners are whole
numbers, on a lattice with the finest spacing.
"""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

Shares = Float[np.ndarray, "*batch dimension"]
Nodes = Int[np.ndarray, "*batch dimension"]
Values = Float[np.ndarray, "*batch"]

# A symmetric kink between two nodes is at most one bend below both. A cusp is deeper.
_SAFETY = 3.0
_MOST_CELLS = 2**21


class Lattice:
    """The function's values so far. Each is computed once."""

    def __init__(self, function: Callable[[Shares], Values], scan: Values, levels: int) -> None:
        self.function, self.dimension, self.first = function, scan.ndim, 2**levels
        self.size = (len(scan) - 1) * self.first  # in cells, along each side
        self._keys = self.keys(offsets(len(scan), scan.ndim) * self.first).ravel()
        self._values = scan.ravel()

    def keys(self, nodes: Nodes) -> Int[np.ndarray, "*batch"]:
        return nodes @ (self.size + 1) ** np.arange(self.dimension, dtype=np.int64)[::-1]

    def nodes(self, keys: Int[np.ndarray, "*batch"]) -> Nodes:
        return np.stack(np.unravel_index(keys, (self.size + 1,) * self.dimension), axis=-1)

    def at(self, nodes: Nodes) -> Values:
        keys = self.keys(nodes)
        if len(new := np.setdiff1d(keys, self._keys)):
            places = np.searchsorted(self._keys, new)
            self._values = np.insert(
                self._values, places, self.function(self.nodes(new) / self.size)
            )
            self._keys = np.insert(self._keys, places, new)
        return self._values[np.searchsorted(self._keys, keys)]


def offsets(count: int, dimension: int) -> Nodes:
    return np.moveaxis(np.indices((count,) * dimension, dtype=np.int64), 0, -1)


def crossed_cells(lattice: Lattice, on_level: Callable[[], None] = lambda: None) -> Nodes:
    """The finest cells whose corners differ, by their lowest corner.

    Each level halves those cells, and also any whose values are near zero for how much they bend.
    """
    dimension, width = lattice.dimension, 2 * lattice.first
    cells = offsets(lattice.size // width, dimension).reshape(-1, dimension) * width
    while width > 1 and len(cells):
        cells, values = _with_neighbours(lattice, cells, width)
        width //= 2
        bend, halves = _bend(values) * (width > 1), []
        for corner in itertools.product((0, 1), repeat=dimension):
            own = _flat(values[:, *(slice(start, start + 2) for start in corner)])
            may_hide = np.abs(own).min(axis=1) < _SAFETY * bend
            halves.append(cells[_differ(own) | may_hide] + width * np.array(corner))
        cells = np.concatenate(halves)
        if len(cells) > _MOST_CELLS:
            raise ValueError(
                f"The answer changes in over {_MOST_CELLS:,} cells. Take a wider spacing, or a "
                "metric with less noise."
            )
        on_level()
    return cells


def _with_neighbours(lattice: Lattice, cells: Nodes, width: int) -> tuple[Nodes, Values]:
    """With three values along each side. A change on a side brings in the cell beyond it."""
    dimension, new, batches = lattice.dimension, cells, []
    while len(new):
        stencils = np.expand_dims(new, tuple(range(1, dimension + 1)))
        batches.append(values := lattice.at(stencils + width // 2 * offsets(3, dimension)))
        beyond = np.concatenate(
            [
                new[_differ(_flat(values.take(side, axis + 1)))] + (side - 1) * width * direction
                for axis, direction in enumerate(np.eye(dimension, dtype=np.int64))
                for side in (0, 2)
            ]
        )
        beyond = beyond[np.all((beyond >= 0) & (beyond < lattice.size), axis=1)]
        new = lattice.nodes(np.setdiff1d(lattice.keys(beyond), lattice.keys(cells)))
        cells = np.concatenate([cells, new])
    return cells, np.concatenate(batches)


def _flat(values: Values) -> Float[np.ndarray, "cells nodes"]:
    return values.reshape(len(values), -1)


def _differ(values: Float[np.ndarray, "cells nodes"]) -> np.ndarray:
    return np.ptp(np.nan_to_num(np.sign(values)), axis=1) > 0


def _bend(values: Values) -> Float[np.ndarray, " cells"]:
    """How far a middle value is from the mean of its two neighbours, at most."""
    seconds = [_flat(np.diff(values, 2, axis)) for axis in range(1, values.ndim)]
    return np.nan_to_num(np.abs(np.hstack(seconds))).max(axis=1) / 2


def crossings(
    lattice: Lattice, starts: Nodes, ends: Nodes, tolerance: float, failed: float = np.nan
) -> Shares:
    """A point on each segment, within `tolerance` of a change of sign.

    A failed value counts as `failed`. If that is NaN, a search that meets one gives NaN.
    """
    from scipy.optimize.elementwise import find_root

    first, last = lattice.at(starts), lattice.at(ends)

    def point(along: Values, row: np.ndarray) -> Shares:
        return (starts[row] + along[:, None] * (ends[row] - starts[row])) / lattice.size

    def value(along: Values, row: np.ndarray) -> Values:
        values, is_inside = np.where(along == 0, first[row], last[row]), (along > 0) & (along < 1)
        if is_inside.any():
            values[is_inside] = lattice.function(point(along, row)[is_inside])
        has_failed[row] |= np.isnan(values) & np.isnan(failed)
        return np.where(has_failed[row], 0.0, np.nan_to_num(values, nan=failed))  # zero ends it

    rows, has_failed = np.arange(len(starts)), np.zeros(len(starts), bool)
    if not len(rows):
        return starts / lattice.size
    tolerances = {"xatol": tolerance * lattice.size, "fatol": 0.0}
    found = find_root(value, (0.0, 1.0), args=(rows,), tolerances=tolerances)
    return np.where(has_failed[:, None], np.nan, point(found.x, rows))
