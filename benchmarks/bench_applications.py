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
    cut = 100 * (1 - tuned / lemma)
    if metric == "input_error":
        harness.target(f"cut in {metric}, %", cut, at_least=30)
    else:  # the plant's own lag limits it, as the next figure shows
        print(f"  cut in {metric}, %: {cut:.3g}")

# No gains can do better on the unseen surges than those tuned on them.
cases = dict(zip(unseen, np.reshape(np.meshgrid(*unseen.values()), (2, -1)), strict=True))
floor = fes.tune(
    supply_chain, gains, "tracking_error", duration=365, over=cases, margin=None, progress=False
)
print(
    f"  supply chain, tracking_error: {floor.loss:.3f} when tuned on the unseen surges themselves"
)


def weighted_cost(sample, price):
    return BUILDING_METRICS["energy"].fn(sample) + price * BUILDING_METRICS["violation"].fn(sample)


def later_violation(sample):
    return (sample.t > 3600) * BUILDING_METRICS["violation"].fn(sample)


quick, days = functools.partial(building, solver=fes.ActiveSet()), 4 * 86400
contenders = {"thermostat": {"controller": "thermostat"}, "untuned": {}}
for price in (25.0, 1000.0):  # kWh per K·h; the first is the paper's η / 2
    best = fes.tune(
        quick,
        {"margin": (0.0, 1.5), "damping": (1.0, 1e7, "log")},
        fes.metrics.Sampled(fes.metrics.Integral(fes.Parametric(weighted_cost, price=price))),
        duration=days,
        over={"seed": range(100, 104)},
        margin=None,
        starts=2,
        iterations=30,
        progress=False,
    )
    print(f"  building, tuned on 4 seeds at {price:g} kWh per K·h: {best.params}")
    contenders[f"tuned at {price:g}"] = best.params

print("  Mean ± standard deviation on 32 other seeds:")
metrics = BUILDING_METRICS | {
    "after 1 h": fes.metrics.Sampled(fes.metrics.Integral(later_violation))
}
means = {}
for name, options in contenders.items():
    build = functools.partial(quick, **options)
    grid = fes.sweep(build, {"seed": range(32)}, duration=days, metrics=metrics, progress=False)
    means[name] = grid.mean()
    spread = (f"{m} {grid[m].mean():.4g} ± {grid[m].std(ddof=1):.2g}" for m in metrics)
    print(f"  {name:<15}{'   '.join(spread)}")
for metric in ("total_cost", "violation"):
    ratio = float(means["tuned at 25"][metric] / means["thermostat"][metric])
    print(f"  tuned at 25, {metric} over the thermostat's: {ratio:.3g}")
harness.finish()
