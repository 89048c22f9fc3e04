"""Loops of any structure, side by side."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np

from .._arguments.status import Status
from .._compile.scopes import call_scope
from .._numerics.types import Numbers
from .._warn import warn
from ..analysis._measure import is_better_high
from ..analysis._ranking import ends_well
from ..analysis.metrics._base import AbstractMetric
from ..analysis.metrics._verdict import Convergence, Verdict
from ..plants._names import UNKNOWN_UNIT, common_unit
from ..simulation._horizon import as_horizon
from ..simulation._stamp import units_attributes
from ..studies._axes import as_axes, coordinates
from ..studies._study import as_metrics
from ..studies._target import Buildable
from ..sweeps._doubts import is_verdict
from ._contender import Contender
from ._curves import Times, as_curves
from ._scan import store_within
from ._statistics import quantiles

if TYPE_CHECKING:
    import xarray as xr

_QUANTILES = {"min": 0.0, "10%": 0.1, "median": 0.5, "90%": 0.9, "max": 1.0}
_OWN_NAMES = "loop", "time", "metric", "statistic", "summary", "failed"


@call_scope()
def compare(
    loops: Mapping[str, Buildable],
    metrics: Any = None,
    steps: int | None = None,
    *,
    duration: Numbers = None,
    over: Mapping[Any, Any] | None = None,
    curves: Any = None,
    paired: bool = False,
    store: str | os.PathLike[str] | None = None,
    **options: Any,
) -> "xr.Dataset":
    """Run named loops for one length of time, under the same values and seeds.

    Each loop is one `sweep`, and is measured by its own controller's problem. The result has:

    - each metric and `status`, along `loop` and the axes of `over`;
    - `summary`, along `loop`, `metric` and `statistic`: the mean, the standard deviation and the
      quantiles over the runs. A run with no value makes the first two NaN, and ranks as the worst;
    - each run's `verdict`, and `failed`: how many runs of each loop fail, diverge or end outside
      their limits. A warning says why;
    - each curve as `<name>_curve`, with the further dimension `time`. That has the samples of the
      shortest period, or every nth if they are over 1,000. A value is the mean of the samples since
      the time before, or for the violation their peak. A slower loop's value is held.

    Args:
        loops: By name, loops or functions that build one.
        metrics: As in `sweep`. The default is `"cost"`, `"regret"`, `"tracking_error"` and
            `"constraint_violation"`, as far as all the problems have them.
        steps, duration: The horizon. Where the periods differ, it must be a duration.
        over: Axes as in `sweep`, which each loop gets. Unless it is a function's keyword, `"seed"`
            sets every seed in a loop. Those that differ within it stay apart.
        curves: Of `"cost"`, `"regret"`, `"error"` (‖y - y*‖) and `"violation"`, which are the
            default unless you name metrics; `"cumulative_regret"`, the integral of the regret as
            held between the samples; and functions of the sample. A dict names them.
        paired, store, options: As in `sweep`. The store is a folder with a store for each loop.
            With curves, it cannot be resumed beside a faster loop, which changes their times.

    >>> loops = {f"γ = {gamma}": fes.scenarios.siso(gamma=gamma) for gamma in (0.2, 0.8)}
    >>> found = fes.compare(loops, "final_error", steps=10, curves="error")
    >>> found.final_error.idxmin().item(), found.error_curve.dims
    ('γ = 0.8', ('loop', 'time'))
    """
    import xarray as xr

    if not isinstance(loops, Mapping) or not loops or not all(isinstance(n, str) for n in loops):
        raise TypeError(f"loops must be like {{'ours': loop, ...}}, but is {loops!r:.80}.")
    named = {} if metrics is None else as_metrics(metrics)
    has_runs = curves or not named or any(isinstance(m, AbstractMetric) for m in named.values())
    if has_runs or steps is not None or duration is not None:
        steps, duration = as_horizon(steps, duration)
    axes, contenders = [] if over is None else as_axes(over, paired), {}
    for name, target in loops.items():
        with _naming(name):
            contenders[name] = Contender(target, axes)
    if any("seed" in axis.values for axis in axes) and not any(
        own.is_seeded for own in contenders.values()
    ):
        raise ValueError("over has seeds, but no loop has any noise, dither or other seed.")
    times, label = _common_times(contenders, steps, duration)
    has_cost = all(own.has_cost for own in contenders.values())
    if metrics is None:
        metrics = ("cost", "regret") * has_cost + ("tracking_error", "constraint_violation")
        curves = (
            ("cost", "regret") * has_cost + ("error", "violation") if curves is None else curves
        )
        named = as_metrics(metrics)
    timed = as_curves(curves, times)
    if has_runs and not isinstance(named.setdefault("verdict", Convergence()), Convergence):
        raise ValueError("The name 'verdict' is taken in a comparison. Choose another.")
    places = coordinates(axes, label)
    if taken := {*named, *places} & {*_OWN_NAMES, *timed}:
        raise ValueError(f"The name {taken.pop()!r} is taken in a comparison. Choose another.")
    options |= {"steps": steps, "duration": duration, "metrics": named | timed}
    if timed:  # the kernel would write out each entry of a curve, which is slow to compile
        options.setdefault("engine", "vmap")
    grids = []
    for name, own in contenders.items():
        with _naming(name):
            grids.append(own.sweep(store=store_within(store, quote(name, safe="")), **options))
    found = xr.concat(grids, "loop", combine_attrs="drop_conflicts")
    found = found.assign(
        {name: found[name].rename({f"{name}_0": "time"}) for name in timed}
    ).assign_coords(places | {"loop": list(loops)})
    if timed:
        unit = units_attributes(common_unit([label]) or UNKNOWN_UNIT)
        found = found.assign_coords(time=("time", times.values, unit))
    return found.assign(summary=_summary(found, named), failed=_failures(found))


@contextmanager
def _naming(loop: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In the loop {loop!r}: {error}") from error


def _common_times(
    contenders: Mapping[str, Contender], steps: int | None, duration: Numbers
) -> tuple[Times, str]:
    """With the label of time."""
    labels = {common_unit([own.time_label]): own.time_label for own in contenders.values()}
    if len(units := sorted(filter(None, labels))) > 1:
        raise ValueError(f"The loops need one unit of time, but have {' and '.join(units)}.")
    taus = np.concatenate([own.periods for own in contenders.values()])
    shortest, longest = float(taus.min()), float(taus.max())
    if steps is not None and not math.isclose(shortest, longest):
        raise ValueError(
            f"The periods reach from {shortest:g} to {longest:g}, so with steps the runs would "
            "differ in length. Give duration instead."
        )
    end = float(duration or longest) if steps is None else steps * shortest
    if end < longest and not math.isclose(end, longest):
        raise ValueError(f"The duration {end:g} is shorter than the period {longest:g}.")
    return Times.within(end, shortest), labels[units[0] if units else None]


def _summary(found: "xr.Dataset", metrics: Mapping[str, Any]) -> "xr.DataArray":
    """Each entry of a metric that is an array has a row of its own."""
    import xarray as xr

    loops, rows = found.sizes["loop"], {}
    for name in (name for name in metrics if not is_verdict(found[name])):
        for index in np.ndindex(found[name].shape[found.status.ndim :]):
            runs = found[name].values[..., *index].reshape(loops, -1).T.astype(float)
            ranked = quantiles(runs, list(_QUANTILES.values()), is_better_high(metrics[name]))
            with np.errstate(all="ignore"):
                spread = runs.std(axis=0, ddof=1) if len(runs) > 1 else np.full(loops, np.nan)
                rows[f"{name}{list(index) or ''}"] = np.c_[runs.mean(axis=0), spread, ranked.T]
    coords = {"metric": np.array(list(rows), str), "loop": found.loop.values}
    coords["statistic"] = np.array(["mean", "std", *_QUANTILES])
    table = np.reshape(list(rows.values()), [len(names) for names in coords.values()])
    return xr.DataArray(table, coords, list(coords)).transpose("loop", ...)


def _failures(found: "xr.Dataset") -> tuple[str, np.ndarray]:
    statuses = found.status.values.reshape(found.sizes["loop"], -1)
    is_bad = ~ends_well(statuses)
    if "verdict" in found:
        is_bad |= found.verdict.values.reshape(is_bad.shape) == Verdict.DIVERGED
    for name, codes, chosen in zip(found.loop.values.tolist(), statuses, is_bad, strict=True):
        if len(bad := codes[chosen]):
            status = Status(int(np.bincount(bad).argmax()))
            cause = status.message if status != Status.OK else "They diverge."
            warn(f"{len(bad):,} of {len(codes):,} runs of {name!r} end badly. {cause}")
    return "loop", is_bad.sum(axis=1)
