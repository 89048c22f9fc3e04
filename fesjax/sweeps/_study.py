"""What is computed at each point of a sweep."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._arguments.convert import as_choice
from .._arguments.status import Status, as_code, fail_if, first_failure
from .._numerics.types import Count, StatusCode
from ..analysis._linearisation import radius_at, spectral_radius
from ..analysis._measure import run_metrics
from ..analysis.metrics._base import AbstractMetric
from ..analysis.metrics._named import NAMED_METRICS
from ..simulation._horizon import as_horizon, check_horizon, periods_within
from ..simulation._loop import ClosedLoop
from ._target import Target

DEFAULT_METRICS: tuple[str, ...] = ("spectral_radius", "tracking_error", "verdict")
RADII = ("spectral_radius", "final_spectral_radius")
MAX_STEPS = 2**31 - 2

Results = tuple[dict[str, Array], StatusCode]


class Study(eqx.Module):
    """A target, a horizon and metrics.

    The metrics fall into two stages, each its own program. Simulation runs on any device; the
    other needs an eigenvalue routine, which GPUs borrow from the host.
    """

    target: Target
    steps: Any
    duration: Any
    simulated: dict[str, AbstractMetric]
    direct: dict[str, str | Callable[[ClosedLoop], Any]]
    # A bound on the steps, which makes the simulation differentiable.
    limit: int | None = eqx.field(static=True, default=None)

    @property
    def has_horizon(self) -> bool:
        return self.steps is not None or self.duration is not None

    @property
    def stages(self) -> list[str]:
        return [stage for stage in ("simulated", "direct") if getattr(self, stage)]

    def __call__(self, stage: str, values: Mapping[str, Any]) -> Results:
        loop, status = self.target(values)
        if stage == "simulated":
            steps, status = self.steps_of(loop, status)
            return run_metrics(loop, self.simulated, steps, status, self.limit)
        results = {name: self._direct(metric, loop, status) for name, metric in self.direct.items()}
        status = first_failure(*(own for _, own in results.values()))
        return {name: value for name, (value, _) in results.items()}, status

    def steps_of(self, loop: ClosedLoop, status: Any) -> tuple[Count, StatusCode]:
        steps = self.steps
        if steps is None:
            periods = periods_within(self.duration, loop.tau)
            fits = periods <= (self.limit or MAX_STEPS // 2)
            status = first_failure(status, fail_if(~fits, Status.INVALID_INPUT))
            steps = jnp.where(fits, periods, 1).astype(jnp.int32)
        return steps, as_code(first_failure(status, check_horizon(loop, steps)))

    def _direct(self, metric: Any, loop: ClosedLoop, status: Any) -> tuple[Array, StatusCode]:
        if metric == "spectral_radius":
            return radius_at(loop, as_code(status), None, jnp.zeros(()))
        if metric == "final_spectral_radius":
            steps, status = self.steps_of(loop, status)
            return radius_at(loop, status, None, steps * loop.tau)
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


def as_study(target: Target, steps: int | None, duration: Any, metrics: dict[str, Any]) -> Study:
    simulated = {name: m for name, m in metrics.items() if isinstance(m, AbstractMetric)}
    direct = {name: m for name, m in metrics.items() if name not in simulated}
    if (
        simulated
        or "final_spectral_radius" in direct.values()
        or steps is not None
        or duration is not None
    ):
        steps, duration = as_horizon(steps, duration)
    if steps is not None and steps > MAX_STEPS:
        raise ValueError(f"steps must be at most {MAX_STEPS:,}, but is {steps:,}.")
    return Study(target, None if steps is None else jnp.int32(steps), duration, simulated, direct)


def as_metrics(metrics: Any) -> dict[str, Any]:
    """Each metric by its name in the result: an `AbstractMetric`, a radius's name or a function."""
    if isinstance(metrics, str | Mapping) or not hasattr(metrics, "__iter__"):
        metrics = [metrics]
    named: dict[str, Any] = {}
    for entry in metrics:
        for name, metric in (
            entry if isinstance(entry, Mapping) else {_name(entry): entry}
        ).items():
            if name in named or name == "status":
                raise ValueError(f"The name {name!r} is taken. Name metrics with a dict.")
            named[name] = _as_metric(metric)
    if not named:
        raise ValueError("metrics must name at least one metric.")
    return named


def _name(metric: Any) -> str:
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", type(metric).__name__)
    return name if isinstance(metric, str) else name.strip("<>").lower()


def _as_metric(metric: Any) -> Any:
    if metric is spectral_radius:
        return "spectral_radius"
    if isinstance(metric, str):
        return NAMED_METRICS.get(as_choice("metric", metric, (*RADII, *NAMED_METRICS)), metric)
    if not (isinstance(metric, AbstractMetric) or callable(metric)):
        raise TypeError(
            "A metric is a name, one of fesjax.metrics or a function of the loop, not "
            f"{metric!r:.80}."
        )
    return metric
