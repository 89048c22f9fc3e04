"""The program that runs one stage of a study on some tiles, on all devices."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._compile.devices import device_plan
from .._compile.jax_internals import opened
from .._compile.programs import executable
from .._compile.signatures import TILES
from .._kernel.call import in_kernel
from .._numerics.linalg import at
from .._numerics.loops import recorded, rows_of
from .._numerics.types import Count, Numbers
from ..studies._equilibria import equilibrium_at
from ..studies._study import SharedEquilibrium, Study

SMALL_TILE = 128  # points
EQUILIBRIUM = "equilibrium"  # the stage before the study's own, if an axis moves the equilibrium

_SHARED, _SPLIT = PartitionSpec(), PartitionSpec(TILES)

Tiles = list[dict[str, Numbers]]


def all_devices() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (TILES,))


def on_tile(
    study: Study, stage: str, moving: tuple[bool, ...], tile: Tiles, equilibrium: PyTree
) -> PyTree:
    """One stage on one tile, by a `vmap` for each axis. `moving` axes move the equilibrium."""

    def at_point(values: dict[str, Array], known: PyTree) -> PyTree:
        if known is None:
            return in_kernel(lambda: equilibrium_at(study, values))
        return study(stage, values, known)

    batched, first = at_point, dict[str, Array]()
    for axis, moves in reversed(list(zip(tile, moving, strict=True))):
        if equilibrium is None and not moves:
            first |= rows_of(axis, 0)
        else:
            along = {name: 0 if name in axis else None for other in tile for name in other}
            batched = jax.vmap(batched, (along, 0 if moves else None))
    return batched({name: v for axis in tile for name, v in axis.items()} | first, equilibrium)


@executable(optimised=True)
def run_tiles(
    study: Study,
    stage: str,
    moving: tuple[bool, ...],
    tiles: Tiles,
    counts: Int[Array | np.ndarray, " devices"],
    equilibrium: SharedEquilibrium | None,
) -> PyTree:
    """`on_tile` for the first `counts` tiles of each device.

    `tiles` holds each axis's values, of shape (tiles, points along the axis, ...). If any axis is
    `moving`, the equilibrium has a dimension for the tiles and one for each such axis.
    """
    mesh = all_devices()
    arrays, others = eqx.partition(study, eqx.is_array)

    def on_device(arrays: PyTree, tiles: Tiles, counts: Array, equilibrium: PyTree) -> PyTree:
        def compute(_: None, k: Count) -> tuple[None, PyTree]:
            pick = functools.partial(jax.tree.map, lambda rows: at(rows, k))
            known = pick(equilibrium) if any(moving) else equilibrium
            return None, on_tile(eqx.combine(arrays, others), stage, moving, pick(tiles), known)

        if (capacity := device_plan().tiles_per_call) == 1:
            return rows_of(compute(None, jnp.int32(0))[1], None)
        return recorded(compute, None, counts[0], capacity)[1]

    arguments, split = (arrays, tiles, counts, equilibrium), (False, True, True, any(moving))

    def own_part(is_split: bool, tree: PyTree) -> PyTree:
        def shape(a: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                (len(a) // mesh.size, *a.shape[1:]) if is_split else a.shape, a.dtype
            )

        return jax.tree.map(shape, tree)

    # Traced outside `shard_map`, within which lineax, and so each implicit solver, rejects its own
    # arrays. This also reuses what has been traced for the single loop.
    traced, result = jax.make_jaxpr(on_device, return_shape=True)(*map(own_part, split, arguments))
    specs = tuple(_SPLIT if is_split else _SHARED for is_split in split)

    def on_own_part(*arguments: PyTree) -> list[Array]:
        # JAX 0.11 crashes if an empty array, such as w without disturbances, is used from outside.
        jaxpr, constants = opened(traced)
        constants, leaves = jax.tree.map(
            lambda a: a if a.size else jnp.zeros(a.shape, a.dtype),
            (constants, jax.tree.leaves(arguments)),
        )
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves)

    sharded = jax.shard_map(
        on_own_part, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
    )
    return jax.tree.unflatten(jax.tree.structure(result), sharded(*arguments))
