"""The best values of some numbers in a loop."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._arguments.convert import as_choice, as_count
from .._arguments.status import succeeded
from .._compile.scopes import call_scope
from .._numerics.types import Numbers
from .._warn import warn
from ..analysis._linearisation import ends_otherwise, has_radius
from ..analysis._measure import Proof, is_better_high
from ..analysis._ranking import VERDICTS, VerdictRank
from ..analysis.metrics._continuous import sampled_version
from ..analysis.metrics._settling import SettlingTime
from ..controllers.integers._controller import NO_GRADIENT, integers_in
from ..simulation._loop import ClosedLoop
from ..studies._progress import progress_line
from ..studies._ranges import sobol
from ..studies._study import as_metrics
from ..studies._target import calling_builder_if_needed
from ._descent import check_optimizer, descend
from ._limits import OWN_LIMITS, as_limits, with_own_limits
from ._objective import LOSS, as_objective, require_number
from ._record import Goal, Incumbent, Scores, Tier
from ._search import Horizon, evolve, sweep_at
from ._setup import Setup

if TYPE_CHECKING:
    import optax
    import xarray as xr
    from matplotlib.figure import Figure

_METHODS = "gradient", "search"


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The best point that `tune` saw.

    Attributes:
        params: Its parameters by name, as floats or NumPy arrays.
        loop: The loop with them.
        loss: Its loss. For the decay rate or a proof it is that metric, which was maximised.
        radius: Its spectral radius, or NaN if `margin` was None or it has none.
        margin_reached: Whether radius < 1 - margin. If no point had that, this is the most stable.
        history: `loss`, `radius` and each parameter by `iteration` and `start`, and `seconds`. With
            limits also `violation`, the sum of the excesses, each relative to its bound. A
            parameter that has one of these names is `"parameter loss"` and so on.
        stopped: Why the search ended: `"converged"`, or `"iterations"` if it ran out of those.
        feasible: Whether it keeps the bounds of `subject_to`, and its run ends within the
            problem's limits. If no point did, this one has the least violation.
        violation: The most by which it passes one of those bounds, in that metric's unit; or 0.
        limited: For each metric in `subject_to`, its value that is nearest to a bound, or beyond.
    """

    params: dict[str, Any]
    loop: ClosedLoop = dataclasses.field(repr=False)
    loss: float
    radius: float
    margin_reached: bool
    history: "xr.Dataset" = dataclasses.field(repr=False)
    stopped: str = "iterations"
    feasible: bool = True
    violation: float = 0.0
    limited: dict[str, float] = dataclasses.field(default_factory=dict)

    def plot(
        self,
        grid: "xr.Dataset | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
        size: tuple[float, float] | None = None,
    ) -> "Figure":
        """Draw the search; see `fesjax.plot.tuning`."""
        from ..plot import tuning

        return tuning(self.history, grid, labels=labels, size=size)


