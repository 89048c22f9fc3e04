"""The compiled programs that compute one block on all devices."""

import copy
import dataclasses
import math
from collections import ChainMap
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._arguments.status import Status, first_failure
from .._compile.devices import Effort, device_plan
from .._compile.jax_internals import opened
from .._compile.levels import OptimisationLevel
from .._compile.outlines import outline_of, to_host
from .._compile.programs import Executable, Recent
from .._numerics.loops import joined, rows_of
from ..studies._equilibria import shared_equilibrium
from ..studies._study import Study
from ._lapack import excess
from ._tiles import EQUILIBRIUM, RUN_TILES, TILES_PER_CALL, all_devices
from ._tiling import Shape, choose_tile, counts, fit

Block = dict[str, np.ndarray]
Values = list[dict[str, np.ndarray]]  # for each axis, the values of each of its parameters


@dataclasses.dataclass
class _History:
    """What earlier sweeps of the same kind of study have compiled."""

    levels: dict[Shape, OptimisationLevel] = dataclasses.field(default_factory=dict)  # by tile
    needs_rare_paths: bool = False


_histories: Recent[_History] = Recent(64)


class Kernel:
    """Computes blocks of one shape. `order` lists the axes from the outermost `vmap` inwards.

    `points` says how many a tile should have and may have. The `movers` move the equilibrium.
    """

    def __init__(
        self,
        study: Study,
        block: Shape,
        order: Shape,
        points: tuple[int, int],
        movers: frozenset[str],
        example: Values,
    ) -> None:
        self.block, self.order, self.stages, self.example = block, order, study.stages, example
        self.mesh = all_devices()
        self.moving = tuple(not movers.isdisjoint(example[axis]) for axis in order)
        first = [{name: values[0] for name, values in example[axis].items()} for axis in order]
        kind = dataclasses.replace(study, level=OptimisationLevel.SOME, skips_rare_paths=False)
        key = outline_of((kind, first)), order
        self.history = _histories.find(key) or _histories.keep(key, _History())
        known = {tile: level for tile, level in self.history.levels.items() if level >= study.level}
        self.tile = choose_tile(block, *points, order, self.mesh.size, list(known))
        level = known.get(self.tile, study.level)
        skips = study.skips_rare_paths and not self.history.needs_rare_paths
        self.study = self._replicated(
            dataclasses.replace(study, level=level, skips_rare_paths=skips)
        )
        self.shared = None if movers else shared_equilibrium(study, ChainMap(*first))
        self._start_compiling()
        self.history.levels[self.tile] = level

    def shortened(self, share: float) -> "Kernel":
        """For runs of that share of the length, and at least one period. It compiles nothing."""
        steps, duration = to_host((self.study.steps, self.study.duration))
        steps, duration = self._replicated(
            (
                None if steps is None else np.maximum(steps * share, 1).astype(steps.dtype),
                None if duration is None else (duration * share).astype(duration.dtype),
            )
        )
        kernel = copy.copy(self)
        kernel.study = dataclasses.replace(self.study, steps=steps, duration=duration)
        return kernel

    def _replicated(self, tree: PyTree) -> PyTree:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return eqx.combine(jax.device_put(to_host(arrays), everywhere), rest)

    def _start_compiling(self) -> None:
        """Start each stage's compilation, with a smaller tile if LAPACK might hang on this one."""
        may_hang = device_plan().avoids_batched_lapack
        equilibrium, block = self.shared, self.block
        tiles, counts = self._tiles(self.example, np.zeros((len(block), 1), int))
        for stage in self.stages if self.shared else [EQUILIBRIUM, *self.stages]:
            arguments = self.study, stage, self.moving, tiles, counts, equilibrium
            too_large = excess(opened(self._program(stage).operations(*arguments))[0])
            if may_hang and too_large > 1 and math.prod(self.tile) > 1:
                self.tile = fit(block, max(int(math.prod(self.tile) / too_large), 1), self.order)
                return self._start_compiling()
            result = self._program(stage).later(*arguments)
            equilibrium = result if stage == EQUILIBRIUM else equilibrium
        return None

    def _program(self, stage: str) -> Executable:
        """The other stages take one step per point, where a simulation takes many."""
        if self.study.level >= OptimisationLevel.MANY:
            return RUN_TILES[Effort.FULL]
        return RUN_TILES[Effort.SOME if stage == "simulated" else Effort.LEAST]

    def _slots(self, count: int) -> np.ndarray:
        """Where each of `count` tiles goes in one call.

        They are dealt back and forth, since their cost tends to rise or fall along an axis.
        """
        turn, place = np.divmod(np.arange(count), self.mesh.size)
        return np.where(turn % 2, self.mesh.size - 1 - place, place) * TILES_PER_CALL + turn

    def _tiles(self, values: Values, places: np.ndarray) -> tuple[Values, np.ndarray]:
        """The values for the tiles at `places` of the grid, and how many each device has."""
        slots = self._slots(places.shape[1])
        padded = np.zeros((len(places), self.mesh.size * TILES_PER_CALL), int)
        padded[:, slots] = places
        tiles = []
        for axis in self.order:  # a tile that overhangs the block repeats its last value
            index = padded[axis][:, None] * self.tile[axis] + np.arange(self.tile[axis])
            tiles.append({n: v.take(index, axis=0, mode="clip") for n, v in values[axis].items()})
        return tiles, np.bincount(slots // TILES_PER_CALL, minlength=self.mesh.size).astype(
            np.int32
        )

    def launch(self, values: Values) -> Callable[[], Block]:
        """Start on the block with these axis values; the function returned waits for it."""
        sizes = tuple(len(next(iter(axis.values()))) for axis in values)
        grid, per_call = counts(sizes, self.tile), self.mesh.size * TILES_PER_CALL
        places, calls = np.indices(grid).reshape(len(grid), -1), []
        for first in range(0, places.shape[1], per_call):
            chosen = places[:, first : first + per_call]
            common = self.moving, *self._tiles(values, chosen)
            equilibrium = self.shared or to_host(
                self._program(EQUILIBRIUM)(self.study, EQUILIBRIUM, *common, None)
            )
            stages = [self._program(s)(self.study, s, *common, equilibrium) for s in self.stages]
            calls.append((stages, self._slots(chosen.shape[1])))
        skips_rare_paths = self.study.skips_rare_paths

        def wait() -> Block:
            block = self._collect(calls, grid, sizes)
            if not (skips_rare_paths and np.any(block["status"] == Status.NOT_RUN)):
                return block
            self.history.needs_rare_paths = True
            self.study = dataclasses.replace(self.study, skips_rare_paths=False)
            return self.launch(values)()

        return wait

    def _collect(self, calls: list[tuple[PyTree, np.ndarray]], grid: Shape, sizes: Shape) -> Block:
        def untiled(array: np.ndarray) -> np.ndarray:
            array, rank = array.reshape(*grid, *array.shape[1:]), len(grid)
            woven = [i for axis in range(rank) for i in (axis, rank + self.order.index(axis))]
            array = array.transpose(*woven, *range(2 * rank, array.ndim))
            array = array.reshape(*np.multiply(grid, self.tile), *array.shape[2 * rank :])
            return array[tuple(map(slice, sizes))]

        tiles = joined([rows_of(to_host(stages), slots) for stages, slots in calls])
        values, statuses = zip(*jax.tree.map(untiled, tiles), strict=True)
        status = np.asarray(first_failure(*statuses), np.int8)
        return {"status": status} | {
            name: array for stage in values for name, array in stage.items()
        }
