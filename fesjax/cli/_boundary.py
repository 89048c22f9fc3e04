"""`fesjax boundary`."""

import argparse

import numpy as np

import fesjax as fes

from ._arguments import parse_settings
from ._output import Results
from ._targets import connect, criterion_keywords, find_target, fixing, ranges_among


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    bounds = ranges_among(varied)
    if not len(bounds) == len(varied) == 2:
        raise ValueError("Give two ranges without a count, such as tau=0.25:8 gamma=0.05:1.5.")
    target = find_target(options.target, options.approximate)
    builder = fixing(target, fixed, options)
    ends = {name: np.array(own[:2], float) for name, own in bounds.items()}
    keywords = criterion_keywords(options, target, builder, ends)
    keywords |= {"points": options.points, "spacing": options.spacing}
    results.prepare()
    with connect(options.scheduler) as client:
        found = fes.stability_boundary(
            builder, bounds, options.tolerance, client=client, **keywords
        )
    sizes = [len(curve) for curve in found.curves]
    print(f"{options.target}: where {found.metric} crosses {found.level:g}")
    print(f"  curves: {len(sizes)}, with {sum(sizes):,} points, from {found.evaluations:,} loops")
    if not sizes and (values := found.grid[found.metric]).notnull().any():
        print(f"  In the first sweep it stays from {values.min():.4g} to {values.max():.4g}.")
    gaps = " or ".join(f"{gap:.3g} in {name}" for name, gap in found.resolution.items())
    print(f"  A feature narrower than {gaps} may have been missed.")
    if len(found.failed):
        print(f"  {len(found.failed):,} loops have failed, and are neither stable nor unstable.")
    kept = "metric", "level", "resolution", "spacing", "tolerance", "evaluations", "failed"
    summary = {"names": list(bounds), "curves": [curve.tolist() for curve in found.curves]}
    results.summary("boundary", "boundary", summary | {name: getattr(found, name) for name in kept})
    points = np.concatenate([np.empty((0, 2)), *found.curves])
    numbers = np.repeat(np.arange(len(sizes)), sizes)
    results.table("boundary", iter([[("curve", numbers), *zip(bounds, points.T, strict=True)]]))
    results.figure("boundary", found.plot())
    return len(found.failed) < found.grid.status.size or bool(sizes)
