"""How a plant's inputs and disturbances set the powers and voltages of a grid's devices."""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._arguments.convert import as_array, as_choice
from .._numerics.linalg import at, clip
from .._numerics.types import Disturbance, Input, Vector
from ._readings import Quantity
from ._solvers import Given
from ._tables import Device, Tables

Choice = str | Iterable[str] | None


class SetPoint(NamedTuple):
    """One number of one device: its p, its q, the voltage that it holds, or its available power."""

    device: Device
    what: str

    @property
    def quantity(self) -> Quantity:
        unit = {"q": "Mvar", "vm": "p.u."}.get(self.what, "MW")
        limits = {"p": self.device.p_limits, "q": self.device.q_limits}.get(self.what, ())
        return Quantity(f"{self.what} {self.device.label} [{unit}]", *limits)

    @property
    def value(self) -> float:
        """In the source."""
        device = self.device
        if self.what == "available":
            return device.p_limits[1] if np.isfinite(device.p_limits[1]) else device.p
        return {"p": device.p, "q": device.q, "vm": device.voltage}[self.what]


def chosen(tables: Tables, choice: Choice) -> list[Device]:
    """By their labels, such as "sgen 3", or all of a kind, such as "sgen"."""
    by_name: dict[str, list[Device]] = {}
    for device in tables.devices:
        by_name.setdefault(device.label.partition(" ")[0], []).append(device)
    by_name |= {device.label: [device] for device in tables.devices}
    return [
        device for name in listed(choice) for device in by_name[as_choice("device", name, by_name)]
    ]


def listed(choice: Choice) -> list[str]:
    return [choice] if isinstance(choice, str) else list(choice or ())


def input_settings(tables: Tables, p: Choice, q: Choice, voltages: Choice) -> list[SetPoint]:
    controllable = [device for device in tables.devices if device.controllable]
    injecting = [device for device in controllable if device.role != "voltage"]
    active = controllable if p is None else chosen(tables, p)
    reactive = injecting if q is None else chosen(tables, q)
    groups = {"p": active, "q": reactive, "vm": chosen(tables, voltages)}
    settings = [SetPoint(device, what) for what, devices in groups.items() for device in devices]
    for device, what in settings:
        fixed = device.role == "slack" or device.role == "voltage" and what != "p"
        if fixed != (what == "vm"):
            reason = "holds its voltage" if fixed else "does not hold its voltage"
            raise ValueError(f"{what} of {device.label} cannot be an input, since it {reason}.")
    if len({device.node for device in groups["vm"]}) < len(groups["vm"]):
        raise ValueError("voltages must name at most one generator for each bus.")
    return settings


def disturbance_settings(
    tables: Tables, kinds: Choice, inputs: Sequence[SetPoint]
) -> list[SetPoint | None]:
    """None stands for the factor on all loads."""
    settings: list[SetPoint | None] = []
    for kind in listed(kinds):
        if kind == "load scale":
            settings.append(None)
        elif kind == "available":
            settings += [SetPoint(device, "available") for device, what in inputs if what == "p"]
        else:
            devices = [device for device in chosen(tables, kind) if device.role != "slack"]
            both = [SetPoint(device, "p") for device in devices]
            both += [SetPoint(device, "q") for device in devices if device.role != "voltage"]
            settings += [setting for setting in both if setting not in inputs]
    return settings


class _Route(NamedTuple):
    """A sparse matrix, as a few gathers. A scatter would become a slow loop in a batch."""

    sources: Int[Array, "layers size"]
    weights: Float[Array, "layers size"]

    @classmethod
    def of(cls, entries: Sequence[tuple[int, int, float]], size: int) -> "_Route":
        """From the source, the target and the weight of each entry."""
        layers = max(collections.Counter(entry[1] for entry in entries).values(), default=0)
        sources, weights, used = np.zeros((layers, size), int), np.zeros((layers, size)), [0] * size
        for source, target, weight in entries:
            sources[used[target], target], weights[used[target], target] = source, weight
            used[target] += 1
        return cls(as_array("", sources, int), as_array("", weights))

    def __call__(self, vector: Vector, values: Vector) -> Vector:
        if not len(self.sources):
            return vector
        return vector + (self.weights * at(values, self.sources)).sum(axis=0)


class Wiring(eqx.Module):
    """Works on one vector: p of each node, q of each node, and the voltages that are held."""

    fixed: Vector
    by_input: _Route
    by_disturbance: _Route
    scaled: Vector | None  # the loads, which w[scale] multiplies
    nodes: int = eqx.field(static=True)
    scale: int | None = eqx.field(static=True)
    # Pairs of an input and the disturbance that caps it.
    caps: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(
        self,
        tables: Tables,
        inputs: Sequence[SetPoint],
        disturbances: Sequence[SetPoint | None],
    ) -> None:
        self.nodes, held = (n := len(tables.shunts)), tables.held()
        place = {node: 2 * n + i for i, node in enumerate(held)}

        def target(setting: SetPoint) -> tuple[int, float]:
            if setting.what == "vm":
                return place[setting.device.node], 1.0
            sign = -1 if setting.device.role == "load" else 1
            return setting.device.node + n * (setting.what == "q"), sign / tables.base

        def route(settings: Sequence[SetPoint | None]) -> _Route:
            rows = [
                (i, *target(setting))
                for i, setting in enumerate(settings)
                if setting and setting.what != "available"
            ]
            return _Route.of(rows, 2 * n + len(held))

        varied = {
            (setting.device.label, setting.what) for setting in (*inputs, *disturbances) if setting
        }
        fixed, loads = np.zeros((2, 2 * n + len(held)))
        fixed[: 2 * n] = -np.r_[tables.demand.real, tables.demand.imag] / tables.base
        fixed[2 * n :] = tables.setpoints()[list(held)]
        for device in tables.devices:
            for what in {"slack": "", "voltage": "p"}.get(device.role, "pq"):
                if (device.label, what) not in varied:
                    index, weight = target(left := SetPoint(device, what))
                    (loads if device.role == "load" else fixed)[index] += weight * left.value
        fixed[[target(setting)[0] for setting in inputs if setting.what == "vm"]] = 0
        self.scale = disturbances.index(None) if None in disturbances else None
        self.fixed = as_array("", fixed + loads * (self.scale is None))
        self.scaled = None if self.scale is None else as_array("", loads)
        self.by_input, self.by_disturbance = route(inputs), route(disturbances)
        self.caps = tuple(
            (inputs.index(setting._replace(what="p")), i)
            for i, setting in enumerate(disturbances)
            if setting and setting.what == "available"
        )

    def __call__(self, u: Input, w: Disturbance) -> Given:
        if self.caps:
            asked, available = np.array(self.caps).T
            u = u.at[asked].set(clip(u[asked], -np.inf, w[available]))
        vector = self.fixed if self.scaled is None else self.fixed + w[self.scale] * self.scaled
        vector = self.by_input(self.by_disturbance(vector, w), u)
        return Given(vector[: 2 * self.nodes].reshape(2, -1), vector[2 * self.nodes :])