@calling_builder_if_needed
@call_scope()
def tune(
    target: ClosedLoop | Callable[..., ClosedLoop],
    bounds: Mapping[str, Any],
    loss: Any = None,
    *,
    steps: int | None = None,
    duration: Numbers = None,
    over: Mapping[Any, Any] | None = None,
    reduce: Literal["mean", "worst"] = "mean",
    margin: float | None = 0.0,
    start: Mapping[str, Any] | None = None,
    starts: int = 8,
    iterations: int = 150,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool = True,
    subject_to: Mapping[str, Any] | Iterable[tuple] | None = None,
    method: Literal["gradient", "search"] | None = None,
) -> Tuned:
    """Minimise a loss over numbers in a loop, within bounds, and with limits on other metrics.

    The gradient method has several starts: the target's own values, and others that are spread over
    the bounds. It uses only the gradient's direction, with steps that shrink when they stop
    gaining, so kinks and steep walls do no harm. Steps follow a limit once they meet it. A start
    that lacks the margin first descends on the spectral radius, and one that fails moves halfway
    to the best point so far.

    If the loss or a limit needs a run, that must end within the problem's own limits, to 0.1 %.
    A bound on `"final_violation"` takes the place of this rule.

    Either method stops once it has converged. The result is the best point seen, which need not be
    the global optimum.

    Args:
        target: A loop or a function that builds one, as in `sweep`.
        bounds: `(lower, upper)` or `(lower, upper, "log")` by path or keyword. An array is tuned
            entry by entry, within bounds that are numbers or arrays.
        loss: A function from the loop to a number, or any metric that `sweep` takes.
            `"decay_rate"` and the proofs are maximised. The default is the spectral radius, or
            that rate if τ is tuned, since ρ favours long periods.
        steps, duration: The horizon of a metric.
        over: Values by name, such as disturbances or plant parameters, paired into one batch.
        reduce: The `"mean"` of the batch's losses, or the `"worst"`.
        margin: Require ρ < 1 - margin for the whole batch, with a warning if no point has it. None
            leaves ρ out, which saves its compilation.
            It does not apply to a loop without a radius.
        start: Other values for the first start.
        iterations: The most that are taken. For a search they are its generations.
        optimizer: An optax optimiser, which acts on the bounds scaled to the unit cube. The default
            is Adam with a falling rate. One with a line search, such as `optax.lbfgs()`, is
            refused: it needs a smooth loss without bounds.
        subject_to: Entries `(metric, most)` or `(metric, least, most)`, or a dict of such bounds by
            name. They hold for every entry of the metric and every member of `over`. If no point
            keeps them, you get a warning, and the point with the least violation.
        method: `"search"` needs no slope. It is differential evolution, with a sweep of 128 points
            per generation, and its history has the best `starts` points of each. The default is
            `"gradient"`, but a search for a settling time, a verdict, a proof or integer inputs,
            and after a descent that never saw a slope in some parameter.

    >>> best = fes.tune(fes.scenarios.siso(gamma=1.4), {"controller.gamma": (0.05, 1.5)})
    >>> round(best.params["controller.gamma"], 3), round(best.loss, 3)
    (0.736, 0.435)
    """
    starts, iterations = as_count("starts", starts), as_count("iterations", iterations)
    if margin is not None and not 0 <= margin < 1:
        raise ValueError(f"margin must be from 0 to below 1, or None, but is {margin}.")
    searches = method is not None and as_choice("method", method, _METHODS) == "search"
    worst = as_choice("reduce", reduce, ("mean", "worst")) == "worst"
    if optimizer is not None:
        if searches:
            raise ValueError("optimizer is for the gradient method. A search needs none.")
        check_optimizer(optimizer)
    (limits, limited), horizon = as_limits(subject_to), (steps, duration)
    is_free = method is None and optimizer is None
    with progress_line(iterations, 0, "it", shown=progress) as advance:
        setup = Setup(target, bounds, over, start or {})
        if loss is None:
            varies = not setup.family.dependencies.period.isdisjoint(setup.ranges)
            loss = "decay_rate" if varies else "spectral_radius"
        metrics = as_metrics({LOSS: loss}) | limited
        limits, metrics = with_own_limits(limits, metrics, setup.family.member)
        searches |= is_free and any(map(_has_steps, metrics.values()))
        if integers_in(setup.family.member.controller):
            if not (searches or is_free):
                raise ValueError(NO_GRADIENT)
            searches = True
        with_radius = margin is not None and has_radius(setup.family.member)
        record = Incumbent(Goal(limits, 1 - (margin or 0) if with_radius else np.inf))
        spread = sobol(len(setup.first), starts + iterations, seed)
        converged, dead = False, []
        if not searches:
            objective = as_objective(setup, horizon, metrics, limits, with_radius, worst)
            points = np.concatenate([setup.first[None], spread[: starts - 1]])
            converged, has_slope = descend(
                objective, setup.family.member, record, optimizer, points, spread[starts:], advance
            )
            dead = _without_slope(setup, has_slope)
        if searches or is_free and dead and record.merit[0] != Tier.FAILED:
            merits = _merits_by_sweep(setup, record, horizon, metrics, worst, starts, advance)
            converged, dead = evolve(setup, merits, iterations, seed), []
    result = _result(setup, record, -1 if is_better_high(metrics[LOSS]) else 1, converged)
    if dead:
        shown = ", ".join(dead[:4]) + (f" and {len(dead) - 4} more" if len(dead) > 4 else "")
        warn(
            f"tune never saw a slope in {shown}, so that is left at one of the starts. If the loss "
            "does depend on it, in steps, take method='search'."
        )
    return result


