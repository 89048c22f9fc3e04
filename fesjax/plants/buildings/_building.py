"""From zones and elements to a plant."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..._arguments.convert import as_choice
from .._bilinear import BilinearPlant
from .._linear import LinearPlant
from ._parts import ADIABATIC, AMBIENT, GROUND, AirHandler, Element, Zone

AIR_HEAT_CAPACITY, AIR_DENSITY = 1012.0, 1.2041
_SUN_TO_AIR = 0.1


@dataclasses.dataclass(frozen=True)
class Building:
    """Zones and the elements between them.

    The states are temperatures in °C: the zones first, then each element's massive layers from
    side A to side B. Time is in seconds.

    >>> b = fes.buildings
    >>> wall = b.Construction([b.Layer(b.Material(1.0, 2000, 1000), 0.2)], film_a=20, film_b=4)
    >>> hut = b.Building([b.Zone("room", 10, 25)], [b.Element("wall", wall, "AMB", "room", 40)])
    >>> hut.plant().sensitivity(0.0).round(9).tolist()  # K per W/m² of radiator
    [[0.125]]
    """

    zones: Sequence[Zone]
    elements: Sequence[Element]

    def __post_init__(self) -> None:
        if not self.zones:
            raise ValueError("zones must hold at least one Zone.")
        sides = [AMBIENT, GROUND, ADIABATIC, *(zone.name for zone in self.zones)]
        for names in (sides, [element.name for element in self.elements]):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise ValueError(f"The name {twice!r} is used twice.")
        for element in self.elements:
            for side in (element.side_a, element.side_b):
                as_choice(f"side of {element.name}:", side, sides)

    @property
    def capacities(self) -> np.ndarray:
        """The heat capacity of each state in J/K, so that `capacities @ x` is the stored heat."""
        return np.array(_Network(self).capacities)

    def plant(
        self, *, air_handler: AirHandler | None = None, measure_outside: bool = False
    ) -> LinearPlant | BilinearPlant:
        """The plant, which is bilinear if it has an air handler.

        - u: the air handler's flow in kg/s, heating and cooling in W, if there is one; then each
          zone's radiator in W/m² of floor.
        - w: the ambient and ground temperatures; each zone's internal gains in W/m²; the irradiance
          on each façade in W/m². A tenth of the sunlight that enters heats the zone's air, and the
          rest its surfaces.
        - y: the zones' temperatures; with `measure_outside`, also ambient and ground.
        """
        network, zones = _Network(self), [zone.name for zone in self.zones]
        per_joule, count = 1 / np.array(network.capacities)[:, None], len(zones)
        flows, nx = network.flows(), len(per_joule)
        floors = np.eye(nx, count) * [zone.area for zone in self.zones]
        sun = network.sunlight()
        Bw = per_joule * np.column_stack([flows[:nx, nx:], floors, *sun.values()])
        outside = ["ambient [°C]", "ground [°C]"]
        seen = count + 2 * measure_outside
        C = np.eye(seen, nx) * (np.arange(seen) < count)[:, None]
        Dw = np.eye(seen, Bw.shape[1], -count)
        names = {
            "x": [f"{name} [°C]" for name in network.states],
            "y": [f"{name} [°C]" for name in zones] + outside * measure_outside,
            "u": [f"radiator {name} [W/m²]" for name in zones],
            "w": [
                *outside,
                *(f"gains {n} [W/m²]" for n in zones),
                *(f"sun {n} [W/m²]" for n in sun),
            ],
            "t": "time [s]",
        }
        A = per_joule * flows[:nx, :nx]
        if air_handler is None:
            return LinearPlant(A, per_joule * floors, C, Bw, Dw, names=names)
        supply = per_joule[:, 0] * np.pad(self._shares(air_handler), (0, nx - count))
        B = np.column_stack([0 * supply, supply, -supply, per_joule * floors])
        Bxu, Bwu = np.zeros((count + 3, nx, nx)), np.zeros((count + 3, *Bw.shape))
        Bxu[0], Bwu[0, :, 0] = -AIR_HEAT_CAPACITY * np.diag(supply), AIR_HEAT_CAPACITY * supply
        names["u"] = ["air flow [kg/s]", "heating [W]", "cooling [W]", *names["u"]]
        return BilinearPlant(A, B, C, Bw, Dw, Bxu=Bxu, Bwu=Bwu, names=names)

    def _shares(self, air_handler: AirHandler) -> np.ndarray:
        by_area = {zone.name: zone.area for zone in self.zones}
        given = by_area if air_handler.shares is None else air_handler.shares
        for name in given:
            as_choice("zone", name, by_area)
        shares = np.array([given.get(name, 0.0) for name in by_area], dtype=float)
        if not (np.all(shares >= 0) and 0 < shares.sum() < np.inf):
            raise ValueError(f"shares must be zero or more, and not all zero, but is {given}.")
        return shares / shares.sum()


class _Network:
    """Heat capacities joined by conductances. Ambient and ground are the last two nodes."""

    def __init__(self, building: Building) -> None:
        self.building = building
        self.states = [zone.name for zone in building.zones]
        self.capacities = [AIR_HEAT_CAPACITY * AIR_DENSITY * zone.volume for zone in building.zones]
        self.nodes = {name: i for i, name in enumerate(self.states)} | {AMBIENT: -2, GROUND: -1}
        self.links: list[tuple[int, int, float]] = []
        self.surfaces: dict[str, list[tuple[int, float]]] = {}
        for element in building.elements:
            if element.opaque_area:
                self._add_layers(element)
            if element.window:
                sides = self.nodes.get(element.side_a), self.nodes.get(element.side_b)
                self._link(*sides, element.window.u_value * element.window.area)

    def _link(self, one: int | None, other: int | None, conductance: float) -> None:
        if one is not None and other is not None:
            self.links.append((one, other, conductance))

    def _add_layers(self, element: Element) -> None:
        construction, area, first = element.construction, element.opaque_area, len(self.states)
        node = self.nodes.get(element.side_a)
        resistance = _film(element.side_a, construction.film_a)
        for number, layer in enumerate(construction.layers, 1):
            if layer.material is None:
                resistance += layer.resistance
                continue
            material, half = layer.material, layer.thickness / layer.material.conductivity / 2
            self._link(node, len(self.states), area / (resistance + half))
            node, resistance = len(self.states), half
            self.states.append(f"{element.name} layer {number}")
            self.capacities.append(
                area * layer.thickness * material.density * material.heat_capacity
            )
        resistance += _film(element.side_b, construction.film_b)
        self._link(node, self.nodes.get(element.side_b), area / resistance)
        if len(self.states) > first:
            self.surfaces.setdefault(element.side_a, []).append((first, area))
            self.surfaces.setdefault(element.side_b, []).append((len(self.states) - 1, area))

    def flows(self) -> np.ndarray:
        """The matrix from the nodes' temperatures to the heat that flows into each."""
        flows = np.zeros((len(self.states) + 2,) * 2)
        for one, other, conductance in self.links:
            for here, there in ((one, other), (other, one)):
                flows[here, here] -= conductance
                flows[here, there] += conductance
        return flows

    def sunlight(self) -> dict[str, np.ndarray]:
        """For each façade, the heat that each state gets from 1 W/m² on it."""
        heat: dict[str, np.ndarray] = {}
        for element in self.building.elements:
            zone = element.side_b if element.side_a == AMBIENT else element.side_a
            if element.window is None or self.nodes.get(zone, -1) < 0:
                continue
            entering = element.window.glass_area * element.window.solar_gain
            gains = heat.setdefault(element.window.facade, np.zeros(len(self.states)))
            surfaces = self.surfaces.get(zone, [])
            gains[self.nodes[zone]] += entering * (_SUN_TO_AIR if surfaces else 1.0)
            for state, area in surfaces:
                gains[state] += entering * (1 - _SUN_TO_AIR) * area / sum(a for _, a in surfaces)
        return heat


def _film(side: str, coefficient: float | None) -> float:
    if coefficient is None or side == GROUND:
        return 0.0
    return 1 / coefficient if coefficient else math.inf
