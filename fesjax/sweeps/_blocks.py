"""The compiled programs that compute one block on all devices."""

import copy
import dataclasses
import functools
import math
import re
from collections import ChainMap
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._arguments.status import Status, first_failure
from .._compile.devices import device_plan
from .._compile.jax_internals import opened
from .._compile.programs import Recent
from .._compile.signatures import split, to_host
from ..simulation.integrators._base import AbstractIntegrator
from ..studies._equilibria import shared_equilibrium
from ..studies._study import Study, finished
from ._lapack import excess
from ._tiles import EQUILIBRIUM, all_devices, run_tiles
from ._tiling import Shape, choose_tile, counts, fit

Block = dict[str, np.ndarray]
Values = list[dict[str, np.ndarray]]  # for each axis, the values of each of its parameters


@dataclasses.dataclass
class _History:
    """What earlier sweeps of the same kind of study have compiled."""

    tiles: set[Shape] = dataclasses.field(default_factory=set)
    needs_rare_paths: bool = False


_histories: Recent[_History] = Recent(64)


class BlockRunner:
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
        next_attempt: Callable[[AbstractIntegrator], AbstractIntegrator | None],
    ) -> None:
        self.next_attempt = next_attempt
        self.block, self.order, self.stages, self.example = block, order, study.stages, example
        self.mesh, self.per_call = all_devices(), device_plan().tiles_per_call
        self.moving = tuple(not movers.isdisjoint(example[axis]) for axis in order)
        first = [{name: values[0] for name, values in example[axis].items()} for axis in order]
        kind = dataclasses.replace(study, attempt=None)
        key = split((kind, first))[1], order, device_plan()
        self.history = _histories.find(key) or _histories.keep(key, _History())
        self.tile = choose_tile(block, *points, order, self.mesh.size, sorted(self.history.tiles))
        if study.attempt and self.history.needs_rare_paths:
            study = dataclasses.replace(study, attempt=next_attempt(study.attempt))
        self.study = self._replicated(study)
        self.shared = None if movers else shared_equilibrium(study, ChainMap(*first))
        self._start_compiling()

    def shortened(self, share: float) -> "BlockRunner":
        """For runs of that share of the length, and at least one period. It compiles nothing."""
        steps, duration = to_host((self.study.steps, self.study.duration))
        steps, duration = self._replicated(
            (
                None if steps is None else np.maximum(steps * share, 1).astype(steps.dtype),
                None if duration is None else (duration * share).astype(duration.dtype),
            )
        )
        runner = copy.copy(self)
        runner.study = dataclasses.replace(self.study, steps=steps, duration=duration)
        return runner

    def _replicated(self, tree: PyTree) -> PyTree:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return eqx.combine(jax.device_put(to_host(arrays), everywhere), rest)

    def _start_compiling(self) -> None:
        """Start each stage's compilation, with a smaller tile if LAPACK might hang on this one."""
        may_hang, equilibrium = jax.default_backend() == "cpu", self.shared
        tiles, counts = self._tiles(self.example, np.zeros((len(self.block), 1), int))
        self.traces: dict[str, core.Jaxpr] = {}
        self.unmeasured: list[tuple[str, tuple]] = []
        for stage in self.stages if self.shared else [EQUILIBRIUM, *self.stages]:
            arguments = self.study, stage, self.moving, tiles, counts, equilibrium
            self.traces[stage] = opened(run_tiles.operations(*arguments))[0]
            too_large = excess(self.traces[stage])
            if may_hang and too_large > 1 and math.prod(self.tile) > 1:
                return self._shrink(too_large)
            result = run_tiles.later(*arguments)
            equilibrium = result if stage == EQUILIBRIUM else equilibrium
            self.unmeasured.append((stage, arguments))
        self.history.tiles.add(self.tile)
        return None

    def _shrink(self, factor: float) -> None:
        self.history.tiles.discard(self.tile)
        self.tile = fit(self.block, max(int(math.prod(self.tile) / factor), 1), self.order)
        self._start_compiling()

    def _fit_memory(self) -> None:
        """The estimate of a point's size knows nothing of the user's functions. XLA does."""
        while self.unmeasured and not jax.config.values["jax_disable_jit"]:
            stage, arguments = self.unmeasured.pop(0)
            share = run_tiles.memory(*arguments) / device_plan().tile_bytes()
            if share > 1 and math.prod(self.tile) > 1:
                self._shrink(1.25 * share)

    def _make_room(self, error: jax.errors.JaxRuntimeError, tile: Shape) -> None:
        """After an error with that tile. Two blocks are under way, so it may be halved already."""
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise error
        if math.prod(tile) == 1:
            raise MemoryError("The device has no room for even one loop of this sweep.") from error
        if tile == self.tile:
            self._shrink(2)

    def _slots(self, count: int) -> np.ndarray:
        """Where each of `count` tiles goes in one call.

        They are dealt back and forth, since their cost tends to rise or fall along an axis.
        """
        turn, place = np.divmod(np.arange(count), self.mesh.size)
        return np.where(turn % 2, self.mesh.size - 1 - place, place) * self.per_call + turn

    def _tiles(self, values: Values, places: np.ndarray) -> tuple[Values, np.ndarray]:
        """The values for the tiles at `places` of the grid, and how many each device has."""
        slots = self._slots(places.shape[1])
        padded = np.zeros((len(places), self.mesh.size * self.per_call), int)
        padded[:, slots] = places
        tiles = []
        for axis in self.order:  # a tile that overhangs the block repeats its last value
            index = padded[axis][:, None] * self.tile[axis] + np.arange(self.tile[axis])
            tiles.append({n: v.take(index, axis=0, mode="clip") for n, v in values[axis].items()})
        return tiles, np.bincount(slots // self.per_call, minlength=self.mesh.size).astype(np.int32)

    def launch(self, values: Values) -> Callable[[], Block]:
        """Start on the block with these axis values; the function returned waits for it.

        If the device runs out of memory, the block is computed again in tiles of half the size.
        """
        try:
            self._fit_memory()
            tile, collect = self.tile, self._started(values)
        except jax.errors.JaxRuntimeError as error:
            self._make_room(error, self.tile)
            return lambda: self.launch(values)()
        attempt = self.study.attempt

        def wait() -> Block:
            try:
                block = collect()
            except jax.errors.JaxRuntimeError as error:
                self._make_room(error, tile)
            else:
                if not (attempt and np.any(block["status"] == Status.NOT_RUN)):
                    return block
                self.history.needs_rare_paths = True
                if self.study.attempt is attempt:  # two blocks are under way
                    self.study = dataclasses.replace(self.study, attempt=self.next_attempt(attempt))
            return self.launch(values)()

        return wait

    def _started(self, values: Values) -> Callable[[], Block]:
        sizes = tuple(len(next(iter(axis.values()))) for axis in values)
        grid, per_call = counts(sizes, self.tile), self.mesh.size * self.per_call
        places, calls = np.indices(grid).reshape(len(grid), -1), []
        for first in range(0, places.shape[1], per_call):
            chosen = places[:, first : first + per_call]
            common = self.moving, *self._tiles(values, chosen)
            equilibrium = self.shared or to_host(run_tiles(self.study, EQUILIBRIUM, *common, None))
            stages = [run_tiles(self.study, s, *common, equilibrium) for s in self.stages]
            calls.append((stages, chosen.T))
        return functools.partial(self._collect, calls, self.tile, sizes)

    def _collect(self, calls: list[tuple[PyTree, np.ndarray]], tile: Shape, sizes: Shape) -> Block:
        calls[:], pending = [], calls[:]  # so that a failure frees them
        block: Block = {}
        axes = np.argsort(self.order).tolist()
        for stages, places in pending:
            values, statuses = zip(*to_host(finished(stages)), strict=True)
            results = {"status": np.asarray(first_failure(*statuses), np.int8)}
            for name, tiles in ChainMap(*values, results).items():
                inner = tiles.shape[1 + len(tile) :]
                whole = block.setdefault(name, np.empty(sizes + inner, tiles.dtype))
                for slot, first in zip(self._slots(len(places)), places * tile, strict=True):
                    part = whole[*map(slice, first, first + tile)]
                    own = tiles[slot].transpose(*axes, *range(len(tile), whole.ndim))
                    part[...] = own[*map(slice, part.shape)]
        return block
