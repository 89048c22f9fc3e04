"""`fesjax reproduce`: the paper's numerical figures, and its numbers beside ours."""

import argparse
from collections.abc import Iterator

import fesjax as fes
from fesjax.scenarios import building, compare_building, siso, supply_chain

from ._output import prepare_folder, write, write_dataset, write_figure

Row = tuple[str, str, str]


def execute(options: argparse.Namespace) -> bool:
    prepare_folder(options.out)
    rows = [("Quantity", "Paper", "fesjax"), ("---", "---", "---")]
    for section in (_illustrations, _building, _supply_chain):
        rows += section(options)
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    print(table, end="")
    write(options.out / "comparison.md", lambda path: path.write_text(table, encoding="utf-8"))
    return True


def _illustrations(options: argparse.Namespace) -> Iterator[Row]:
    runs = {
        f"τ = {tau:g}": fes.simulate(siso(tau=tau), duration=80, substeps=16)
        for tau in (1.0, 5.0, 8.0)
    }
    write_figure(options.out / "instability.png", fes.plot.comparison(runs))
    ramps = {
        "constant steps": fes.simulate(siso(slope=0.05), 40, substeps=16),
        "vanishing steps": fes.simulate(siso(slope=0.05, decay=1.0), 40, substeps=16),
    }
    write_figure(options.out / "vanishing_steps.png", fes.plot.comparison(ramps))
    stable = fes.stable_intervals(siso(), "tau", (0.1, 20)).intervals
    yield "SISO, γ = 0.8: proven stable for τ above", "5.44", f"{fes.certify(siso()).tau_min:.2f}"
    yield (
        "SISO: stable τ up to 20",
        "includes 5",
        ", ".join(f"{a:.4f} to {b:.4f}" for a, b in stable),
    )
    for (name, run), claim in zip(ramps.items(), ("bounded", "diverges"), strict=True):
        errors = " and ".join(f"{float(run.y[k, 0]) - 1:.3f}" for k in (20, 40))
        yield f"SISO ramp, {name}: error at t = 100 and 200", claim, errors


def _building(options: argparse.Namespace) -> Iterator[Row]:
    runs = {
        name: fes.simulate(building(controller=name), duration=4 * 86400)
        for name in ("newton", "thermostat")
    }
    write_figure(options.out / "building.png", fes.plot.building(runs))
    seeds = compare_building(progress=not options.quiet)
    write_dataset(options.out / "building.nc", seeds)
    claims = {
        "energy": ("kWh", "not given"),
        "violation": ("K·h", "-27.84 %"),
        "total_cost": ("kWh", "-32.29 %"),
    }
    for metric, (unit, claim) in claims.items():
        mean, spread = seeds[metric].mean("seed").values, seeds[metric].std("seed", ddof=1).values
        both = " against ".join(f"{m:.4g} ± {s:.2g}" for m, s in zip(mean, spread, strict=True))
        ours = f"{100 * (mean[0] / mean[1] - 1):+.1f} % ({both} {unit})"
        yield f"Building, {metric.replace('_', ' ')} against the thermostat, 32 seeds", claim, ours


def _supply_chain(options: argparse.Namespace) -> Iterator[Row]:
    loop = supply_chain()
    write_figure(
        options.out / "supply_chain.png",
        fes.plot.supply_chain(fes.simulate(loop, duration=365, substeps=16)),
    )
    failed, fees = fes.check_game(loop, t=365).failed, fes.reference(loop, [119, 120]).dual[:, 0]
    yield (
        "Supply chain: conditions C1 to C3",
        "hold",
        f"{', '.join(failed)} fail" if failed else "hold",
    )
    yield (
        "Supply chain: λ before and after the surge",
        "0, then positive",
        f"{fees[0]:.3g}, then {fees[1]:.3g}",
    )
