"""`fesjax run`."""

import argparse
import functools
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import fesjax as fes

from .._arguments.status import succeeded
from ..analysis._measure import integrals
from ._arguments import parse_settings
from ._output import brief, prepare_folder, write_dataset, write_figure
from ._targets import Target, find_target, horizon_of


def execute(options: argparse.Namespace) -> bool:
    fixed, varied = parse_settings(options.settings)
    if varied:
        raise ValueError(f"{next(iter(varied))} has several values. Use 'fesjax sweep' for that.")
    target = find_target(options.target)
    horizon = horizon_of(options, target.run_horizon)
    if options.target == "building":
        return _run_building(options, target, fixed, horizon)
    loop = target.fixing(fixed, options)()
    prepare_folder(options.out)
    periods = horizon.get("steps", horizon.get("duration", 0) / float(loop.tau))
    usual = 16 if periods <= 200 else 1
    run = fes.simulate(
        loop, **horizon, substeps=usual if options.substeps is None else options.substeps
    )
    _report(options.target, run)
    print(f"  last output: {brief(run.y[-1])}\n  last input: {brief(run.u[-1])}")
    print(f"  spectral radius: {_describe_radius(loop)}")
    write_dataset(options.out / "run.nc", run.to_xarray())
    draw = fes.plot.supply_chain if options.target == "supply_chain" else fes.plot.trajectory
    write_figure(options.out / "run.png", draw(run))
    return bool(succeeded(run.status))


def _report(name: str, run: Any) -> None:
    status = fes.Status(int(run.status))
    print(f"{name}: {len(run.t) - 1} periods of tau = {float(run.loop.tau):g}")
    print(f"  status: {status.name}" + ("" if status == fes.Status.OK else f". {status.message}"))


def _run_building(
    options: argparse.Namespace, target: Target, fixed: dict[str, Any], horizon: dict[str, Any]
) -> bool:
    """Both controllers, unless one is named."""
    if horizon is target.run_horizon and isinstance(fixed.get("days"), int):
        horizon = {"duration": fixed["days"] * 86400.0}
    names = [fixed["controller"]] if "controller" in fixed else ["newton", "thermostat"]
    loops = {}
    for name in names:
        # Paths into the Newton controller mean nothing to the thermostat beside it.
        own = {
            k: v for k, v in fixed.items() if name == names[0] or not k.startswith("controller.")
        }
        loops[name] = target.fixing(own | {"controller": name}, options)()
    prepare_folder(options.out)
    simulate = functools.partial(fes.simulate, **horizon, substeps=options.substeps or 1)
    with ThreadPoolExecutor() as pool:  # one compiles while the other is traced
        runs = dict(zip(names, pool.map(simulate, loops.values()), strict=True))
    for name, run in runs.items():
        _report(name, run)
        totals = integrals(run, target.metrics)
        print(
            f"  energy {totals['energy']:.1f} kWh, violation {totals['violation']:.3f} K·h, "
            f"total cost {totals['total_cost']:.1f}"
        )
        write_dataset(
            options.out / ("run.nc" if name == names[0] else f"{name}.nc"), run.to_xarray()
        )
    write_figure(options.out / "run.png", fes.plot.building(runs))
    return all(succeeded(run.status) for run in runs.values())


def _describe_radius(loop: "fes.ClosedLoop") -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        radius = float(fes.spectral_radius(loop))
    if np.isnan(radius):
        return str(caught[-1].message).replace("The spectral radius is NaN.", "none.")
    return f"{radius:.6g} ({'stable' if radius < 1 else 'not stable'})"
