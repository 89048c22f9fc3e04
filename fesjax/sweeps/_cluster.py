"""Blocks on the workers of a Dask cluster."""

import hashlib
import itertools
import pickle
import threading
from collections.abc import Generator, Iterable
from typing import Any

import jax

from .._arguments.extras import import_extra
from ..studies._progress import tell
from ._kernel import Block, Kernel, Values
from ._lapack import one_blas_thread
from ._plan import Plan
from ._tiling import Footprint, Region, Shape

_KEPT_KERNELS = 4

# On a worker: the kernels of the latest sweeps, so that it compiles each once.
_kernels: dict[str, Kernel] = {}
_lock = threading.Lock()


def on_cluster(
    client: Any, plan: Plan, block: Shape, todo: Iterable[Region]
) -> Generator[tuple[Region, Block]]:
    """Results come back to this process, so workers need no shared disk."""
    distributed = import_extra("distributed", "cluster", "client=")
    import cloudpickle

    # Pickled by hand, since a worker must set its precision before it unpickles any array.
    recipe = cloudpickle.dumps(plan.recipe(block))
    setup = hashlib.sha256(recipe).hexdigest(), jax.enable_x64.value
    # A task, unlike scattered data, is run again if the worker that holds it is lost.
    shared = client.submit(bytes, recipe, key=f"fesjax-study-{setup[0]}")
    running: dict[Any, Region] = {}
    waiting, finishing = iter(todo), distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(running)
        for region in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_compute, *setup, shared, plan.values_in(region), pure=False)
            running[future] = region
            finishing.add(future)

    try:
        top_up()
        for future in finishing:
            region = running.pop(future)
            top_up()
            yield region, future.result()
    finally:
        client.cancel(list(running))


def _compute(token: str, x64: bool, recipe: bytes, values: Values) -> Block:
    with jax.enable_x64(x64):
        with _lock:
            if token not in _kernels:
                if len(_kernels) >= _KEPT_KERNELS:
                    del _kernels[next(iter(_kernels))]
                _kernels[token] = pickle.loads(recipe).kernel(values)
            kernel = _kernels[token]
        with one_blas_thread:
            return kernel.launch(values)()


def block_for(client: Any, plan: Plan) -> Shape:
    """Blocks that suit a worker's devices, and are enough to share out."""
    if not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, but is {client!r:.80}.")
    if not client.nthreads():
        tell(f"The cluster has no workers yet. Waiting for one at {client.scheduler.address}.")
    devices, points = client.submit(_capacity, plan.footprint, pure=False).result()
    return plan.block(devices, points, least_blocks=4 * max(len(client.nthreads()), 1))


def _capacity(footprint: Footprint) -> tuple[int, int]:
    return jax.local_device_count(), footprint.tile_points()
