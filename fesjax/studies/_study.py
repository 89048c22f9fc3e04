"""What is computed at each point of a sweep."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import map_parts
from .._arguments.convert import as_choice
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.programs import by_signature
from .._compile.signatures import to_host
from .._numerics.types import Count, Numbers, Scalar, StatusCode
from ..analysis._finder import EquilibriumResult
from ..analysis._linearisation import (
    OF_LINEARISATION,
    Radii,
    ends_otherwise,
    linearisation_after,
    radii_of,
    require_radius,
    spectral_radius,
)
from ..analysis._measure import PROOFS, readers_of, run_metrics
from ..analysis._powers import Provisional
from ..analysis._reached import from_pilot
from ..analysis._tangents import Linearisation
from ..analysis.metrics._base import AbstractMetric
from ..analysis.metrics._continuous import Continuous, Sampled, as_metric
from ..analysis.metrics._named import NAMED_METRICS
from ..simulation._attempts import under
from ..simulation._horizon import MAX_STEPS, as_horizon, check_horizon, traced_steps
from ..simulation._loop import ClosedLoop
from ..simulation.integrators._base import AbstractIntegrator
from ._family import Family
from ._target import Point, Target

DEFAULT_METRICS: tuple[str, ...] = ("spectral_radius", "tracking_error", "verdict")
_FINAL = "final_spectral_radius"

Results = tuple[dict[str, Array], StatusCode]


class SharedEquilibrium(NamedTuple):
    """What the points of a study share if they differ only in τ and gains."""

    reference: EquilibriumResult | None
    linearisation: Linearisation | None


class ForHost(eqx.Module):
    """In the place of a metric of the radii, what the host has yet to finish."""

    radii: Radii
    metric: str = eqx.field(static=True)


def finished(results: PyTree) -> PyTree:
    def finish(value: ForHost) -> Numbers:
        radii = value.radii
        return Radii(radii.values, *to_host((radii.times, radii.tau))).worst(value.metric)

    return map_parts(ForHost, finish, results)


def metric_of(radii: Radii, metric: str) -> Array:
    if not isinstance(radii.values, Provisional):
        return radii.worst(metric)
    kept = (
        radii.times if metric == "worst_time" else None,
        radii.tau if metric == "decay_rate" else None,
    )
    return cast(Array, ForHost(Radii(radii.values, *cast(tuple, kept)), metric))


class Needs(NamedTuple):
    reference: bool
    linearisation: bool
    # Whether the controller's sensitivity is the plant's at every point; None to see when tracing.
    exact: bool | None
    # Whether each point's searches start where a pilot run rests, for want of one solution.
    pilot: bool = False


class Study(eqx.Module):
    """A target, a horizon and metrics.

    The metrics fall into two stages, each its own program, and both start from the shared
    equilibrium. One simulates, and the other linearises or calls a function of the loop.
    """

    target: Target
    steps: Count | None
    duration: Scalar | None
    simulated: dict[str, AbstractMetric]
    direct: dict[str, str | Callable[[ClosedLoop], Numbers]]
    needs: Needs = eqx.field(static=True)
    # A bound on the steps, which reverse mode and a GPU need.
    limit: int | None = eqx.field(static=True, default=None)
    # In the place of the loops' own integrator. Runs end in NOT_RUN if it does not suffice.
    attempt: AbstractIntegrator | None = None
    is_long: bool = eqx.field(static=True, default=False)  # whether sums must be compensated
    differentiable: bool = eqx.field(static=True, default=True)

    @property
    def has_horizon(self) -> bool:
        return self.steps is not None or self.duration is not None

    @property
    def has_final_radius(self) -> bool:
        return _FINAL in self.direct.values()

    @property
    def stages(self) -> list[str]:
        return [stage for stage in ("simulated", "direct") if getattr(self, stage)]

    def __call__(self, stage: str, values: Point, equilibrium: SharedEquilibrium) -> Results:
        loop, status = self.target(values)
        if stage == "simulated":
            steps, status = self.steps_of(loop, status)
            loop = under(loop, self.attempt)
            horizon = steps, self.duration, status, equilibrium.reference, self.limit
            return run_metrics(loop, self.simulated, *horizon, self.differentiable, self.is_long)
        radii = functools.cache(
            lambda final: self.radii(loop, status, equilibrium.linearisation, final=final)
        )

        def direct(metric: Any) -> tuple[Array, Outcome]:
            if not isinstance(metric, str):
                return _of_function(metric, loop, status)
            return metric_of(radii(metric == _FINAL)[0], metric), radii(metric == _FINAL)[1]

        results = {name: direct(metric) for name, metric in self.direct.items()}
        status = first_failure(*(code for _, code in results.values()))
        return {name: value for name, (value, _) in results.items()}, as_code(status)

    def steps_of(self, loop: ClosedLoop, status: Outcome) -> tuple[Count, StatusCode]:
        steps = self.steps
        if steps is None:
            steps, fits = traced_steps(
                cast(Scalar, self.duration), loop.tau, self.limit or MAX_STEPS - 1
            )
            status = first_failure(status, fits)
        return steps, as_code(first_failure(status, check_horizon(loop, steps)))

    def end_of(self, loop: ClosedLoop) -> Scalar | None:
        return self.duration if self.steps is None else self.steps * loop.tau

    def radii(
        self, loop: ClosedLoop, status: Outcome, levels: Linearisation | None, *, final: bool
    ) -> tuple[Radii, StatusCode]:
        """At the `levels` of the loop's signals, or at the end of the run."""
        if not final:
            return radii_of(loop, cast(Linearisation, levels), status, None, self.differentiable)
        steps, status = self.steps_of(loop, status)
        if levels is None or ends_otherwise(loop):
            searched = from_pilot(loop, steps) if self.needs.pilot else loop
            levels, ran = linearisation_after(loop, searched.u0, steps, self.needs.exact)
            status = first_failure(status, ran)
        return radii_of(
            loop, levels._replace(t=steps * loop.tau), status, steps, self.differentiable
        )


