"""A run that keeps metrics instead of samples."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._arguments.status import Status, as_code, fail_if, first_failure, succeeded
from .._compile.jax_internals import at_top_level
from .._compile.programs import Executable, by_signature
from .._compile.scopes import call_scope
from .._compile.signatures import with_fields
from .._kernel.call import in_kernel
from .._numerics.linalg import all_finite, norm
from .._numerics.loops import select, strongly_typed
from .._numerics.precision import by_precision, just_after
from .._numerics.runs import FEW, isolating_failures
from .._numerics.structure import is_traced
from .._numerics.sums import is_long
from .._numerics.types import Count, Flag, Input, Numbers, Scalar, StatusCode, Vector
from ..simulation._attempts import attempted, work_of
from ..simulation._capacity import sized
from ..simulation._driver import run_periods
from ..simulation._ending import Watch, ending_of
from ..simulation._horizon import as_horizon, check_horizon, known_steps, traced_steps
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import LoopState, Observer, PeriodMap, Signals
from ._equilibrium import find_later
from ._equilibrium_problem import equilibrium_problem, varies_in_time
from ._finder import Equilibrium, EquilibriumResult, Finder, attempt_of, check_branch, with_status
from ._linearisation import OF_LINEARISATION, of_linearisation
from ._reached import from_pilot, look_for_others
from .between._walk import Progress, Reference, Walk
from .certificates._certified import Certified
from .metrics._base import AbstractMetric, Sample, signals_of
from .metrics._continuous import as_metric, continuous_among, results_from, sampled_version
from .regions._size import ProvenSize

# The metrics that prove. They have no slope.
Proof = Certified | ProvenSize
PROOFS: dict[str, Callable[[], Proof]] = {"certified": Certified, "proven_size": ProvenSize}


def is_better_high(metric: object) -> bool:
    return isinstance(metric, Proof) or metric == "decay_rate"


@call_scope()
def measure(
    loop: ClosedLoop,
    metric: str | AbstractMetric | Proof,
    steps: int | None = None,
    *,
    duration: Numbers = None,
) -> Array:
    """One metric of one run, as `sweep` computes it. It is differentiable, and NaN on failure.

    Its gradient in up to eight numbers is taken in forward mode, which stores nothing. In more, it
    keeps about √steps states, and recomputes the rest. With `duration`, τ may be traced too.

    Args:
        metric: A name, as listed under `sweep`, or one of `fesjax.metrics`.
        steps, duration: As in `simulate`. The radii and the proofs need neither.

    >>> round(float(fes.measure(fes.scenarios.siso(), "final_error", steps=40)), 9)
    0.0
    """
    if isinstance(metric, str) and metric in OF_LINEARISATION:
        if steps is None and duration is None:
            return of_linearisation(loop, metric, None, None)
        check_loop(loop)
        steps, duration = as_horizon(steps, duration)
        if steps is None:
            return of_linearisation(loop, metric, traced_steps(duration, loop.tau)[0], duration)
        return of_linearisation(loop, metric, steps, steps * loop.tau)
    metric = PROOFS[metric]() if isinstance(metric, str) and metric in PROOFS else metric
    if isinstance(metric, Proof):
        status, loop = check_loop(loop), sized(loop)
        return jnp.where(status == Status.OK, metric(loop), jnp.nan)
    return measure_all(loop, {"value": metric}, steps, duration)["value"]


@call_scope()
def measure_all(
    loop: ClosedLoop,
    given: Mapping[str, str | AbstractMetric],
    steps: int | None = None,
    duration: Numbers = None,
) -> dict[str, Array]:
    """Several metrics of one run."""
    status, loop = check_loop(loop), sized(loop)
    steps, duration = as_horizon(steps, duration)
    if steps is None and is_traced(duration, loop.tau):
        count, fits = traced_steps(duration, loop.tau)
        status = first_failure(status, fits)
    else:
        steps = known_steps(loop, steps, duration)
        count = cast(Count, np.int32(steps))
    status = as_code(first_failure(status, check_horizon(loop, count)))
    metrics = {name: as_metric(metric) for name, metric in given.items()}
    conditions = (
        equilibrium_problem(loop, as_controlled=False) if readers_of(loop, metrics) else None
    )
    has_others = conditions and look_for_others(conditions)()
    end, limit = duration if continuous_among(metrics) else None, None if at_top_level() else steps

    def attempt(loop: ClosedLoop) -> tuple[dict[str, Array], StatusCode]:
        started = (
            with_fields(conditions, u0=from_pilot(loop, count).u0) if has_others else conditions
        )

        def chain() -> tuple[dict[str, Array], StatusCode]:
            first = find_later(started, 0.0) if started else None
            kind = not at_top_level(), is_long(steps or math.inf)
            return _measured.for_steps(work_of(loop, steps or 0))(
                loop, metrics, count, end, status, first, limit, *kind
            )

        # Reverse mode needs to know the length.
        return isolating_failures(
            chain, lambda result: succeeded(result[1]), FEW if steps else math.inf
        )

    return attempted(loop, attempt)[0]


class _ReadsReference(Exception):
    pass


def _reference(point: Equilibrium | None) -> Equilibrium:
    if point is None:
        raise _ReadsReference
    return point


@by_signature
def readers_of(loop: ClosedLoop, metrics: dict[str, AbstractMetric]) -> frozenset[str]:
    """The metrics that read the equilibrium."""
    period, one, readers = Observer(loop), jnp.int32(1), set()
    state = period.start()
    reference = jax.tree_util.Partial(_reference, None)
    sample = Sample(loop, one, one, period.observe(state, one), state.z, reference)
    for name, given in metrics.items():
        metric = sampled_version(given)
        try:
            metric.result(metric.update(metric.init(sample), sample), sample, state.status)
        except _ReadsReference:
            readers.add(name)
    return frozenset(readers)


class _Carry(NamedTuple):
    state: LoopState
    latest: EquilibriumResult | None  # if the equilibrium moves
    sums: dict[str, PyTree]
    between: Progress | None
    watch: Watch


class _Run:
    """The fold of some metrics over a loop's samples, given the equilibrium at the first.

    Continuous metrics over a `duration` take one more trip, for what is left of it.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        metrics: dict[str, AbstractMetric],
        steps: Count,
        duration: Scalar | None,
        first: EquilibriumResult | None,
        long: bool,
        differentiable: bool,
    ) -> None:
        self.steps, self.first, self.long, self.period = steps, first, long, PeriodMap(loop)
        self.names, self.continuous = list(metrics), continuous_among(metrics)
        self.metrics = {name: m for name, m in metrics.items() if name not in self.continuous}
        self.ending = ending_of(loop)
        self.readers = readers_of(loop, metrics) if first else frozenset()
        moves = first and varies_in_time(loop)
        self.finder = (
            Finder(equilibrium_problem(loop, as_controlled=False), repeated=True) if moves else None
        )
        self.end, self.walk = duration if self.continuous else None, None
        self.follows = bool(moves) and not self.readers.isdisjoint(self.continuous)
        if self.continuous:
            point = first.point if first else None
            arguments = self.continuous, self._sample_of, point, self.follows, self.end
            self.walk = Walk(self.period, *arguments, differentiable)

    def _sample_of(
        self, k: Count, signals: Signals, z: PyTree, point: Equilibrium | None
    ) -> Sample:
        reference = jax.tree_util.Partial(_reference, point)
        return Sample(self.period.loop, k, self.steps, signals, z, reference, self.long)

    def _sample(self, state: LoopState, k: Count, latest: EquilibriumResult | None) -> Sample:
        rest = latest or self.first
        return self._sample_of(
            k, self.period.observe(state, k), state.z, rest.point if rest else None
        )

    def start(self) -> _Carry:
        state = self.period.start()
        sample = self._sample(state, jnp.int32(0), None)
        sums = {name: metric.init(sample) for name, metric in self.metrics.items()}
        latest = self.first._replace(settled=None) if self.first and self.finder else None
        between = self.walk.start(state, self.long) if self.walk else None
        watch = self.ending.first(sample.y)
        return _Carry(state, latest, *strongly_typed((sums, between, watch)))

    def trip(self, number: Count, carry: _Carry) -> _Carry:
        if self.end is None:
            return self._step(number, carry, False)
        # The sampled metrics get one period even if the duration is shorter. That then comes last.
        whole = jnp.where(just_after(self.end) < self.period.loop.tau, 0, self.steps)
        after = self._step(jnp.minimum(number, whole), carry, number == whole)
        between = select(number <= whole, after.between, carry.between)
        return select(number == whole, carry, after)._replace(between=between)

    def _step(self, k: Count, carry: _Carry, is_last: Flag | bool) -> _Carry:
        latest, between = carry.latest, carry.between
        if self.walk and between:
            between, state = self.walk.over_period(
                between, carry.state, k, self._reference(carry), is_last
            )
        else:
            state = self.period.advance(carry.state, k)
        if latest:
            latest = self._at_sample(latest, carry.state, state, k + 1)
        sample = self._sample(state, k + 1, latest)
        sums = {
            name: metric.update(carry.sums[name], sample) for name, metric in self.metrics.items()
        }
        watch = self.ending.after(carry.watch, signals_of(sample), k + 1, self.steps)
        return _Carry(state, latest, *strongly_typed((sums, between, watch)))

    def _reference(self, carry: _Carry) -> Reference:
        if self.follows and (latest := carry.latest):
            return lambda t: self._followed(latest, carry.state, t).point
        return lambda _: self.first.point if self.first else None

    def _at_sample(
        self, latest: EquilibriumResult, before: LoopState, state: LoopState, k: Count
    ) -> EquilibriumResult:
        """A run that ends at rest starts the last search, in case it is in another basin by now."""
        problem, now = cast(Finder, self.finder).conditions.problem, self.period.observe(state, k)
        if problem is None or cast(Finder, self.finder).conditions.controller:
            return self._followed(latest, state, now.t)
        u, y, last_u, known = lax.stop_gradient(
            (now.u, now.y, self.period.input(before.z), latest.point)
        )
        rests_aside = (k == self.steps) & (norm(u - last_u) < 1e-3 * norm(u - known.u))
        own = latest.attempt._replace(z=problem.at(now.t).start(u, y))
        found = self._followed(
            latest._replace(attempt=select(rests_aside, own, latest.attempt)), state, now.t
        )
        gaps = [norm(lax.stop_gradient(point.y) - y) for point in (found.point, known)]
        has_left = (
            rests_aside & (gaps[0] < 0.1 * gaps[1]) & (gaps[1] > by_precision(1e-6, 1e-3) * norm(y))
        )
        status = first_failure(found.point.status, fail_if(has_left, Status.OTHER_BRANCH))
        return found._replace(point=with_status(found.point, status))

    def _followed(
        self, latest: EquilibriumResult, state: LoopState, t: Scalar
    ) -> EquilibriumResult:
        finder, start = cast(Finder, self.finder), latest.attempt
        if finder.conditions.integers:  # of equally good levels, those nearest to the run's
            start = start._replace(z=_with_run_levels(start.z, self.period.input(state.z), finder))
        if finder.conditions.controller:  # with the run's counters and switches
            start = start._replace(discrete=attempt_of(state.z, None).discrete)
        found, attempt, _ = finder(start, t)
        status = first_failure(latest.point.status, found.status)
        # A search from NaN ends at once, and after one failure the metrics are NaN anyway.
        return EquilibriumResult(with_status(found, status), attempt._replace(z=found.z), None)

    def finish(self, carry: _Carry, status: StatusCode) -> tuple[dict[str, Array], StatusCode]:
        (state, latest, sums, between, watch), loop = carry, self.period.loop
        rest, last = latest or self.first, self._sample(state, self.steps, latest)
        diverged = fail_if(~all_finite((last.flat_x, last.y, last.u)), Status.NONFINITE)
        ending = self.ending.status(watch, signals_of(last), state.z, self.steps)
        ran = as_code(first_failure(status, state.status, diverged, ending))
        tracked = ran
        if rest:
            branch = check_branch(loop.plant, rest, last.flat_x, last.u, last.w)
            tracked = as_code(first_failure(ran, rest.point.status, branch))
        outcomes = {name: tracked if name in self.readers else ran for name in self.names}
        values = {n: m.result(sums[n], last, outcomes[n]) for n, m in self.metrics.items()}
        if self.walk and between:
            end = self.steps * loop.tau if self.end is None else self.end
            totals = between.totals.as_terms(self.walk.bands)
            values |= results_from(self.continuous, totals, end, last)
            followed = first_failure(check_horizon(loop, end, 1.0), between.status)
            for name in self.continuous:
                lost = fail_if(jnp.isnan(values[name]).any(), Status.NONFINITE)
                outcomes[name] = as_code(first_failure(outcomes[name], followed, lost))
                tracked = as_code(first_failure(tracked, outcomes[name]))
        return {n: _unless_failed(values[n], outcomes[n]) for n in self.names}, tracked


