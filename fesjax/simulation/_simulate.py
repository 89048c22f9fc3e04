"""One run of a loop, with every sample kept."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.convert import as_count
from .._arguments.status import Status, as_code, fail_if, first_failure
from .._numerics.linalg import all_finite
from .._numerics.loops import isolating_failures
from .._numerics.types import Numbers, StatusCode
from ._horizon import check_horizon, known_steps
from ._loop import ClosedLoop, check_loop
from ._period import LoopState, PeriodMap, Signals
from ._trajectory import Trajectory

MAX_TRAJECTORY_BYTES = 4 * 2**30


def simulate(
    loop: ClosedLoop, steps: int | None = None, *, duration: Numbers = None, substeps: int = 1
) -> Trajectory:
    """Run the loop from its initial condition, as one `lax.scan`.

    It works under `jit`, `vmap` and `grad`, with τ traced. A run that fails says so in its status,
    and passes no derivative on.

    Args:
        steps: The number of periods. The result has `steps + 1` rows, up to 4 GiB in all.
        duration: Instead of `steps`, as many whole periods as fit; at least one.
        substeps: Above 1, `Trajectory.between` has this many points per period.

    >>> run = fes.simulate(fes.scenarios.siso(tau=5.0), steps=40)
    >>> run.y.shape, round(float(run.y[-1, 0]), 6), fes.Status(run.status).name
    ((41, 1), 1.0, 'OK')
    """
    status = check_loop(loop)
    steps, substeps = known_steps(loop, steps, duration), as_count("substeps", substeps)
    _check_size(loop, steps * (substeps + (substeps > 1)))
    status = as_code(first_failure(status, check_horizon(loop, steps)))
    samples, states, between, status = isolating_failures(
        lambda: _run(loop, status, steps, substeps), _completed
    )
    return Trajectory(**samples._asdict(), state=states, status=status, between=between, loop=loop)


def _completed(result: Any) -> Any:
    return all_finite(result[0]) & (result[-1] != Status.INVALID_INPUT)


def _check_size(loop: ClosedLoop, rows: int) -> None:
    plant = loop.plant
    size = (rows + 1) * (1 + plant.nx + plant.ny + 2 * plant.nu + plant.nw) * loop.x0.dtype.itemsize
    if size > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"A trajectory of {rows:,} rows needs {math.ceil(size / 2**30)} GiB, above the limit "
            "of "
            f"{MAX_TRAJECTORY_BYTES // 2**30} GiB. Take fewer steps, or use sweep, which keeps "
            "only "
            "metrics and can write them to store=."
        )


@eqx.filter_jit
def _run(loop: ClosedLoop, status: StatusCode, steps: int, substeps: int) -> Any:
    period = PeriodMap(loop)

    def step(state: LoopState, k: Any) -> tuple[LoopState, Any]:
        state = period.advance(state, k)
        return state, (state.x, state.z)

    start = period.start()
    final, later = lax.scan(step, start, jnp.arange(steps))
    x, z = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), (start.x, start.z), later)
    times = period.time(jnp.arange(steps + 1))
    samples = jax.vmap(period.observe)(x, jax.vmap(period.input, axis_size=steps + 1)(z), times)
    between, refined = _between(period, samples, substeps) if substeps > 1 else (None, Status.OK)
    diverged = fail_if(~all_finite(samples), Status.NONFINITE)
    return samples, z, between, first_failure(status, final.status, diverged, refined)


def _between(period: PeriodMap, samples: Signals, substeps: int) -> tuple[Signals, StatusCode]:
    """Integrate again from each sample, in shorter stretches."""
    loop = period.loop
    h = loop.tau / substeps
    flow = loop.integrator.flow(loop.plant, loop.disturbance, h)

    def refine(sample: Signals) -> Any:
        def step(x: Any, j: Any) -> Any:
            t = sample.t + j * h
            following, status = flow(x, sample.u, t, sample.t + (j + 1) * h)
            return following, (period.observe(x, sample.u, t), as_code(status))

        return lax.scan(step, sample.x, jnp.arange(substeps, dtype=h.dtype))[1]

    inner, statuses = lax.map(refine, jax.tree.map(lambda rows: rows[:-1], samples))
    joined = jax.tree.map(
        lambda fine, rows: jnp.concatenate([lax.collapse(fine, 0, 2), rows[-1:]]), inner, samples
    )
    return joined, statuses.max()
