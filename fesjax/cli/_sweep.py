"""`fesjax sweep`."""

import argparse
from typing import Any

import numpy as np

import fesjax as fes

from .._base.status import succeeded
from ._arguments import parse_settings
from ._output import prepare_folder, write_dataset, write_figure
from ._targets import as_values, find_target, horizon_of


def execute(options: argparse.Namespace) -> bool:
    fixed, varied = parse_settings(options.settings)
    target = find_target(options.target)
    builder = target.fixing(fixed)
    axes = {name: as_values(name, values) for name, values in varied.items()}
    if not axes:
        set_already = {name.rpartition(".")[2] for name in fixed}
        defaults = target.axes(builder())
        axes = {n: v for n, v in defaults.items() if n.rpartition(".")[2] not in set_already}
    if not axes:
        raise ValueError("Nothing varies. Give an axis, such as tau=1:8:64.")
    prepare_folder(options.out)
    grid = fes.sweep(
        builder,
        axes,
        **horizon_of(options, target.horizon),
        metrics={name: target.metric(name) for name in options.metrics or target.metrics},
        paired=options.paired,
        progress=not options.quiet,
    )
    grid.attrs["target"] = " ".join([options.target, *options.settings])
    _summarise(options.target, grid)
    write_dataset(options.out / "sweep.nc", grid)
    write_figure(options.out / "sweep.png", fes.plot.overview(grid))
    return bool((succeeded(grid.status) | (grid.status == fes.Status.NONFINITE)).any())


def _summarise(name: str, grid: Any) -> None:
    sizes = " x ".join(f"{size} {dim}" for dim, size in grid.status.sizes.items())
    print(f"{name}: {grid.status.size:,} loops ({sizes})")
    for metric, array in grid.data_vars.items():
        values = array.values
        if metric == "verdict":
            codes, counts = np.unique(values, return_counts=True)
            shares = (
                f"{n:,} {fes.Verdict(c).name.lower()}" for c, n in zip(codes, counts, strict=True)
            )
            print(f"  verdict: {', '.join(shares)}")
        elif metric != "status" and np.isfinite(values).any():
            best = array[np.unravel_index(np.nanargmin(values), values.shape)]
            where = ", ".join(f"{n} = {float(c):.4g}" for n, c in best.coords.items())
            stable = f"{np.mean(values < 1):.1%} stable; " if metric.endswith("radius") else ""
            print(f"  {metric}: {stable}least {float(best):.4g} at {where}")
    for code, count in zip(*np.unique(grid.status, return_counts=True), strict=True):
        if code != fes.Status.OK:
            print(f"  {count:,} with status {fes.Status(code).name}. {fes.Status(code).message}")
