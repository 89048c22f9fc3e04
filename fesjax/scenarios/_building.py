"""The paper's smart building."""

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

import fesjax as fes

from ._office import AREAS, DAY, FACADES, HOUR, occupancy, office_plant, spring_sun
from ._scenario import Comparison, Exhibit, Findings, Scenario, Settings

if TYPE_CHECKING:
    import xarray as xr

_ROOMS = len(AREAS)
_WALLS = 108  # states
_LIMITS = np.array([1.0, 1000.0, 1000.0, *[25.0] * _ROOMS])
# Electric watts per unit of each input: the fan, the heater, a chiller with a COP of 3, radiators.
_POWER = np.array([1000.0, 1.0, 1 / 3, *AREAS.values()])
_GROUND, _MEAN_AMBIENT = 10.0, 15.0
_CONTROLLERS = ("newton", "thermostat")


def _energy_cost(y: Any, u: Any, prices: Any, epsilon: Any) -> Any:
    return epsilon / 2 * ((y**2).sum() + (u**2).sum()) + (prices * _POWER * u).sum()


def _measured_weather(y: Any) -> Any:
    return jnp.pad(y[_ROOMS:], (0, _ROOMS + len(FACADES)))


def _measured_rooms(y: Any) -> Any:
    """The walls are left at zero, since the fan's effect does not depend on them."""
    return jnp.pad(y[:_ROOMS], (0, _WALLS))


def building(
    *,
    controller: str = "newton",
    tau: Any = 180.0,
    low: Any = 20.0,
    high: Any = 25.0,
    margin: Any = 0.0,
    damping: Any = 0.0,
    prices: Any = 1.0,
    eta: Any = 5e4,
    epsilon: Any = 1e-5,
    seed: Any = 0,
    start_temperature: Any = 20.0,
    weather: Any = None,
    start: str = "04-15",
    days: int = 4,
    solver: Any = None,
    integrator: Any = None,
    sensitivity: str = "measured",
) -> fes.ClosedLoop:
    """A five-room office with 113 states, 8 inputs, 10 disturbances and 7 outputs; time in seconds.

    It minimises ε/2 ‖(y, u)‖² + cᵀu + η/2 Σ max(0, low - Tᵢ, Tᵢ - high), where cᵀu is the electric
    power in W times `prices`. The controller's Hessian is ε I. Its sensitivity is the model's, at
    the present input and the measured temperatures of the rooms, the ambient air and the ground.

    Args:
        controller: `"newton"` for `JosephyNewton`, or `"thermostat"`.
        low, high: The comfort band in °C, as numbers, one per room, or signals.
        margin: How far inside the band the Newton controller aims, in K.
        damping: Its cost for moving an input over its whole range in one step, times two.
        prices: A number, one per input, or a signal.
        seed: Of the occupants' movements, which repeat after `days`.
        start_temperature: Of the rooms, with the walls in equilibrium. The default is the band's
            lower edge, where the heating season leaves a building.
        weather: None for a periodic spring day with ambient 15 - 5 cos(2π t / 24 h) °C. Or an EPW
            file, of which `days` from the date `start` are read. Or a `fesjax.io.Weather`.
        solver, integrator: As in `JosephyNewton` and `ClosedLoop`.
        sensitivity: With `"model"`, it is taken at the model's own steady state instead of at the
            `"measured"` rooms. That has no sun or occupants, so by day the fan gets the wrong sign.

    >>> plant = fes.scenarios.building().plant
    >>> plant.nx, plant.nu, plant.nw, plant.ny
    (113, 8, 10, 7)
    """
    if controller not in _CONTROLLERS:
        raise ValueError(f"controller must be 'newton' or 'thermostat', but is {controller!r}.")
    if sensitivity not in ("measured", "model"):
        raise ValueError(f"sensitivity must be 'measured' or 'model', but is {sensitivity!r}.")
    if not isinstance(days, int) or days < 1:
        raise ValueError(f"days must be a whole number of at least 1, but is {days!r}.")
    plant = office_plant()
    problem = fes.NLP(
        fes.Parametric(_energy_cost, prices=prices, epsilon=epsilon),
        fes.Box(0.0, _LIMITS),
        penalty=fes.Band(low, high, eta / 2, margin=margin, indices=range(_ROOMS)),
    )
    control: fes.AbstractController
    if controller == "thermostat":
        control = _thermostat(problem)
    else:
        rooms = _measured_rooms if sensitivity == "measured" else None
        model = fes.ModelSensitivity(plant, _measured_weather, rooms)
        control = fes.JosephyNewton(problem, model, epsilon, solver, damping=damping / _LIMITS**2)
    if weather is None:
        ambient: Any = fes.signals.Sine(5.0, DAY, -math.pi / 2, _MEAN_AMBIENT)
        sun, outside = [spring_sun()], _MEAN_AMBIENT
    else:
        if not isinstance(weather, fes.io.Weather):
            weather = fes.io.read_weather(weather, start=start, days=days)
        ambient, sun = weather.temperature, [weather.sun(list(FACADES.values()))]
        outside = float(np.mean(np.asarray(ambient.values)[:24]))
    disturbance = fes.signals.Stack(ambient, _GROUND, occupancy(seed, days), *sun)
    x0 = _settled_walls(plant, start_temperature, outside)
    return fes.ClosedLoop(plant, control, tau, disturbance, x0, integrator=integrator)


