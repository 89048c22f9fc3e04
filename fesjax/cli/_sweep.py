"""`fesjax sweep`."""

import argparse
import math
from typing import Any

import numpy as np

import fesjax as fes

from .._arguments.status import succeeded
from ..analysis._ranking import ends_well
from ..studies._axes import as_axes, columns_of
from ._arguments import parse_settings
from ._csv import sweep_rows
from ._output import Results, best_word
from ._targets import (
    as_values,
    connect,
    family_of,
    find_target,
    fixing,
    horizon_for,
    periods_over,
    ranges_among,
)

_MOST_SHOWN = 2**21


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    target = find_target(options.target, options.approximate)
    builder = fixing(target, fixed, options)
    axes: dict[Any, Any] = {}
    if options.samples is not None:
        spans = ranges_among(varied)
        if not spans:
            raise ValueError("--samples needs ranges without a count, such as tau=1:8.")
        axes = fes.sample(spans, options.samples)
        varied = {name: values for name, values in varied.items() if name not in spans}
    axes |= {name: as_values(name, values) for name, values in varied.items()}
    if not axes:
        set_already = {name.rpartition(".")[2] for name in fixed}
        defaults = target.axes(builder())
        axes = {n: v for n, v in defaults.items() if n.rpartition(".")[2] not in set_already}
    if not axes:
        raise ValueError("Nothing varies. Give an axis, such as tau=1:8:64.")
    metrics = {name: target.metric(name) for name in options.metrics or target.metrics}
    if family := family_of(options):
        metrics["certified"] = fes.metrics.Certified(**family)
    taus = periods_over(builder, columns_of(as_axes(axes, False)))
    horizon = horizon_for(metrics, options, target, taus)
    results.prepare()
    with connect(options.scheduler) as client:
        grid = fes.sweep(
            builder,
            axes,
            **horizon,
            metrics=metrics,
            store=options.store,
            client=client,
            paired=options.paired,
            chunk_size=options.chunk_size,
            progress=not options.quiet,
            engine=options.engine,
        )
    grid.attrs["target"] = " ".join([options.target, *options.settings])
    shown = _thinned(grid)
    _summarise(options.target, grid, shown)
    if options.store is None or shown is grid:
        results.dataset("sweep", grid.drop_encoding())
    if options.csv:
        results.table("sweep", sweep_rows(grid))
    results.figure("sweep", fes.plot.overview(shown))
    return bool((succeeded(shown.status) | (shown.status == fes.Status.NONFINITE)).any())


def _thinned(grid: Any) -> Any:
    """Every nth value of each axis, if there are more points than a figure or memory can hold."""
    sizes, stride = grid.status.sizes, 1
    while math.prod(-(-size // stride) for size in sizes.values()) > _MOST_SHOWN:
        stride += 1
    return (
        grid if stride == 1 else grid.isel(dict.fromkeys(sizes, slice(None, None, stride))).load()
    )


def _summarise(name: str, whole: Any, grid: Any) -> None:
    sizes = " x ".join(f"{size} {dim}" for dim, size in whole.status.sizes.items())
    print(f"{name}: {whole.status.size:,} loops ({sizes})")
    reason = whole.attrs.get("engine_reason")
    print(f"  engine: {whole.attrs['engine']}{f', because {reason}' if reason else ''}")
    if "duration" in whole.attrs:
        print(f"  duration: {whole.attrs['duration']:g} for each run")
    if grid is not whole:
        print(f"  The figure and these lines cover an even selection of {grid.status.size:,}.")
    for metric, array in grid.data_vars.items():
        values = array.values
        if metric == "verdict":
            codes, counts = np.unique(values, return_counts=True)
            shares = (
                f"{n:,} {fes.Verdict(c).name.lower()}" for c, n in zip(codes, counts, strict=True)
            )
            print(f"  verdict: {', '.join(shares)}")
        elif metric == "certified":
            print(f"  certified: {np.sum(values == 1):,} proven globally stable")
        elif metric not in ("status", "worst_time"):
            print(f"  {metric}: {_best(array.where(ends_well(grid.status)))}")
    for code, count in zip(*np.unique(grid.status, return_counts=True), strict=True):
        if code != fes.Status.OK:
            print(f"  {count:,} with status {fes.Status(code).name}. {fes.Status(code).message}")


def _best(array: Any) -> str:
    """Where the metric is best. A radius is per sample, so periods are ranked by its rate."""
    if not np.isfinite(array.values).any():
        return "no loop that ends well has a finite one"
    word, scores = best_word(array.name), array
    stable = f"{np.mean(array.values < 1):.1%} stable; " if array.name.endswith("radius") else ""
    if stable and np.size(array.coords.get("tau")) > 1:
        word, scores = "fastest decay with", array ** (1 / array.tau)
    place = (np.nanargmax if word == "largest" else np.nanargmin)(scores.values)
    best = array[np.unravel_index(place, array.shape)]
    where = ", ".join(f"{n} = {float(c):.4g}" for n, c in best.coords.items())
    return f"{stable}{word} {float(best):.4g} at {where}"
