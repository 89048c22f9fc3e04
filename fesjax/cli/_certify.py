"""`fesjax certify`."""

import argparse
import math

import numpy as np

import fesjax as fes

from ._arguments import parse_settings
from ._output import prepare_folder, write_figure, write_json
from ._targets import as_values, find_target, fixing


def execute(options: argparse.Namespace) -> bool:
    fixed, varied = parse_settings(options.settings)
    axes = {name: as_values(name, values) for name, values in varied.items()}
    others = [name for name in axes if name != "tau"]
    if len(others) > 1:
        raise ValueError(f"Vary at most one parameter besides tau, not {', '.join(others)}.")
    builder = fixing(find_target(options.target), fixed, options)
    loop = builder()
    prepare_folder(options.out)
    certificate = fes.certify(loop)
    proven = math.isfinite(certificate.tau_min)
    print(f"{options.target}: {certificate}")
    summary = {name: getattr(certificate, name) for name in ("tau_min", "statement", "constants")}
    if proven:
        covered = "covered" if certificate.covers_loop else "not covered, though it may be stable"
        print(
            f"  tau_min = {certificate.tau_min:.6g}; the loop's tau = {certificate.tau:g} is "
            f"{covered}"
        )
    if options.rate is not None:
        bound = float(certificate.tracking_error(options.rate))
        summary |= {"rate": options.rate, "tracking_error": bound}
        print(
            f"  tracking error for |w'| <= {options.rate:g}: "
            + (f"at most {bound:.6g}" if bound < math.inf else "no bound")
        )
    write_json(options.out / "certify.json", "certificate", summary)
    if proven or others:
        periods = (
            fes.certified_periods(builder, others[0], axes[others[0]])
            if others
            else certificate.tau_min
        )
        finite = np.ravel(periods)[np.isfinite(np.ravel(periods))]
        longest = max(1.5 * finite.max(initial=0.0), certificate.tau)
        taus = axes.pop(
            "tau", np.linspace(longest / 64, longest, 128 if loop.plant.nx <= 64 else 32)
        )
        grid = fes.sweep(builder, {"tau": taus, **axes}, metrics="spectral_radius", progress=False)
        write_figure(options.out / "certify.png", fes.plot.stability_map(grid, certified=periods))
    return proven
