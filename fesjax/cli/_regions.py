"""`fesjax certify`, for a proof from a box of starts."""

import argparse
import json
import re
from typing import Any

import numpy as np

import fesjax as fes

from ._output import Results

_PERIODS, _STEPS = 24, 400


def box_options(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `certify` that the command line has given."""
    given = {"starts": options.starts, "disturbance_bound": options.disturbance_bound}
    given = {name: _parsed(name, text) for name, text in given.items() if text is not None}
    if isinstance(corners := given.get("starts", ""), str):
        return given
    if not (isinstance(corners, list) and len(corners) == 2):
        raise ValueError(f"--starts must be [LOWER, UPPER] or largest, but is {options.starts!r}.")
    return given | {"starts": fes.Box(*corners)}


def _parsed(name: str, text: str) -> Any:
    try:
        return text if text == "largest" else json.loads(text)
    except ValueError:
        flag = name.replace("_", "-")
        raise ValueError(f"--{flag} must be numbers or largest, but is {text!r}.") from None


def are_starts(axes: dict[str, np.ndarray]) -> bool:
    return bool(axes) and all(re.fullmatch(r"[xu]0(\[.*\])?", name) for name in axes)


def report(
    loop: "fes.ClosedLoop",
    builder: Any,
    certificate: "fes.Certificate",
    axes: dict[str, np.ndarray],
    options: argparse.Namespace,
    results: Results,
) -> bool:
    """Axes of starts give the region of attraction, and any others a map of the proven size."""
    summary = {"statement": certificate.statement, "covers_loop": certificate.covers_loop}
    summary |= {name: getattr(certificate, name) for name in ("size", "scale", "disturbance_bound")}
    for name in ("starts", "always", "eventually"):
        box = getattr(certificate, name)
        summary[name] = box and {"lower": box.lower, "upper": box.upper}
    results.summary("certify", "certificate", summary)
    if are_starts(axes):
        steps = _STEPS if options.steps is None and options.duration is None else options.steps
        grid = fes.region_of_attraction(
            loop, axes, steps, duration=options.duration, progress=not options.quiet
        )
        fates = grid.returns.values
        print(
            f"  of {fates.size:,} starts, {np.sum(fates == 1):,} return, {np.sum(fates == 0):,} do "
            f"not, and {np.isnan(fates).sum():,} are undecided"
        )
        results.dataset("certify", grid)
        results.figure("certify", fes.plot.region_of_attraction(grid))
    elif axes or certificate.starts:
        axes = {"tau": float(loop.tau) * np.geomspace(0.2, 5, _PERIODS)} | axes
        bound = box_options(options).get("disturbance_bound", 0.0)
        metrics = {
            "proven_size": fes.metrics.ProvenSize(
                disturbance_bound=0.0 if bound == "largest" else bound
            )
        }
        grid = fes.sweep(builder, axes, metrics=metrics, progress=not options.quiet)
        if bound:
            under = "the loop's own w" if bound == "largest" else f"the bound {bound}"
            grid.proven_size.attrs["long_name"] += f" under {under}"
        results.dataset("certify", grid)
        results.figure("certify", fes.plot.stability_map(grid))
    return certificate.starts is not None
