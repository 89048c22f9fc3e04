"""A run that keeps metrics instead of samples."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arguments.convert import as_choice
from .._arguments.status import Status, as_code, fail_if, first_failure, succeeded
from .._numerics.linalg import all_finite
from .._numerics.loops import componentwise, isolating_failures, select, strongly_typed
from .._numerics.types import Count, Numbers, StatusCode
from ..controllers._base import problem_of
from ..signals._base import signals_in
from ..simulation._horizon import check_horizon, known_steps
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import LoopState, PeriodMap, Signals
from ..simulation._trajectory import Trajectory
from ._equilibrium import Equilibrium, Finder, with_status
from .metrics._base import AbstractMetric, Sample
from .metrics._named import NAMED_METRICS
from .metrics._reductions import Integral

# Runs whose stored states exceed this many numbers are recomputed in pieces for the gradient.
_CHECKPOINT_ABOVE = 2**16


def measure(
    loop: ClosedLoop,
    metric: str | AbstractMetric,
    steps: int | None = None,
    *,
    duration: Numbers = None,
) -> Array:
    """One metric of one run, as `sweep` computes it. It is differentiable, and NaN on failure.

    The gradient of a long run keeps about √steps states, and recomputes the rest.

    Args:
        metric: A name, as listed under `sweep`, or one of `fesjax.metrics`.
        steps, duration: As in `simulate`.

    >>> round(float(fes.measure(fes.scenarios.siso(), "final_error", steps=40)), 9)
    0.0
    """
    status, steps = check_loop(loop), known_steps(loop, steps, duration)
    status = as_code(first_failure(status, check_horizon(loop, steps)))
    metrics = {"value": as_metric(metric)}
    values, _ = isolating_failures(
        lambda: run_metrics(loop, metrics, jnp.int32(steps), status, limit=steps), _has_values
    )
    return values["value"]


def _has_values(result: tuple[Any, StatusCode]) -> Any:
    return succeeded(result[1])


def as_metric(metric: Any) -> AbstractMetric:
    if isinstance(metric, AbstractMetric):
        return metric
    if not isinstance(metric, str):
        raise TypeError(f"metric must be a name or one of fesjax.metrics, but is {metric!r:.80}.")
    return NAMED_METRICS[as_choice("metric", metric, NAMED_METRICS)]


class _ReadsReference(Exception):
    pass


def _no_reference() -> Equilibrium:
    raise _ReadsReference


class _Run:
    """The fold of some metrics over a loop's samples.

    The equilibrium is solved for only if a metric reads it, and only once if nothing varies in
    time.
    """

    def __init__(self, loop: ClosedLoop, metrics: dict[str, AbstractMetric], steps: Count) -> None:
        self.loop, self.metrics, self.steps = loop, metrics, steps
        self.period = PeriodMap(loop)
        self.readers: set[str] = set()
        jax.eval_shape(self._find_readers)
        self.finder = Finder(loop) if self.readers else None
        self.first = self.finder(self.finder.start(), jnp.zeros(())) if self.finder else None
        self.moves = bool(self.readers) and varies_in_time(loop)

    def _find_readers(self) -> None:
        state = self.period.start()
        sample = self._sample(state, jnp.int32(0), _no_reference)
        for name, metric in self.metrics.items():
            try:
                metric.result(metric.update(metric.init(sample), sample), sample, state.status)
            except _ReadsReference:
                self.readers.add(name)

    def _sample(self, state: LoopState, k: Count, reference: Any) -> Sample:
        signals = self.period.observe(state.x, self.period.input(state.z), self.period.time(k))
        return Sample(self.loop, k, self.steps, signals, state.z, reference)

    def start(self) -> Any:
        state = self.period.start()
        sample = self._sample(state, jnp.int32(0), lambda: self.first)
        sums = {name: metric.init(sample) for name, metric in self.metrics.items()}
        return state, self.first if self.moves else None, strongly_typed(sums)

    def step(self, k: Count, carry: Any) -> Any:
        state, latest, sums = carry
        state = self.period.advance(state, k)
        if self.finder and self.moves:
            found = self.finder(latest.z, self.period.time(k + 1))
            latest = with_status(found, first_failure(latest.status, found.status))
        sample = self._sample(state, k + 1, lambda: latest or self.first)
        sums = {name: metric.update(sums[name], sample) for name, metric in self.metrics.items()}
        return state, latest, strongly_typed(sums)

    def finish(self, carry: Any, status: StatusCode) -> tuple[dict[str, Array], StatusCode]:
        state, latest, sums = carry
        reference = latest or self.first
        last = self._sample(state, self.steps, lambda: reference)
        diverged = fail_if(~all_finite((last.x, last.y, last.u)), Status.NONFINITE)
        ran = first_failure(status, state.status, diverged)
        tracked = first_failure(ran, reference.status if reference else Status.OK)
        values = {}
        for name, metric in self.metrics.items():
            own = tracked if name in self.readers else ran
            value = jnp.asarray(metric.result(sums[name], last, own))
            is_float = jnp.issubdtype(value.dtype, jnp.floating)
            values[name] = jnp.where(succeeded(own), value, jnp.nan) if is_float else value
        return values, tracked


def varies_in_time(loop: ClosedLoop) -> bool:
    """Whether the equilibrium can move. A controller without a problem may read the time itself."""
    signals = signals_in((loop.disturbance, loop.controller))
    return problem_of(loop.controller) is None or not all(s.is_constant for s in signals)


@eqx.filter_jit
def run_metrics(
    loop: ClosedLoop,
    metrics: dict[str, AbstractMetric],
    steps: Count,
    status: StatusCode,
    limit: int | None = None,
) -> tuple[dict[str, Array], StatusCode]:
    """The metrics after `steps` periods. With a static `limit` on those, it is differentiable."""
    run = _Run(loop, metrics, steps)
    start = run.start()
    split, join = componentwise(start)

    def step(k: Count, parts: Any) -> Any:
        return split(run.step(k, join(parts)))

    if limit is None:
        parts = lax.fori_loop(jnp.int32(0), steps, step, split(start))
    else:
        parts = _checkpointed(step, split(start), steps, limit)
    return run.finish(join(parts), status)


def _checkpointed(step: Any, carry: Any, steps: Count, limit: int) -> Any:
    def masked(carry: Any, k: Count) -> tuple[Any, None]:
        return select(k < steps, step(jnp.minimum(k, steps - 1), carry), carry), None

    if limit * sum(leaf.size for leaf in jax.tree.leaves(carry)) <= _CHECKPOINT_ABOVE:
        return lax.scan(masked, carry, jnp.arange(limit, dtype=jnp.int32))[0]
    width = math.isqrt(limit - 1) + 1
    pieces = jnp.arange(-(-limit // width) * width, dtype=jnp.int32).reshape(-1, width)
    piece = jax.checkpoint(lambda carry, ks: (lax.scan(masked, carry, ks)[0], None))
    return lax.scan(piece, carry, pieces)[0]


@eqx.filter_jit
def integrals(run: Trajectory, metrics: dict[str, Integral]) -> dict[str, Array]:
    """Integrals over a run that is already at hand, for metrics that need no reference."""

    def integrands(k: Count, signals: Signals, state: Any) -> dict[str, Array]:
        sample = Sample(run.loop, k, jnp.int32(len(run.t) - 1), signals, state, _no_reference)
        return {name: metric.fn(sample) for name, metric in metrics.items()}

    rows = Signals(run.t, run.x, run.y, run.u, run.w)
    values = jax.vmap(integrands)(jnp.arange(len(run.t)), rows, run.state)
    return {name: own[1:].sum(axis=0) * run.loop.tau for name, own in values.items()}
