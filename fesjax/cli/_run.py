"""`fesjax run`."""

import argparse
import warnings
from typing import Any

import numpy as np

import fesjax as fes

from .._base.status import succeeded
from ._arguments import parse_settings
from ._output import prepare_folder, write_dataset, write_figure
from ._targets import find_target, horizon_of


def execute(options: argparse.Namespace) -> bool:
    fixed, varied = parse_settings(options.settings)
    if varied:
        raise ValueError(f"{next(iter(varied))} has several values. Use 'fesjax sweep' for that.")
    target = find_target(options.target)
    loop = target.fixing(fixed)()
    prepare_folder(options.out)
    horizon = horizon_of(options, target.run_horizon)
    periods = horizon.get("steps") or horizon.get("duration", 0) / float(loop.tau)
    substeps = options.substeps if options.substeps is not None else 16 if periods <= 200 else 1
    run = fes.simulate(loop, **horizon, substeps=substeps)
    status = fes.Status(int(run.status))
    print(f"{options.target}: {len(run.t) - 1} periods of tau = {float(loop.tau):g}")
    print(f"  status: {status.name}" + ("" if status == fes.Status.OK else f". {status.message}"))
    print(f"  last output: {_brief(run.y[-1])}\n  last input: {_brief(run.u[-1])}")
    print(f"  spectral radius: {_describe_radius(loop)}")
    write_dataset(options.out / "run.nc", run.to_xarray())
    write_figure(options.out / "run.png", run.plot())
    return bool(succeeded(status))


def _brief(vector: Any) -> str:
    return np.array2string(np.asarray(vector), precision=6, threshold=8, max_line_width=200)


def _describe_radius(loop: "fes.ClosedLoop") -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        radius = float(fes.spectral_radius(loop))
    if np.isnan(radius):
        return str(caught[-1].message).replace("The spectral radius is NaN.", "none.")
    return f"{radius:.6g} ({'stable' if radius < 1 else 'not stable'})"
