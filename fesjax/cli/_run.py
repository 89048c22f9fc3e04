"""`fesjax run`."""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import fesjax as fes

from .._arguments.status import succeeded
from .._numerics.scaling import or_else
from ..analysis._levels import moving_signals
from ..analysis._linearisation import radius_label, why_no_radius
from ..analysis._measure import measure_all
from ..scenarios._scenario import Settings
from ..simulation._ending import limits_of
from ._csv import run_rows
from ._output import Results, brief
from ._targets import find_target, fixing, horizon_of, only_fixed


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed = only_fixed(options)
    target = find_target(options.target, options.approximate)
    horizon = horizon_of(options, target.run_horizon(fixed))
    contenders = target.contenders(fixed) if target.contenders else {options.target: fixed}
    loops = {name: fixing(target, chosen, options)() for name, chosen in contenders.items()}
    results.prepare()

    def compute(loop: fes.ClosedLoop) -> tuple[fes.Trajectory, str | None]:
        run = _simulate(loop, horizon, options.substeps)
        if target.summary is None:
            return run, None
        metrics = {name: target.metric(name) for name in target.metrics}
        return run, target.summary.format(**measure_all(loop, metrics, **horizon))

    first, *others = loops.values()
    with ThreadPoolExecutor() as pool:  # one compiles while another is traced
        later = pool.map(compute, others)
        outcomes = dict(zip(loops, [compute(first), *later], strict=True))
    runs = {name: run for name, (run, _) in outcomes.items()}
    for index, (name, (run, summary)) in enumerate(outcomes.items()):
        _report(name, run)
        if summary:
            print(f"  {summary}")
        else:
            print(f"  last output: {brief(np.asarray(run.y)[-1])}")
            print(f"  last input: {brief(np.asarray(run.u)[-1])}")
            print(f"  spectral radius{radius_label(run.loop)}: {_describe_radius(run.loop)}")
        results.dataset(stem := name if index else "run", run.to_xarray())
        if options.csv:
            results.table(stem, run_rows(run))
    results.figure("run", target.figure(runs))
    return all(succeeded(int(run.status)) for run in runs.values())


def _simulate(loop: "fes.ClosedLoop", horizon: Settings, substeps: int | None) -> "fes.Trajectory":
    periods = horizon.get("steps", horizon.get("duration", 0) / float(loop.tau))
    usual = 16 if periods <= 200 else 1
    return fes.simulate(loop, **horizon, substeps=usual if substeps is None else substeps)


def _report(name: str, run: "fes.Trajectory") -> None:
    status = fes.Status(int(run.status))
    print(f"{name}: {len(run.t) - 1} periods of tau = {float(run.loop.tau):g}")
    print(f"  status: {status.name}" + ("" if status == fes.Status.OK else f". {status.message}"))
    if broken := _broken_limits(run):
        print(f"  outside its limits at the end: {'; '.join(broken)}")


def _broken_limits(run: "fes.Trajectory") -> list[str]:
    """The three outputs that are furthest out, as far as the printed digits show it."""
    if (limits := limits_of(run.loop)) is None or limits.on_y is None:
        return []
    y, names = np.asarray(run.y)[-1], run.loop.plant.names.y
    nearest = np.asarray(limits.on_y.at(run.t[-1]).project(y))
    shares = np.abs(y - nearest) / or_else(np.abs(np.asarray(run.y)).max(axis=0), 1.0)
    worst = [i for i in np.argsort(-shares)[:3] if shares[i] > 1e-5]
    return [f"{names[i]} is {y[i]:.6g}, not {nearest[i]:.6g}" for i in worst]


def _describe_radius(loop: "fes.ClosedLoop") -> str:
    if cause := why_no_radius(loop):
        return f"none, since {cause}"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        radius = float(fes.spectral_radius(loop))
    if np.isnan(radius):
        return str(caught[-1].message).replace("The spectral radius is NaN.", "none.")
    where = f", at worst at t = {fes.measure(loop, 'worst_time'):g}" if moving_signals(loop) else ""
    return f"{radius:.6g} ({'stable' if radius < 1 else 'not stable'}){where}"