def _with_run_levels(z: Vector, u: Input, finder: Finder) -> Vector:
    """A program's z has u in its middle."""
    chosen = np.array(finder.conditions.integers)
    return z.at[(len(z) - len(u)) // 2 + chosen].set(u[chosen])


def _unless_failed(value: Numbers, outcome: StatusCode) -> Array:
    value = jnp.asarray(value)
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.where(succeeded(outcome), value, jnp.nan) if is_float else value


def run_metrics(
    loop: ClosedLoop,
    metrics: dict[str, AbstractMetric],
    steps: Count,
    duration: Scalar | None,
    status: StatusCode,
    first: EquilibriumResult | None,
    limit: int | None,
    differentiable: bool,
    long: bool,
) -> tuple[dict[str, Array], StatusCode]:
    """The metrics after `steps` periods. A static `limit` on those serves reverse mode, and a GPU.

    `first` is the equilibrium at t = 0, if any metric reads one. A `long` run compensates its sums.
    """
    # What it works out, an axis may share.
    run = _Run(loop, metrics, steps, duration, first, long, differentiable)

    def whole_run() -> tuple[dict[str, Array], StatusCode]:
        extra = int(run.end is not None)
        last, _ = run_periods(
            lambda carry, number: (run.trip(number, carry), None),
            run.start(),
            steps + 1 if extra else steps,
            limit=None if limit is None else limit + extra,
            differentiable=differentiable,
            may_end_early=duration is not None,
        )
        return run.finish(last, status)

    return whole_run() if differentiable else in_kernel(whole_run)


_measured = Executable(run_metrics, False)
