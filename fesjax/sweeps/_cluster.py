"""Blocks on the workers of a Dask cluster."""

import dataclasses
import hashlib
import itertools
import pickle
import sys
import threading
from collections.abc import Generator, Iterable
from contextlib import ExitStack
from typing import Any

import jax
from jaxtyping import Array

from .. import __version__, _configure
from .._arguments.extras import import_extra
from .._compile.devices import device_plan, planning_for, using
from .._compile.programs import Recent
from .._compile.scopes import CallScope, call_scope
from .._compile.signatures import split, to_host
from .._warn import warn
from ..studies._progress import tell
from ._blocks import Block, BlockRunner, Values
from ._fingerprint import describe_model
from ._lapack import one_blas_thread
from ._plan import Plan
from ._tiling import Footprint, Region, Shape

# Those of JAX's settings that a worker takes from the client.
_SETTINGS = "enable_x64", "default_matmul_precision", "default_prng_impl", "threefry_partitionable"

# On a worker: the runners of the latest sweeps, each with the moment at which it was checked.
_runners: Recent[tuple[BlockRunner, CallScope]] = Recent(4)
_lock = threading.Lock()


def on_cluster(
    client: Any, plan: Plan, block: Shape, todo: Iterable[Region]
) -> Generator[tuple[Region, Block]]:
    """Results come back to this process, so workers need no shared disk."""
    distributed = import_extra("distributed", "cluster", "client=")
    import cloudpickle

    # Pickled by hand, since a worker must set its precision before it unpickles any array.
    numbers = to_host(split(plan.study)[0])
    recipe = cloudpickle.dumps((plan.arguments, block, numbers, _digest(plan)))
    settings = {name: jax.config.values[f"jax_{name}"] for name in _SETTINGS}
    engine = device_plan().engine
    setup = hashlib.sha256(recipe + repr((settings, engine)).encode()).hexdigest(), settings, engine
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


def _compute(
    token: str, settings: dict[str, object], engine: str, recipe: bytes, values: Values
) -> Block:
    _take_one_gpu()
    _configure.has_chosen = True  # the client has
    with ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        stack.enter_context(using(engine))
        with _lock:
            if (kept := _runners.find(token)) is None:
                with call_scope() as now:
                    kept = _runners.keep(token, (_runner_for(*pickle.loads(recipe)), now))
            runner, now = kept
        # A copy, since the worker's threads each record the programs that they trace.
        with dataclasses.replace(now).entered(), one_blas_thread:
            return runner.launch(values)()


def _runner_for(arguments: tuple, block: Shape, numbers: list[Array], expected: str) -> BlockRunner:
    """The user's code is traced again here, where its modules may hold other values."""
    plan = Plan(*arguments)
    arrays, signature = split(plan.study)
    if [array.shape for array in arrays] == [array.shape for array in numbers]:
        plan.study = signature.filled(numbers)
    if _digest(plan) != expected:
        raise ValueError(
            "On a worker of the cluster, the model is not what it is in this process. A module "
            "that it uses may have been changed here since the worker imported it, or the two have "
            f"other versions: the worker has fesjax {__version__} and JAX {jax.__version__}. "
            "Restart the workers, or call cloudpickle.register_pickle_by_value on that module."
        )
    return plan.runner(block)


def _digest(plan: Plan) -> str:
    with using("vmap"), planning_for("gpu"):  # the one plan that is the same on every machine
        return describe_model(plan)[0]


def engine_of(client: Any) -> str:
    """That which a worker's devices take by default. It waits for a worker."""
    if not hasattr(client, "submit"):
        raise TypeError(f"client must be a distributed.Client, but is {client!r:.80}.")
    if not client.nthreads():
        tell(f"The cluster has no workers yet. Waiting for one at {client.scheduler.address}.")
    return client.submit(_default_engine, pure=False).result()


def _default_engine() -> str:
    _take_one_gpu()
    return device_plan().engine


def block_for(client: Any, plan: Plan) -> Shape:
    """Blocks that suit a worker's devices, and are enough to share out."""
    devices, points = client.submit(_capacity, plan.footprint, pure=False).result()
    return plan.block(devices, points, least_blocks=4 * max(len(client.nthreads()), 1))


def _take_one_gpu() -> None:
    """dask-cuda shows each worker all GPUs, with its own first. JAX would take them all."""
    if "dask_cuda" in sys.modules and jax.config.values["jax_cuda_visible_devices"] == "all":
        jax.config.update("jax_cuda_visible_devices", "0")
        if jax.default_backend() == "gpu" and jax.local_device_count() > 1:
            warn(
                "JAX had started on this worker with all GPUs. Restart the workers, and first call "
                "client.run(lambda: jax.config.update('jax_cuda_visible_devices', '0'))."
            )


def _capacity(footprint: Footprint) -> tuple[int, int]:
    _take_one_gpu()
    return jax.local_device_count(), footprint.tile_points()
