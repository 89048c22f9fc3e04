"""One run of a loop, with every sample kept."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._arguments.convert import as_count
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure, succeeded
from .._compile.jax_internals import at_top_level
from .._compile.programs import executable
from .._compile.scopes import call_scope
from .._compile.signatures import to_device, to_host
from .._kernel.call import in_kernel
from .._numerics.loops import joined, rows_of, select
from .._numerics.runs import FEW, isolating_failures
from .._numerics.structure import namespace
from .._numerics.types import Count, Numbers, Scalar, StatusCode
from ._attempts import attempted, work_of
from ._capacity import sized
from ._driver import run_periods
from ._ending import check_ending, ending_of
from ._horizon import check_horizon, known_steps
from ._loop import ClosedLoop, check_loop
from ._motion import Motion, disturbance_at
from ._period import LoopState, PeriodMap, Signals, blank_state
from ._trajectory import Trajectory

MAX_TRAJECTORY_BYTES = 4 * 2**30
_PIECE_BYTES = 2**19, 2**25


class _Rows(NamedTuple):
    """One sample or many, each with the finer grid of the period that led to it."""

    samples: Signals
    states: PyTree
    between: Signals | None


@call_scope()
def simulate(
    loop: ClosedLoop, steps: int | None = None, *, duration: Numbers = None, substeps: int = 1
) -> Trajectory:
    """Run the loop from its initial condition, as one compiled loop.

    It works under `jit`, `vmap` and `grad`, with τ traced. A run that fails says so in its status,
    and its slope is NaN unless the loss masks it. Outside these, another number of steps compiles
    nothing.

    Args:
        steps: The number of periods. The result has `steps + 1` rows, up to 4 GiB in all.
        duration: Instead of `steps`, as many whole periods as fit; at least one.
        substeps: Above 1, `Trajectory.between` has this many points per period.

    >>> run = fes.simulate(fes.scenarios.siso(tau=5.0), steps=40)
    >>> run.y.shape, round(float(run.y[-1, 0]), 6), fes.Status(run.status).name
    ((41, 1), 1.0, 'OK')
    """
    checked, loop = check_loop(loop), sized(loop)
    steps, substeps = known_steps(loop, steps, duration), as_count("substeps", substeps)
    _check_size(loop, steps, substeps)
    checked = as_code(first_failure(checked, check_horizon(loop, steps)))

    def run(tried: ClosedLoop) -> tuple[_Rows, StatusCode]:
        if not at_top_level():
            return isolating_failures(
                lambda: _run(tried, checked, steps, substeps), lambda own: succeeded(own[1]), FEW
            )
        rows, status = _run_in_pieces(tried, checked, steps, substeps)
        # An earlier failure may hide that the attempt has given up.
        is_cut_short = (
            int(status) not in (Status.OK, Status.NONFINITE) and np.isnan(rows.samples.x).any()
        )
        return rows, as_code(Status.NOT_RUN) if is_cut_short and tried is not loop else status

    rows, status = attempted(loop, run)
    samples, states, between = rows
    return Trajectory(**samples._asdict(), state=states, status=status, between=between, loop=loop)


def _row_bytes(loop: ClosedLoop, substeps: int) -> int:
    """Of one period: the sample, the controller's state, and the points between."""
    plant, state = loop.plant, jax.tree.leaves(blank_state(loop).z)
    signals = (1 + plant.nx + plant.ny + plant.nu + plant.nw) * loop.x0.dtype.itemsize
    return signals * (substeps + (substeps > 1)) + sum(a.size * a.dtype.itemsize for a in state)


def _check_size(loop: ClosedLoop, steps: int, substeps: int) -> None:
    if (size := (steps + 1) * _row_bytes(loop, substeps)) > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"A trajectory of {steps:,} steps needs {math.ceil(size / 2**30)} GiB, above the limit "
            f"of {MAX_TRAJECTORY_BYTES // 2**30} GiB. Take fewer steps, or use sweep, which keeps "
            "only metrics and can write them to store=."
        )


