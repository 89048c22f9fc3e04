"""The paper's smart building."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

import fesjax as fes

from ._office import AREAS, DAY, FACADES, occupancy, office_plant, spring_sun

_ROOMS = len(AREAS)
_WALLS = 108  # states
_LIMITS = np.array([1.0, 1000.0, 1000.0, *[25.0] * _ROOMS])
# Electric watts per unit of each input: the fan, the heater, a chiller with a COP of 3, radiators.
POWER = np.array([1000.0, 1.0, 1 / 3, *AREAS.values()])
_GROUND, _MEAN_AMBIENT = 10.0, 15.0
CONTROLLERS = ("newton", "thermostat")


def _energy_cost(y: Any, u: Any, prices: Any, epsilon: Any) -> Any:
    return epsilon / 2 * ((y**2).sum() + (u**2).sum()) + (prices * POWER * u).sum()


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
    if controller not in CONTROLLERS:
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
    return rooms * np.r_[np.ones(_ROOMS), by_rooms] + np.r_[np.zeros(_ROOMS), by_outside]


def _thermostat(problem: Any) -> fes.Thermostat:
    """The paper's rule. It is silent on the fan, which here runs whenever it helps to cool."""
    rooms = np.eye(_ROOMS)
    return fes.Thermostat(
        (problem.penalty.low + problem.penalty.high) * 0.5,
        heating=np.hstack([np.tile([0, 1, 0], (_ROOMS, 1)), rooms]) * _LIMITS,
        cooling=np.hstack([np.tile([0, 0, 1], (_ROOMS, 1)), 0 * rooms]) * _LIMITS,
        ventilation=np.eye(len(_LIMITS))[0] * _LIMITS,
        outside=_ROOMS,
        problem=problem,
    )