def _has_steps(metric: Any) -> bool:
    """Whether it jumps as the parameters move, so that its slope says little."""
    return isinstance(sampled_version(metric), SettlingTime | Proof | VerdictRank)


def _merits_by_sweep(
    setup: Setup,
    record: Incumbent,
    horizon: Horizon,
    metrics: dict[str, Any],
    worst: bool,
    kept: int,
    advance: Callable[[int], None],
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Each call is also recorded, by its `kept` best points."""
    goal, radii = record.goal, {}
    if goal.most_radius < np.inf:
        radii = {"the radius": "spectral_radius"}
        if any(end is not None for end in horizon) and ends_otherwise(setup.family.member):
            radii["the final radius"] = "final_spectral_radius"
    inner = 2 if setup.batch else 1

    def merits(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        grid, count = sweep_at(setup, points, horizon, metrics | radii), len(points)
        rows = {name: grid[name].values.reshape(count, -1) for name in grid.data_vars}
        require_number(grid[LOSS].values[(0,) * inner])
        is_valid = succeeded(rows["status"]).all(axis=1)
        losses = -np.minimum(rows[LOSS], 1e30) if is_better_high(metrics[LOSS]) else rows[LOSS]
        excess = [
            (limit.sign * (rows[limit.key] - limit.bound)).max(axis=1) for limit in goal.limits
        ]
        loss = np.where(is_valid, losses.max(axis=1) if worst else losses.mean(axis=1), np.nan)
        radius = np.full(count, np.nan)
        if radii:
            radius = np.hstack([rows[name] for name in radii]).max(axis=1)
        scores = Scores(loss, radius, np.reshape(excess, (len(excess), count)).T)
        best = np.lexsort(goal.merits(scores)[::-1])[:kept]
        record.add(points[best], Scores(*(column[best] for column in scores)))
        advance(1)
        return goal.merits(scores)

    return merits


def _without_slope(setup: Setup, has_slope: np.ndarray) -> list[str]:
    is_free = np.concatenate([(span.upper > span.lower).ravel() for span in setup.ranges.values()])
    return list(itertools.compress(setup.entry_names(), is_free & ~has_slope))


def _result(setup: Setup, record: Incumbent, sign: int, converged: bool) -> Tuned:
    goal, (point, (loss, radius, excess)), tier = record.goal, record.best, record.merit[0]
    if tier == Tier.FAILED:
        raise ValueError(
            "The loss was NaN or infinite at every point tried. Sweep the same bounds to see the "
            "status of the runs."
        )
    if tier > Tier.BEYOND_LIMITS:
        found = f"the least was {radius:.4g}" if np.isfinite(radius) else "the loop has none"
        warn(f"No point had a spectral radius below {goal.most_radius:g}: {found}.")
    nearest = [(goal.limits[i], excess[i]) for i in np.argsort(excess)]
    limited = {limit.name: float(limit.bound + limit.sign * beyond) for limit, beyond in nearest}
    if tier == Tier.BEYOND_LIMITS:
        broken = (
            f"{limit.name} is {limited[limit.name]:.4g} against {limit.bound:g}"
            for limit, beyond in nearest
            if beyond > 0
        )
        least = ", and ".join(broken)
        warn(f"No point kept the bounds. At the least violation, {least}.")
    if OWN_LIMITS in goal.limits and excess[-1] <= 0:
        del limited[OWN_LIMITS.name]
    limited |= {
        limit.name: float(VERDICTS[round(limited[limit.name])])
        for limit in goal.limits
        if limit.name == "verdict"
    }
    params = setup.params_at(point)
    return Tuned(
        *(params, setup.loop_with(params), float(sign * loss), float(radius)),
        margin_reached=bool(tier <= Tier.BEYOND_LIMITS),
        history=record.history(setup.ranges, sign),
        stopped="converged" if converged else "iterations",
        feasible=bool(np.all(excess <= 0)),
        violation=float(excess.max(initial=0.0)),
        limited=limited,
    )
