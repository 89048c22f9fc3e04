"""How a grid is cut up.

A *tile* is the box of points that one device computes at once, by one `vmap` per axis. So whatever
depends on few axes, such as the exponential on τ alone, is computed once per value of those. A
*block* is the box of tiles that one call computes, and the unit of progress and of storage.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from .._compile.devices import device_plan
from ..simulation._loop import ClosedLoop
from ..simulation._period import blank_state

Shape = tuple[int, ...]
Region = tuple[slice, ...]

_FEW_ROUNDS, _FEW_POINTS = 16, 256  # per device: these take less time than a compilation


class Footprint(NamedTuple):
    """How large one point is: its states, and a generous bound on its bytes."""

    states: int
    bytes: int
    is_light: bool  # it runs so fast that the work around a usual tile would show

    @classmethod
    def of(cls, loop: ClosedLoop, history: int, is_light: bool) -> "Footprint":
        plant = loop.plant
        numbers = sum(math.prod(getattr(leaf, "shape", ())) for leaf in jax.tree.leaves(loop))
        numbers += 4 * sum(leaf.size for leaf in jax.tree.leaves(blank_state(loop).z))
        past = history * plant.nu
        side = plant.dense_size + past + plant.nu + min(plant.nw, 4 * plant.dense_size)
        size = 8 * (numbers + 8 * side**2 + 64 * (plant.nx + plant.nw))
        return cls(plant.nx + past, size, is_light)

    def tile_points(self) -> int:
        """How many points a tile should hold on this process's devices."""
        return device_plan().tile_points(*self)


def fit(shape: Shape, points: int, order: Sequence[int]) -> Shape:
    """A box of at most `points` that cuts `shape` evenly, filled from the last axis in `order`."""
    box = list(shape)
    for axis in reversed(order):
        pieces = math.ceil(shape[axis] / max(points, 1))
        box[axis] = math.ceil(shape[axis] / pieces)
        points //= box[axis]
    return tuple(box)


def choose_tile(
    block: Shape,
    points: int,
    most: int,
    order: Sequence[int],
    devices: int,
    compiled: Sequence[Shape],
) -> Shape:
    """A tile of about `points`, or one of up to `most` that is `compiled` and wastes little."""
    ideal = fit(block, min(points, math.ceil(math.prod(block) / devices)), order)

    def rounds(tile: Shape) -> int:
        return math.ceil(math.prod(counts(block, tile)) / devices)

    def work(tile: Shape) -> int:
        return rounds(tile) * math.prod(tile)

    def suits(tile: Shape) -> bool:
        size = math.prod(tile)
        quick = rounds(tile) <= _FEW_ROUNDS and work(tile) <= max(
            2 * work(ideal), _FEW_POINTS, size
        )
        if not device_plan().for_cpu:  # there a further round costs as much as the first
            return (
                size <= most
                and rounds(tile) <= rounds(ideal)
                and work(tile) <= max(2 * work(ideal), 2**14)
            )
        efficient = work(tile) <= 1.25 * work(ideal) and 2 * size >= math.prod(ideal)
        return size <= most and (quick or efficient)

    return min(filter(suits, compiled), key=lambda tile: (work(tile), rounds(tile)), default=ideal)


def counts(shape: Shape, box: Shape) -> Shape:
    return tuple(math.ceil(n / size) for n, size in zip(shape, box, strict=True))


def regions(shape: Shape, box: Shape) -> Iterator[Region]:
    return itertools.product(
        *(
            [slice(start, min(start + size, n)) for start in range(0, n, size)]
            for n, size in zip(shape, box, strict=True)
        )
    )
