"""`fesjax certify`."""

import argparse
import dataclasses
import math
from typing import Any

import numpy as np

import fesjax as fes

from ..analysis.certificates._parts import is_linear
from ._arguments import parse_settings
from ._output import Results
from ._regions import are_starts, box_options, report
from ._targets import as_values, family_of, find_target, fixing, periods_for

_MOST_MAPPED_STATES = 16  # beyond which a map of proofs takes minutes


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    axes = {name: as_values(name, values) for name, values in varied.items()}
    others = [name for name in axes if name != "tau"]
    if len(others) > 1 and not are_starts(axes):
        raise ValueError(f"Vary at most one parameter besides tau, not {', '.join(others)}.")
    target = find_target(options.target, options.approximate)
    loop = fixing(target, fixed, options)()
    builder = fixing(target, {n: value for n, value in fixed.items() if n != "tau"}, options)
    results.prepare()
    family = family_of(options)
    box = box_options(options)
    from_box = box or are_starts(axes) or not (family or is_linear(loop.plant))
    if from_box and (options.distance or options.rate is not None):
        raise ValueError("--rate and --distance are for global proofs. Try --disturbance-bound.")
    if are_starts(axes) and "disturbance_bound" in box:
        raise ValueError(
            "Axes of starts run under the loop's own w. Leave out --disturbance-bound."
        )
    certificate = fes.certify(loop, **family, **(box or {"starts": "largest"} if from_box else {}))
    proven = math.isfinite(certificate.tau_min)
    print(f"{options.target}: {certificate}")
    if from_box:
        return report(loop, builder, certificate, axes, options, results)
    summary = {name: getattr(certificate, name) for name in ("tau_min", "statement", "constants")}
    summary |= {"covers_loop": certificate.covers_loop, "gain_error": certificate.gain_error}
    if certificate.proof:
        summary["proof"] = dataclasses.asdict(certificate.proof)
    if options.distance:
        summary["distance_from_optimum"] = distance = certificate.distance_from_optimum()
        print(f"  distance from the optimum: {_at_most(distance)}")
    if proven:
        covered = "covered" if certificate.covers_loop else "not covered, though it may be stable"
        print(
            f"  tau_min = {certificate.tau_min:.6g}; the loop's tau = {certificate.tau:g} is "
            f"{covered}"
        )
    if options.rate is not None:
        bound = float(certificate.tracking_error(options.rate))
        summary |= {"rate": options.rate, "tracking_error": bound}
        print(f"  tracking error for |w'| <= {options.rate:g}: {_at_most(bound)}")
    results.summary("certify", "certificate", summary)
    if proven or others or certificate.proof:
        periods: Any = math.inf if family else certificate.tau_min
        if others and not family:
            periods = fes.certified_periods(builder, others[0], axes[others[0]])
        finite = np.ravel(periods)[np.isfinite(np.ravel(periods))]
        longest = max(1.5 * finite.max(initial=0.0), certificate.tau * (1 if finite.size else 2))
        usual = np.linspace(longest / 64, longest, 128 if loop.plant.nx <= 64 else 32)
        taus = axes.pop("tau", periods_for(loop.plant, usual))
        metrics: dict[str, Any] = {"spectral_radius": "spectral_radius"}
        if _is_quick_to_prove(loop, certificate, min(taus)) and (certificate.proof or others):
            if family.get("gain_error") == "largest":
                family["gain_error"] = certificate.gain_error
            metrics["certified"] = fes.metrics.Certified(**family)
        grid = fes.sweep(builder, {"tau": taus, **axes}, metrics=metrics, progress=False)
        figure = fes.plot.stability_map(grid, certified=None if family else periods)
        results.figure("certify", figure)
    return proven or certificate.covers_loop


def _is_quick_to_prove(loop: "fes.ClosedLoop", certificate: "fes.Certificate", tau: float) -> bool:
    """At every period down to `tau`, where a dead time needs many past inputs."""
    vertices, states, _ = certificate.proof.P.shape if certificate.proof else (1, loop.plant.nx, 0)
    past = loop.plant.nu * loop.replace({"tau": tau}).history
    return vertices * (states + past) ** 3 <= _MOST_MAPPED_STATES**3


def _at_most(bound: float) -> str:
    return f"at most {bound:.6g}" if bound < math.inf else "no bound"
