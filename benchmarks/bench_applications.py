"""What tuning gains on the paper's two applications, judged on cases that it has not seen."""

import functools

import harness
import numpy as np

import fesjax as fes
from fesjax.scenarios import BUILDING_METRICS, building, supply_chain

harness.heading(__doc__)

gains = {"gamma": (np.full(3, 0.01), 1.0, "log"), "gamma_c": (0.01, 3.0, "log")}
seen = {"surge": [2.0, 3.0, 4.0], "surge_day": [100.0, 120.0, 143.0]}
unseen = {"surge": [1.5, 2.5, 3.5, 5.0], "surge_day": [90.0, 131.0, 200.0]}
for metric in ("tracking_error", "input_error"):
    best = fes.tune(supply_chain, gains, metric, duration=365, over=seen, progress=False)
    lemma, tuned = (
        float(fes.sweep(build, unseen, duration=365, metrics=metric, progress=False)[metric].mean())
        for build in (supply_chain, functools.partial(supply_chain, **best.params))
    )
    print(
        f"  supply chain, {metric}: {lemma:.3f} with Lemma 4's gains, {tuned:.3f} with "
        f"{best.params}"
    )
    harness.target(f"cut in {metric}, %", 100 * (1 - tuned / lemma), at_least=30)

quick, days = functools.partial(building, solver=fes.ActiveSet()), 4 * 86400
best = fes.tune(
    quick,
    {"margin": (0.0, 1.0), "damping": (1e-2, 1e5, "log")},
    BUILDING_METRICS["total_cost"],
    duration=days,
    over={"seed": range(100, 104)},
    margin=None,
    starts=2,
    iterations=40,
    progress=False,
)
print(f"  building, tuned on 4 seeds: {best.params}; mean ± deviation on 32 others:")
contenders = {"thermostat": {"controller": "thermostat"}, "untuned": {}, "tuned": best.params}
means = {}
for name, options in contenders.items():
    grid = fes.sweep(
        functools.partial(quick, **options),
        {"seed": range(32)},
        duration=days,
        metrics=BUILDING_METRICS,
        progress=False,
    )
    means[name] = grid.mean()
    spread = (f"{m} {grid[m].mean():.4g} ± {grid[m].std(ddof=1):.2g}" for m in BUILDING_METRICS)
    print(f"  {name:<12}{'   '.join(spread)}")
for metric in ("total_cost", "violation"):
    harness.target(
        f"tuned {metric} over the thermostat's",
        float(means["tuned"][metric] / means["thermostat"][metric]),
        at_most=1,
    )
harness.finish()
