"""`fesjax tune`."""

import argparse
import warnings
from typing import Any

import numpy as np

import fesjax as fes

from .._arguments.paths import paths_in
from ._arguments import Span, parse_settings
from ._output import Results, best_word, brief
from ._targets import as_bounds, find_target, fixing, horizon_for, periods_over, resolution

_SUMMARY = "params loss radius margin_reached stopped feasible violation limited".split()


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    spans = {name: span for name, span in varied.items() if isinstance(span, Span)}
    over = {name: values for name, values in varied.items() if name not in spans}
    target = find_target(options.target, options.approximate)
    builder = fixing(target, fixed, options)
    bounds = {name: as_bounds(span) for name, span in spans.items()}
    if not bounds:
        usual = {name: span for name, span in target.bounds.items() if name not in (*fixed, *over)}
        # A setting may have chosen a controller that lacks some of the usual gains.
        paths = paths_in(builder()) if any("." in name for name in usual) else ()
        bounds = {name: span for name, span in usual.items() if "." not in name or name in paths}
    if not bounds:
        raise ValueError("Nothing to tune. Give a range, such as controller.gamma=0.05:1.5.")
    results.prepare()
    taus = periods_over(builder, {name: ends[:2] for name, ends in bounds.items()} | over)
    is_tuned = taus is not None and "tau" not in over
    name = options.loss or target.loss or ("decay_rate" if is_tuned else "spectral_radius")
    limits = dict(map(_as_limit, options.subject_to))
    horizon = horizon_for([name, *limits], options, target, taus)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No point (had a spectral radius|kept the bounds)")
        best = fes.tune(
            builder,
            bounds,
            target.metric(name),
            **horizon,
            over=over,
            reduce="worst" if options.worst else "mean",
            margin=target.margin if options.margin is None else options.margin,
            starts=options.starts,
            iterations=options.iterations,
            progress=not options.quiet,
            subject_to=[({n: target.metric(n)}, *ends) for n, ends in limits.items()],
            method=options.method,
        )
    print(f"{options.target}: {best_word(name)} {name} {best.loss:.6g}")
    for parameter, value in best.params.items():
        print(f"  {parameter} = {brief(value)}")
    for limited, value in best.limited.items():
        print(f"  {limited} is {value:.6g}")
    count = best.history.sizes["iteration"]
    ending = "Converged" if best.stopped == "converged" else "Not converged"
    print(f"  {ending} after {count} iterations.")
    if not best.feasible:
        print(f"  No point kept the limits. The least violation was {best.violation:.6g}.")
    if "tau" in bounds and name == "spectral_radius":
        print("  The radius is per sample, so it favours long periods. Try --loss decay_rate.")
    if not best.margin_reached:
        print(
            f"  No point had the stability margin. The least spectral radius was {best.radius:.6g}."
        )
    summary = {key: getattr(best, key) for key in _SUMMARY}
    results.summary("tune", "tuning", summary)
    results.dataset("tune", best.history)
    grid = None
    # A map behind the paths, where it is cheap and shows the same loss.
    are_numbers = not any(map(np.ndim, best.params.values()))
    if len(bounds) <= 2 and are_numbers and not over and best.loop.plant.nx <= 64:
        axes = {
            parameter: _across(bounds[parameter], spans.get(parameter), best.loop)
            for parameter in bounds
        }
        metrics = {shown: target.metric(shown) for shown in (name, *limits)}
        grid = fes.sweep(builder, axes, **horizon, metrics=metrics, progress=False)
    results.figure("tune", best.plot(grid))
    return best.margin_reached and best.feasible


def _as_limit(text: str) -> tuple[str, list[float | None]]:
    name, _, ends = text.partition("=")
    try:
        return name, [float(end) if end or ":" not in ends else None for end in ends.split(":", 1)]
    except ValueError:
        raise ValueError(
            f"--subject-to takes METRIC=MOST or METRIC=LEAST:MOST, but got {text!r}."
        ) from None


def _across(bounds: tuple, span: Span | None, loop: Any) -> np.ndarray:
    spacing = np.geomspace if len(bounds) == 3 else np.linspace
    # A finer map of a nonlinear plant would take longer than the tuning.
    usual = resolution(loop) if loop.plant.is_linear else 16
    return spacing(bounds[0], bounds[1], (span and span.count) or usual)
