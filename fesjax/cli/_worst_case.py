"""`fesjax worst-case`."""

import argparse

import fesjax as fes

from ._arguments import Span, parse_settings
from ._output import Results, brief
from ._targets import as_bounds, find_target, fixing, horizon_for, periods_over


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    bounds = {name: as_bounds(span) for name, span in varied.items() if isinstance(span, Span)}
    if not bounds or len(bounds) < len(varied):
        raise ValueError("Give a range for each parameter that varies, such as damping=0.2:1.")
    target = find_target(options.target, options.approximate)
    builder = fixing(target, fixed, options)
    taus = periods_over(builder, {name: ends[:2] for name, ends in bounds.items()})
    horizon = horizon_for([options.metric], options, target, taus)
    results.prepare()
    worst = fes.worst_case(
        builder, bounds, target.metric(options.metric), **horizon, progress=not options.quiet
    )
    print(f"{options.target}: worst {options.metric} {worst.value:.6g}, by a search and no proof")
    for parameter, value in worst.params.items():
        print(f"  {parameter} = {brief(value)}")
    summary = {
        "params": worst.params,
        "value": worst.value,
        "status": worst.status.name,
        "stopped": worst.stopped,
    }
    results.summary("worst-case", "worst case", summary)
    return worst.stopped != "failure"
