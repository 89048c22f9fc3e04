"""What is computed at each point of a sweep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.convert import as_choice
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.programs import by_outline
from .._numerics.types import Count, Numbers, Scalar, StatusCode
from ..analysis._finder import Rest
from ..analysis._linearisation import (
    decay_rate,
    ends_otherwise,
    linearisation_after,
    radius_of,
    require_radius,
    spectral_radius,
)
from ..analysis._measure import AT_THE_START, readers_of, run_metrics
from ..analysis._powers import Provisional
from ..analysis._tangents import Linearisation
from ..analysis.certificates._certified import Certified
from ..analysis.metrics._base import AbstractMetric
from ..analysis.metrics._continuous import continuous_among
from ..analysis.metrics._named import NAMED_METRICS
from ..simulation._horizon import MAX_STEPS, as_horizon, check_horizon, traced_steps
from ..simulation._loop import ClosedLoop, integrated_plant, without_rare_paths
from ._family import Family
from ._target import Point, Target

DEFAULT_METRICS: tuple[str, ...] = ("spectral_radius", "tracking_error", "verdict")
_FINAL = "final_spectral_radius"

Results = tuple[dict[str, Array], StatusCode]


class SharedEquilibrium(NamedTuple):
    """What the points of a study share if they differ only in τ and gains, at t = 0."""

    reference: Rest | None
    linearisation: Linearisation | None


class ForHost(NamedTuple):
    """In the place of a radius, or with `tau` of a decay rate, what the host has yet to finish."""

    radius: Provisional
    tau: Scalar | None


def finished(results: PyTree) -> PyTree:
    def finish(value: ForHost | Array) -> Numbers:
        if not isinstance(value, ForHost):
            return value
        radii: Numbers = value.radius.mended()
        return (
            radii if value.tau is None else decay_rate(radii, cast(Scalar, np.asarray(value.tau)))
        )

    return jax.tree.map(finish, results, is_leaf=lambda node: isinstance(node, ForHost))


class Needs(NamedTuple):
    reference: bool
    linearisation: bool
    # Whether the controller's sensitivity is the plant's at every point; None to see when tracing.
    exact: bool | None
    # Whether runs share work along some axes: an exponential, or a moving equilibrium.
    nesting: bool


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
    # Whether runs leave out rare paths, and end in NOT_RUN if they need one.
    skips_rare_paths: bool = eqx.field(static=True, default=False)
    is_long: bool = eqx.field(static=True, default=False)  # whether sums must be compensated
    differentiable: bool = eqx.field(static=True, default=True)

    @property
    def has_horizon(self) -> bool:
        return self.steps is not None or self.duration is not None

    @property
    def stages(self) -> list[str]:
        return [stage for stage in ("simulated", "direct") if getattr(self, stage)]

    def __call__(self, stage: str, values: Point, equilibrium: SharedEquilibrium) -> Results:
        loop, status = self.target(values)
        if stage == "simulated":
            steps, status = self.steps_of(loop, status)
            loop = without_rare_paths(loop) or loop if self.skips_rare_paths else loop
            horizon = steps, self.duration, status, equilibrium.reference, self.limit
            return run_metrics(loop, self.simulated, *horizon, self.differentiable, self.is_long)
        results = {
            name: self._direct(metric, loop, status, equilibrium.linearisation)
            for name, metric in self.direct.items()
        }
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

    def radius(
        self, loop: ClosedLoop, status: Outcome, first: Linearisation | None, *, final: bool
    ) -> tuple[Scalar, StatusCode]:
        """At the start of the run, where the linearisation is `first`, or at its end."""
        if not final:
            return radius_of(
                loop, cast(Linearisation, first), status, jnp.zeros(()), None, self.differentiable
            )
        steps, status = self.steps_of(loop, status)
        if first is None or ends_otherwise(loop):
            first, ran = linearisation_after(loop, steps, self.needs.exact)
            status = first_failure(status, ran)
        return radius_of(loop, first, status, steps * loop.tau, steps, self.differentiable)

    def _direct(
        self, metric: Any, loop: ClosedLoop, status: Outcome, first: Linearisation | None
    ) -> tuple[Array, Outcome]:
        if isinstance(metric, str):
            radius, status = self.radius(loop, status, first, final=metric == _FINAL)
            tau = loop.tau if metric == "decay_rate" else None
            if isinstance(radius, Provisional):
                return cast(Array, ForHost(radius, tau)), status
            return radius if tau is None else decay_rate(radius, tau), status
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
    reads, moves, exponential = _traits(family.target, example, simulated, by_radius)
    linearised = any(
        metric in AT_THE_START or metric == _FINAL and not moves for metric in direct.values()
    )
    count = None if steps is None else cast(Count, np.array(steps, np.int32))
    return Study(
        family.target,
        count,
        duration,
        simulated,
        direct,
        Needs(reads, linearised, family.is_exact, exponential or reads and moves),
    )


@by_outline
def _traits(
    target: Target, example: Point, metrics: dict[str, AbstractMetric], by_radius: bool
) -> tuple[bool, bool, bool]:
    """Whether a metric reads the equilibrium, whether that moves, and whether there is an A."""
    loop = target.build(example)
    if by_radius:
        require_radius(loop)
    reads = bool(metrics and readers_of(loop, metrics))
    plant = integrated_plant(loop)
    return reads, ends_otherwise(loop), bool(plant and plant.linear_part())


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
    for reduction in continuous_among({"": metric}).values():
        names = (name for name, known in NAMED_METRICS.items() if known is reduction)
        return f"continuous_{next(names, None) or _name(reduction)}"
    name = metric if isinstance(metric, str) else getattr(metric, "__name__", type(metric).__name__)
    return name if isinstance(metric, str) else name.strip("<>").lower()


def _as_metric(metric: Any) -> Any:
    if metric is spectral_radius:
        return "spectral_radius"
    if isinstance(metric, str):
        as_choice("metric", metric, (*AT_THE_START, _FINAL, "certified", *NAMED_METRICS))
        return Certified() if metric == "certified" else NAMED_METRICS.get(metric, metric)
    if not (isinstance(metric, AbstractMetric) or callable(metric)):
        raise TypeError(
            "A metric is a name, one of fesjax.metrics or a function of the loop, not "
            f"{metric!r:.80}."
        )
    return metric
