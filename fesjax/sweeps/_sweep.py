"""Many runs, as one labelled dataset."""

import functools
import os
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, Literal

import jax

from .._arguments.convert import as_choice
from .._compile.devices import ENGINES, using
from .._compile.programs import import_quickly
from .._compile.scopes import call_scope
from .._numerics.types import Numbers
from ..simulation._loop import ClosedLoop
from ..studies._progress import progress_line
from ..studies._study import DEFAULT_METRICS
from ..studies._target import calling_builder_if_needed
from ._blocks import Block
from ._cluster import block_for, engine_of, on_cluster
from ._doubts import warn_after
from ._lapack import one_blas_thread
from ._memory import Memory
from ._plan import MAX_BYTES, Plan
from ._store import Store
from ._tiling import Region, Shape

if TYPE_CHECKING:
    import xarray as xr


@calling_builder_if_needed
@call_scope()
def sweep(
    target: ClosedLoop | Callable[..., ClosedLoop],
    axes: Mapping[Any, Any],
    steps: int | None = None,
    metrics: Any = DEFAULT_METRICS,
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    *,
    duration: Numbers = None,
    paired: bool = False,
    chunk_size: int | None = None,
    progress: bool = True,
    engine: Literal["kernel", "vmap"] | None = None,
) -> "xr.Dataset":
    """Compute metrics on a grid of loops, in chunks across all devices.

    The result has one dimension per axis, one variable per metric, and `status`. A point that fails
    gets the status of its first failure, and leaves the others alone. It keeps the metrics that do
    not rest on what failed, and the others are NaN: a run that diverges keeps its spectral radius,
    and a loop without an equilibrium keeps its cost and its verdict. These metrics have names,
    where y* is the equilibrium at each sample and means are over the samples 1 to `steps`:

    - `"spectral_radius"`: the largest ρ over the levels that the loop's signals take.
    - `"worst_time"`: when they have that level. It is a default metric if they vary.
    - `"final_spectral_radius"`: ρ at the end of the run.
    - `"decay_rate"`: -ln ρ / τ, the rate per unit of time. Unlike ρ, it compares periods fairly.
    - `"certified"`: 1 where the loop is proven globally stable, else 0; see `metrics.Certified`.
    - `"proven_size"`: that of the largest proven box of starts; see `metrics.ProvenSize`.
    - `"tracking_error"`, `"input_error"`: the root mean square of ‖y - y*‖ and of ‖u - u*‖.
    - `"final_error"`: ‖y - y*‖ at the last sample.
    - `"settling_time"`: see `metrics.SettlingTime`.
    - `"cost"`: the mean of the problem's objective.
    - `"regret"`: the mean of that above the equilibrium's. Breaking a limit can make it negative.
    - `"constraint_violation"`, `"mean_violation"`: the peak and the mean of its violation.
    - `"final_violation"`: the violation at the last sample.
    - `"disagreement"`, `"final_disagreement"`: the root mean square of ‖λᵢ - their mean‖ over the
      players of a game, through the run or at its last sample.
    - `"switches"`, `"reversals"`, `"last_switch"`: how often the integer inputs moved, how often
      they turned back, and when one last moved; see `metrics.Switches`.
    - `"verdict"`: a `Verdict`; see `metrics.Convergence`.

    The settling time and the peak and the mean of the violation are taken over continuous time.
    The others see only the samples. `metrics.Continuous` and `metrics.Sampled` change that. A
    warning says so if the radius and the verdict disagree at over 2 % of the points.

    Args:
        target: A loop, whose axes are attribute paths such as `"controller.gamma"` or
            `"plant.A[1, 1]"`. Or a JAX-traceable function that builds a loop, whose axes are its
            keywords or paths into that loop.
        axes: Values by name, of shape (n,) or, for an array, (n, *its shape). A tuple of names with
            a tuple of lists varies them together, along a dimension `point`. So does a pandas
            `DataFrame` with a row per point.
        steps: The number of periods in each run. The spectral radius and decay rate need none.
        metrics: Names, `fesjax.metrics` objects or functions of the loop. A dict names them.
            The default leaves the radius out for a loop that has none.
        store: A local folder to write the results to as a Zarr store, block by block. The same call
            again computes only what is missing, and waits for any other process that is writing
            there. Without a store, the results may take up to 2 GiB. Larger ones are read from
            the store as they are used.
        client: A `distributed.Client`, whose workers then do the computing.
        duration: Instead of `steps`, a common length of time: each run takes the periods that fit,
            and a `Continuous` metric the whole of it.
        paired: Vary all axes together instead of as a product.
        chunk_size: The points that one device computes at once. The default suits the device.
        progress: Show a progress line while the sweep compiles, or if it takes over a second. In
            a log, that is one whole line per minute.
        engine: `"kernel"` compiles a loop's whole run to machine code, and raises if it cannot.
            `"vmap"` leaves the batch to XLA. By default a CPU takes the kernel where it can, and a
            GPU `vmap`. The result's attributes `engine` and `engine_reason` tell which, and why.

    >>> axes = {"tau": [1.0, 5.0], "controller.gamma": [0.2, 0.8]}
    >>> grid = fes.sweep(fes.scenarios.siso(), axes, metrics="spectral_radius")
    >>> (grid.spectral_radius < 1).values.tolist()
    [[True, False], [True, True]]
    """
    plan = Plan(target, axes, steps, duration, metrics, paired, chunk_size, in_memory=store is None)
    asked = None if engine is None else as_choice("engine", engine, ENGINES)
    with ExitStack() as stack:
        if client is None:
            block = plan.block(jax.local_device_count(), plan.footprint.tile_points())
            stack.enter_context(using(asked))
        else:
            default, block = engine_of(client), block_for(client, plan)
            stack.enter_context(using(asked or default))
        if asked == "kernel" and (reason := plan.engine.get("engine_reason")):
            raise ValueError(f"The kernel cannot take this sweep, because {reason}.")
        results = Memory(plan, block) if store is None else Store(plan, block, store, stack)
        if results.finished < plan.size:
            compute = _locally if client is None else functools.partial(on_cluster, client)
            with (
                progress_line(plan.size, results.finished, "loop", shown=progress) as advance,
                closing(compute(plan, results.block, results.missing())) as blocks,
            ):
                for region, values in blocks:
                    results.write(region, values)
                    advance(values["status"].size)
        grid = results.dataset()
    if grid.nbytes <= MAX_BYTES:  # a larger one is not in memory
        warn_after(plan, grid)
    return grid


def as_in_sweep(loop: ClosedLoop, steps: int, metrics: Any) -> Block:
    """The metrics of this one loop, as one of several on each device."""
    copies = 2 * jax.local_device_count()
    plan = Plan(loop, {"tau": [float(loop.tau)] * copies}, steps, None, metrics, False, None)
    ((_, values),) = _locally(plan, (copies,), [(slice(0, copies),)])
    return {name: array[-1] for name, array in values.items()}


def _locally(plan: Plan, block: Shape, todo: Iterable[Region]) -> Generator[tuple[Region, Block]]:
    """Keep one block running while the one before is collected."""
    runner, running = plan.runner(block), None
    import_quickly("xarray")  # while the programs compile
    with one_blas_thread:
        for region in todo:
            finishing, running = running, (region, runner.launch(plan.values_in(region)))
            if finishing:
                yield finishing[0], finishing[1]()
        if running:
            yield running[0], running[1]()