def _settled_walls(plant: Any, rooms: Any, ambient: float) -> Any:
    A, Bw = np.asarray(plant.A, float)[_ROOMS:], np.asarray(plant.Bw, float)[_ROOMS:]
    forcing = np.stack([A[:, :_ROOMS].sum(axis=1), Bw[:, :2] @ [ambient, _GROUND]], axis=1)
    by_rooms, by_outside = -np.linalg.solve(A[:, _ROOMS:], forcing).T
    return rooms * np.pad(by_rooms, (_ROOMS, 0), constant_values=1) + np.pad(
        by_outside, (_ROOMS, 0)
    )


def _thermostat(problem: Any) -> fes.Thermostat:
    """The paper's rule. It is silent on the fan, which here runs whenever it helps to cool."""
    own = np.eye(_ROOMS)
    return fes.Thermostat(
        (problem.penalty.low + problem.penalty.high) * 0.5,
        heating=np.hstack([np.tile([0, 1, 0], (_ROOMS, 1)), own]) * _LIMITS,
        cooling=np.hstack([np.tile([0, 0, 1], (_ROOMS, 1)), 0 * own]) * _LIMITS,
        ventilation=np.eye(len(_LIMITS))[0] * _LIMITS,
        outside=_ROOMS,
        problem=problem,
    )


# Electricity, the rooms' summed time outside the band, and the objective, whose unit is the watt.
BUILDING_METRICS = {
    "energy": fes.metrics.Integral(lambda s: (_POWER * s.u).sum() / (1000 * HOUR), units="kWh"),
    "violation": fes.metrics.Integral(lambda s: s.problem.violation(s.y, s.u) / HOUR, units="K·h"),
    "total_cost": fes.metrics.Integral(
        lambda s: s.problem.objective(s.y, s.u) / (1000 * HOUR), units="kWh"
    ),
}


def compare_building(
    seeds: Iterable[int] = range(32), *, progress: bool = True, **options: Any
) -> "xr.Dataset":
    """`BUILDING_METRICS` for both controllers and each seed, given keywords of `building`.

    The metrics are the `energy` in kWh, the `violation` of the band in K·h summed over the rooms,
    and the `total_cost`, which is the integral of the objective.
    """
    import xarray as xr

    axes, duration = {"seed": list(seeds)}, options.get("days", 4) * DAY
    grids = []
    for name in _CONTROLLERS:
        build = functools.partial(building, controller=name, **options)
        grids.append(
            fes.sweep(build, axes, duration=duration, metrics=BUILDING_METRICS, progress=progress)
        )
    return xr.concat(grids, "controller").assign_coords(controller=list(_CONTROLLERS))


def _findings(progress: bool) -> Findings:
    runs = {
        name: fes.simulate(building(controller=name), duration=4 * 86400)
        for name in ("newton", "thermostat")
    }
    yield Exhibit("building", fes.plot.building(runs))
    seeds = compare_building(progress=progress)
    yield Exhibit("building", dataset=seeds)
    claims = {
        "energy": ("kWh", "not given"),
        "violation": ("K·h", "-27.84 %"),
        "total_cost": ("kWh", "-32.29 %"),
    }
    for metric, (unit, claim) in claims.items():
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
    shared = {name: own for name, own in settings.items() if not name.startswith("controller.")}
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
