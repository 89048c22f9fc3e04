"""A five-room, single-storey office of heavy construction, and its occupants.

+----------------------+------+      28 m by 15 m, and 3 m high.
|     open office      | meet.|      The south, east and west walls are 80 % glass.
+----------------------+------+
|           hallway           |
+--------------+--------------+
| west office  | east office  |
+--------------+--------------+
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fesjax as fes
from fesjax.buildings import (
    AirHandler,
    Building,
    Construction,
    Element,
    Layer,
    Material,
    Window,
    Zone,
)

AREAS = {
    "west office": 84.0,
    "east office": 84.0,
    "hallway": 84.0,
    "open office": 132.0,
    "meeting": 36.0,
}
FACADES = {"south": 180.0, "east": 90.0, "west": 270.0}  # in the order of the disturbances
HOUR, DAY = 3600.0, 86400.0

_HEIGHT, _GLAZING = 3.0, 0.8
_OUTER_WALLS = {
    "south": {"west office": 14, "east office": 14},
    "east": {"east office": 6, "hallway": 3, "meeting": 6},
    "west": {"west office": 6, "hallway": 3, "open office": 6},
    "north": {"open office": 22, "meeting": 6},
}
_INNER_WALLS = {
    ("west office", "east office"): 6,
    ("west office", "hallway"): 14,
    ("east office", "hallway"): 14,
    ("open office", "hallway"): 22,
    ("meeting", "hallway"): 6,
    ("open office", "meeting"): 6,
}
_DESKS = np.repeat([0, 1, 3], [4, 4, 7])
_MOVE_EVERY, _HEAT_PER_PERSON = 900.0, 100.0


def office() -> Building:
    concrete, plaster = Material(2.3, 2400, 1000), Layer(Material(0.7, 1400, 1000), 0.015)
    wool, foam = Material(0.036, 90, 1030), Material(0.035, 35, 1450)
    gravel = Material(0.7, 1800, 1000)
    render, brick = Layer(Material(0.87, 1600, 1000), 0.02), Layer(Material(0.8, 1800, 1000), 0.15)
    screed, tiles = Layer(Material(1.4, 2000, 1000), 0.06), Layer(Material(1.3, 2300, 840), 0.015)
    bitumen = Layer(Material(0.23, 1100, 1000), 0.01)
    wall = Construction([render, Layer(wool, 0.16), Layer(concrete, 0.2), plaster], 12.5, 7)
    partition = Construction([plaster, brick, plaster], 7, 7)
    floor = Construction(
        [Layer(gravel, 0.1), Layer(foam, 0.12), Layer(concrete, 0.2), screed, tiles], None, 5
    )
    roof = Construction(
        [Layer(gravel, 0.05), bitumen, Layer(wool, 0.2), Layer(concrete, 0.22), plaster], 12.5, 8
    )
    elements = []
    for facade, lengths in _OUTER_WALLS.items():
        for room, length in lengths.items():
            area = length * _HEIGHT
            # Double glazing behind outside blinds, without which so much glass overheats in spring.
            window = (
                Window(_GLAZING * area, 1.3, 0.15, facade=facade) if facade in FACADES else None
            )
            elements.append(Element(f"{room} {facade} wall", wall, "AMB", room, area, window))
    for (one, other), length in _INNER_WALLS.items():
        elements.append(Element(f"{one} to {other}", partition, one, other, length * _HEIGHT))
    for room, area in AREAS.items():
        elements.append(Element(f"{room} floor", floor, "GND", room, area))
        elements.append(Element(f"{room} roof", roof, "AMB", room, area))
    return Building([Zone(room, area, area * _HEIGHT) for room, area in AREAS.items()], elements)


def office_plant() -> Any:
    return office().plant(air_handler=AirHandler(), measure_outside=True)


@functools.partial(jax.jit, static_argnums=1)
def _internal_gains(seed: Any, days: int) -> Any:
    hours = np.arange(round(days * DAY / _MOVE_EVERY)) * _MOVE_EVERY / HOUR % 24
    working, lunch = (hours >= 8) & (hours < 18), (hours >= 12) & (hours < 13)
    # Outside working hours, at 8:00 and around lunch, everybody moves; else one in four.
    restless = np.where(working & ~np.isin(hours, [8, 12, 13]), 0.25, 1.0)
    absent = np.where(working, np.where(lunch, 0.8, 0.05), 1.0)
    away, hallway, meeting = len(AREAS), 2, 4

    def draw(index: Any) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), index)
        return jax.random.uniform(key, (3, len(_DESKS)), jnp.float32)

    def move(places: Any, inputs: Any) -> Any:
        (moves, leaves, choice), restless, absent = inputs
        room = jnp.where(choice < 0.75, _DESKS, jnp.where(choice < 0.9, meeting, hallway))
        places = jnp.where(moves < restless, jnp.where(leaves < absent, away, room), places)
        return places, places

    inputs = jax.vmap(draw)(np.arange(len(hours))), restless, absent
    places = jax.lax.scan(move, jnp.full(len(_DESKS), away, int), inputs)[1]
    heads = jnp.sum(places[:, :, None] == jnp.arange(away), axis=1)
    return heads * _HEAT_PER_PERSON / np.array(list(AREAS.values()))


def occupancy(seed: Any, days: int) -> fes.signals.Samples:
    """Internal gains in W/m², from 15 people who each follow a Markov chain over the rooms."""
    gains = _internal_gains(seed, days)
    return fes.signals.Samples(np.arange(len(gains)) * _MOVE_EVERY, gains, after="repeat")


def spring_sun() -> fes.signals.Samples:
    """Irradiance on the façades in W/m², on an equinox at 47° N with half the clear sky's beam."""
    times = np.arange(24) * HOUR
    angle, latitude = 2 * np.pi * (times / DAY - 0.5), np.radians(47)
    height = np.maximum(np.cos(latitude) * np.cos(angle), 0).round(12)
    towards = np.stack([np.sin(latitude) * np.cos(angle), -np.sin(angle), np.sin(angle)], axis=1)
    beam, diffuse = 500 * np.sqrt(height), 130 * height
    values = beam[:, None] * np.maximum(towards, 0) + diffuse[:, None]
    return fes.signals.Samples(times, values, interpolation="linear", after="repeat")