def _of_function(
    metric: Callable[[ClosedLoop], Numbers], loop: ClosedLoop, status: Outcome
) -> tuple[Array, Outcome]:
    try:
        value = jnp.asarray(metric(loop), dtype=float)
    except AttributeError as error:
        if error.obj is not loop:
            raise
        raise TypeError(
            f"A plain function as a metric gets the loop, which has no {error.name}. For a "
            "function of the samples, use metrics.Mean, metrics.Max or metrics.Final."
        ) from error
    value = jnp.where(status == Status.OK, value, jnp.nan)
    return value, first_failure(status, fail_if(jnp.isnan(value).any(), Status.NONFINITE))


def as_study(
    family: Family, example: Point, steps: int | None, duration: Numbers, metrics: dict[str, Any]
) -> Study:
    """`example` has a value for each name that will vary."""
    simulated = {name: m for name, m in metrics.items() if isinstance(m, AbstractMetric)}
    direct = {name: m for name, m in metrics.items() if name not in simulated}
    if simulated or _FINAL in direct.values() or steps is not None or duration is not None:
        steps, duration = as_horizon(steps, duration)
    by_radius = any(isinstance(metric, str) for metric in direct.values())
    reads, moves = _traits(family.target, example, simulated, by_radius)
    linearised = any(
        metric in OF_LINEARISATION or metric == _FINAL and not moves for metric in direct.values()
    )
    count = None if steps is None else cast(Count, np.array(steps, np.int32))
    needs = Needs(reads, linearised, family.is_exact)
    return Study(family.target, count, duration, simulated, direct, needs)


@by_signature
def _traits(
    target: Target, example: Point, metrics: dict[str, AbstractMetric], by_radius: bool
) -> tuple[bool, bool]:
    """Whether a metric reads the equilibrium, and whether that moves."""
    loop = target.build(example)
    if by_radius:
        require_radius(loop)
    return bool(metrics and readers_of(loop, metrics)), ends_otherwise(loop)


def as_metrics(metrics: Any) -> dict[str, Any]:
    """Each metric by its name in the result: an `AbstractMetric`, a radius's name or a function."""
    return {name: _as_metric(metric) for name, metric in named_metrics(metrics).items()}


def named_metrics(metrics: Any) -> dict[str, Any]:
    """As they were given."""
    if isinstance(metrics, str | Mapping) or not hasattr(metrics, "__iter__"):
        metrics = [metrics]
    named: dict[str, Any] = {}
    for entry in metrics:
        for name, metric in (
            entry if isinstance(entry, Mapping) else {_name(entry): entry}
        ).items():
            if name in named or name == "status":
                raise ValueError(f"The name {name!r} is taken. Name metrics with a dict.")
            named[name] = metric
    if not named:
        raise ValueError("metrics must name at least one metric.")
    return named


def _name(metric: Any) -> str:
    if isinstance(metric, Continuous | Sampled):
        names = (name for name, known in NAMED_METRICS.items() if known is metric.metric)
        return f"{type(metric).__name__.lower()}_{next(names, None) or _name(metric.metric)}"
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", type(metric).__name__)
    return name if isinstance(metric, str) else name.strip("<>").lower()


def _as_metric(metric: Any) -> Any:
    if metric is spectral_radius:
        return "spectral_radius"
    if isinstance(metric, str):
        as_choice("metric", metric, (*OF_LINEARISATION, _FINAL, *PROOFS, *NAMED_METRICS))
        metric = PROOFS[metric]() if metric in PROOFS else NAMED_METRICS.get(metric, metric)
    if isinstance(metric, AbstractMetric):
        return as_metric(metric)
    if not (isinstance(metric, str) or callable(metric)):
        raise TypeError(
            "A metric is a name, one of fesjax.metrics or a function of the loop, not "
            f"{metric!r:.80}."
        )
    return metric
