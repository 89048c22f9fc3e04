"""The building's Newton controller against its thermostat."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

import fesjax as fes

from ._building import CONTROLLERS, POWER, building
from ._office import DAY, HOUR
from ._scenario import Comparison, Exhibit, Findings, Scenario, Settings

if TYPE_CHECKING:
    import xarray as xr

_PAPERS_SAVINGS = {"violation": 27.84, "total_cost": 32.29}  # in per cent
_MIDDLE = 22.5  # of the comfort band


def _summed(fn: Callable[[Any], Any], units: str) -> fes.metrics.Sampled:
    """As a building's meters log it. Following 113 states between the samples costs far more."""
    return fes.metrics.Sampled(fes.metrics.Integral(fn, units=units))


# Electricity, the rooms' summed time outside the band, and the objective, whose unit is the watt.
BUILDING_METRICS = {
    "energy": _summed(lambda s: (POWER * s.u).sum() / (1000 * HOUR), "kWh"),
    "violation": _summed(lambda s: s.problem.violation(s.y, s.u) / HOUR, "K·h"),
    "total_cost": _summed(lambda s: s.problem.objective(s.y, s.u) / (1000 * HOUR), "kWh"),
}


def compare_building(
    seeds: Iterable[int] = range(32), *, progress: bool = True, **options: Any
) -> "xr.Dataset":
    """`BUILDING_METRICS` for both controllers and each seed, given keywords of `building`.

    The metrics are the `energy` in kWh, the `violation` of the band in K·h summed over the rooms,
    and the `total_cost`, which is the integral of the objective. They are sums over the samples.
    """
    build, duration = functools.partial(building, **options), options.get("days", 4) * DAY
    return _under_each_controller(build, {"seed": list(seeds)}, duration, progress)


def _under_each_controller(
    build: Callable[..., fes.ClosedLoop], axes: Settings, duration: float, progress: bool
) -> "xr.Dataset":
    import xarray as xr

    common: Settings = {"duration": duration, "metrics": BUILDING_METRICS, "progress": progress}
    grids = [
        fes.sweep(functools.partial(build, controller=kind), axes, **common) for kind in CONTROLLERS
    ]
    return xr.concat(grids, "controller").assign_coords(controller=list(CONTROLLERS))


def _with_band(controller: str, width: Any, start_temperature: Any) -> fes.ClosedLoop:
    low, high = _MIDDLE - width / 2, _MIDDLE + width / 2
    return building(controller=controller, low=low, high=high, start_temperature=start_temperature)


def _over_bands(progress: bool) -> "xr.Dataset":
    axes = {"width": np.linspace(1, 7, 25), "start_temperature": np.linspace(18, 27, 19)}
    grid = _under_each_controller(_with_band, axes, 4 * DAY, progress)
    grid.width.attrs.update(long_name=f"width of the band around {_MIDDLE} °C", units="K")
    grid.start_temperature.attrs.update(long_name="starting temperature", units="°C")
    return grid


def _findings(progress: bool) -> Findings:
    runs = {
        name: fes.simulate(building(controller=name), duration=4 * 86400)
        for name in ("newton", "thermostat")
    }
    yield Exhibit("building", fes.plot.building(runs))
    seeds = compare_building(progress=progress)
    yield Exhibit("building", dataset=seeds)
    bands = _over_bands(progress)
    yield Exhibit("savings", fes.plot.savings(bands, _PAPERS_SAVINGS))
    yield Exhibit("savings", dataset=bands)
    for metric in BUILDING_METRICS:
        claim = f"-{_PAPERS_SAVINGS[metric]} %" if metric in _PAPERS_SAVINGS else "not given"
        unit = seeds[metric].units
        mean, spread = seeds[metric].mean("seed").values, seeds[metric].std("seed", ddof=1).values
        both = " against ".join(f"{m:.4g} ± {s:.2g}" for m, s in zip(mean, spread, strict=True))
        ours = f"{100 * (mean[0] / mean[1] - 1):+.1f} % ({both} {unit})"
        yield Comparison(
            f"Building, {metric.replace('_', ' ')} against the thermostat, 32 seeds", claim, ours
        )


def _contenders(settings: Settings) -> dict[str, Settings]:
    """Both controllers, unless one is named."""
    if "controller" in settings:
        return {settings["controller"]: settings}
    # Paths into the Newton controller mean nothing to the thermostat beside it.
    shared = {name: value for name, value in settings.items() if not name.startswith("controller.")}
    return {"newton": settings, "thermostat": shared | {"controller": "thermostat"}}


def _whole_days(settings: Settings) -> Settings:
    days = settings.get("days")
    return {"duration": (days if isinstance(days, int) else 4) * DAY}


BUILDING = Scenario(
    building,
    axes=lambda _: {"tau": np.array([180.0, 300, 450, 900]), "margin": np.linspace(0, 0.7, 8)},
    horizon=_whole_days({}),
    metrics=BUILDING_METRICS,
    bounds={"margin": (0, 1)},
    loss="total_cost",
    margin=None,
    run_horizon=_whole_days,
    contenders=_contenders,
    summary="energy {energy:.1f} kWh, violation {violation:.3f} K·h, total cost {total_cost:.1f}",
    figure=lambda runs: fes.plot.building(runs),
    findings=_findings,
)
