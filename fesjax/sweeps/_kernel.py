"""The compiled program that computes one block on all devices."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._arguments.status import Status, succeeded
from ._lapack import excess
from ._study import Study
from ._tiling import Shape, counts, fit

Block = dict[str, np.ndarray]
Values = list[dict[str, np.ndarray]]  # for each axis, the values of each of its parameters

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec("tiles")


class Kernel:
    """Computes blocks of one shape. `order` lists the axes from the outermost `vmap` inwards."""

    def __init__(
        self, study: Study, block: Shape, order: Shape, tile_points: int, example: Values
    ) -> None:
        devices = jax.local_devices()[: math.prod(block)]
        self.block, self.order, self.stages = block, order, study.stages
        self.mesh = Mesh(np.array(devices), ("tiles",))
        arrays, rest = eqx.partition(study, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        self.leaves = jax.device_put(leaves, NamedSharding(self.mesh, _SHARED))
        others, other_structure = jax.tree.flatten(rest)
        self.skeleton = structure, tuple(others), other_structure
        self._cut(min(tile_points, math.ceil(math.prod(block) / len(devices))))
        while (too_large := self._compile(example)) > 1:
            self._cut(max(int(math.prod(self.tile) / too_large), 1))

    def _compile(self, example: Values) -> float:
        """Compile each stage while the next is traced, unless the tile is too large by a factor."""
        on_cpu = self.mesh.devices[0].platform == "cpu"
        with ThreadPoolExecutor() as pool:
            for stage in self.stages:
                traced = run_tiles.trace(*self._arguments(example, stage))
                if on_cpu and math.prod(self.tile) > 1 and excess(traced.jaxpr.jaxpr) > 1:
                    return excess(traced.jaxpr.jaxpr)
                pool.submit(traced.lower().compile)  # an error shows again at the first call
        return 0.0

    def _cut(self, tile_points: int) -> None:
        self.tile = fit(self.block, tile_points, self.order)
        self.grid = counts(self.block, self.tile)
        # Spare places repeat the last tile or value, so that every block has the same shapes.
        tiles, devices = math.prod(self.grid), self.mesh.size
        padded = np.minimum(np.arange(math.ceil(tiles / devices) * devices), tiles - 1)
        self.places = np.unravel_index(padded, self.grid)

    def _arguments(self, values: Values, stage: str) -> tuple:
        tiles = []
        for axis in self.order:
            index = self.places[axis][:, None] * self.tile[axis] + np.arange(self.tile[axis])
            tiles.append({n: v.take(index, axis=0, mode="clip") for n, v in values[axis].items()})
        return self.leaves, tiles, self.skeleton, stage, self.mesh

    def launch(self, values: Values) -> Callable[[], Block]:
        """Start on the block with these axis values; the function returned waits for it."""
        running = [run_tiles(*self._arguments(values, stage)) for stage in self.stages]
        sizes = tuple(len(next(iter(axis.values()))) for axis in values)
        return functools.partial(self._collect, running, sizes)

    def _collect(self, stages: list[Any], sizes: Shape) -> Block:
        grid, tile = self.grid, self.tile

        def untiled(tiles: Any) -> np.ndarray:
            array, rank = np.asarray(tiles)[: math.prod(grid)], len(grid)
            array = array.reshape(*grid, *array.shape[1:])
            woven = [i for axis in range(rank) for i in (axis, rank + self.order.index(axis))]
            array = array.transpose(*woven, *range(2 * rank, array.ndim))
            array = array.reshape(*np.multiply(grid, tile), *array.shape[2 * rank :])
            return array[tuple(map(slice, sizes))]

        block = {"status": np.full(sizes, Status.OK, np.int8)}
        for values, status in jax.tree.map(untiled, stages):
            first = block["status"]
            block |= values
            block["status"] = np.where(succeeded(first) & (status != 0), status, first).astype(
                np.int8
            )
        return block


# Not `eqx.filter_jit`, which waits for its result.
@functools.partial(jax.jit, static_argnames=("skeleton", "stage", "mesh"))
def run_tiles(
    leaves: list[Any], tiles: list[dict[str, Any]], skeleton: Any, stage: str, mesh: Mesh
) -> Any:
    """`tiles` holds each axis's values, of shape (tiles, points along the axis, ...)."""
    structure, others, other_structure = skeleton

    def on_device(leaves: list[Any], tiles: list[dict[str, Any]]) -> Any:
        study = eqx.combine(structure.unflatten(leaves), other_structure.unflatten(others))

        def over(axes: list[dict[str, Any]], values: dict[str, Any]) -> Any:
            if not axes:
                return study(stage, values)
            return jax.vmap(lambda own: over(axes[1:], values | own))(axes[0])

        return lax.map(lambda tile: over(tile, {}), tiles)

    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_SHARED, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return sharded(leaves, tiles)