class _Stepper:
    def __init__(self, loop: ClosedLoop, substeps: int) -> None:
        self.period, self.substeps, self.h = PeriodMap(loop), substeps, loop.tau / substeps
        # Dead times and ticks fall into each stretch of a period differently.
        self.are_alike = not loop.history and loop.plant.sample_time() is None
        if substeps > 1 and self.are_alike:
            self.fine_motion = Motion(loop, (jnp.zeros(()), self.h))

    def row(self, state: LoopState, k: Count) -> _Rows:
        return _Rows(self.period.observe(state, k), state.z, None)

    def step(self, state: LoopState, k: Count) -> tuple[LoopState, PyTree]:
        """The next state and its row, and how the finer integration ended."""
        between, refined = self._refine(state, k) if self.substeps > 1 else (None, None)
        state = self.period.advance(state, k)
        return state, (self.row(state, k + 1)._replace(between=between), refined)

    def _refine(self, state: LoopState, k: Count) -> tuple[Signals, StatusCode]:
        """Integrate again from the sample, in shorter stretches."""
        loop, sample = self.period.loop, self.period.observe(state, k)

        def stretch(start: Signals, j: Scalar) -> tuple[Signals, tuple[Signals, StatusCode]]:
            t = sample.t + j * self.h
            window = (j - 1) * self.h, self.h
            motion = self.fine_motion if self.are_alike else Motion(loop, window)
            x, y, status = motion(start.x, sample.u, state.past, start.t, t)
            end = Signals(t, x, y, sample.u, disturbance_at(loop, t))
            return end, (start, as_code(status))

        fine, statuses = lax.scan(stretch, sample, jnp.arange(1, self.substeps + 1, dtype=float))[1]
        return fine, _worst(statuses)


def _worst(statuses: Array) -> StatusCode:
    return namespace(statuses).where(statuses.min() < 0, statuses.min(), statuses.max())


def _assemble(
    loop: ClosedLoop, first: _Rows, later: _Rows, refined: Array | None, status: Outcome
) -> tuple[_Rows, StatusCode]:
    """In NumPy, unless the rows are traced."""
    samples, states = joined([rows_of(first[:2], None), later[:2]])
    between = None
    if later.between:
        flat = jax.tree.map(
            lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), later.between
        )
        between = joined([flat, rows_of(samples, slice(-1, None))])
    xp = namespace(samples)
    diverged = fail_if(
        ~xp.array([xp.isfinite(rows).all() for rows in samples]).all(), Status.NONFINITE
    )
    status = first_failure(status, diverged, Status.OK if refined is None else _worst(refined))
    ending = check_ending(ending_of(loop), samples, rows_of(states, -1))
    status = first_failure(status, ending)
    return _Rows(samples, states, between), as_code(status)


@executable()
def _run(
    loop: ClosedLoop, status: StatusCode, steps: int, substeps: int
) -> tuple[_Rows, StatusCode]:
    stepper = _Stepper(loop, substeps)
    start = stepper.period.start()
    final, (later, refined) = run_periods(
        stepper.step, start, steps, keeps_rows=True, differentiable=True
    )
    first = stepper.row(start, jnp.int32(0))
    return _assemble(loop, first, later, refined, first_failure(status, final.status))


def _run_in_pieces(
    loop: ClosedLoop, status: StatusCode, steps: int, substeps: int
) -> tuple[_Rows, StatusCode]:
    # Each piece discretises the plant again, which a large one must spread over many rows.
    least, most = (size // _row_bytes(loop, substeps) for size in _PIECE_BYTES)
    capacity = max(least, min(32 * loop.plant.nx, most), 1)
    advance = _advance.for_steps(work_of(loop, steps * substeps))
    state, pieces = blank_state(loop), []
    for done in range(0, steps, capacity):
        count = min(capacity, steps - done)
        state, first, rows = advance(
            loop, state, np.array([done, count], np.int32), capacity, substeps
        )
        pieces.append(rows_of(to_host(rows), slice(count)))
    later, refined = joined(pieces) if len(pieces) > 1 else pieces[0]
    return to_device(
        _assemble(loop, to_host(first), later, refined, first_failure(status, state.status))
    )


@executable()
def _advance(
    loop: ClosedLoop, state: LoopState, span: Numbers, capacity: int, substeps: int
) -> tuple[LoopState, _Rows, tuple[_Rows, Array | None]]:
    """From sample span[0], which is `state` unless it is the first, over span[1] periods."""
    stepper, (done, count) = _Stepper(loop, substeps), span

    def started() -> tuple[LoopState, _Rows]:
        start = stepper.period.start()
        return select(done == 0, start, state), stepper.row(start, jnp.int32(0))

    def step(state: LoopState, k: Count) -> tuple[LoopState, PyTree]:
        return in_kernel(lambda: stepper.step(state, done + k))

    start, first = in_kernel(started)
    last, rows = run_periods(step, start, count, limit=capacity, keeps_rows=True)
    return last, first, rows
