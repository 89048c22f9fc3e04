"""A grid as plain NumPy tables, whatever it was read from. Powers are in MW and Mvar."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from .._warn import warn
from ._curves import Curve

Role = Literal["load", "injection", "voltage", "slack"]


class Buses(NamedTuple):
    """In the source's order. Buses that a switch joins share a node; a dead one has the node -1."""

    labels: np.ndarray
    nodes: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Branches(NamedTuple):
    """Two-ports between nodes, with the currents I = admittance @ V[ends], per unit."""

    labels: np.ndarray
    ends: np.ndarray  # (branches, 2)
    admittance: np.ndarray  # (branches, 2, 2)
    shift: np.ndarray  # in radians


class Ratings(NamedTuple):
    """Of branches, and of the switches on them, each with its branch's two-port."""

    labels: np.ndarray
    ends: np.ndarray
    admittance: np.ndarray
    rating: np.ndarray  # (rows, 2), per unit; infinite at an end that has none
    most_loading: np.ndarray  # in per cent of that
    by_current: np.ndarray  # and not by apparent power


class Device(NamedTuple):
    """A load draws p and q, and any other device feeds them in. A `slack` fixes its voltage."""

    label: str
    node: int
    p: float
    q: float
    role: Role
    voltage: float = math.nan
    p_limits: tuple[float, float] = -math.inf, math.inf
    q_limits: tuple[float, float] = -math.inf, math.inf
    rating: float = math.nan
    controllable: bool = False
    vm_limits: tuple[float, float] = -math.inf, math.inf
    curve: Curve | None = None  # over its range of p, and within its `q_limits`
    held_q_limits: tuple[float, float] | None = None  # if the power flow takes other `q_limits`

    @property
    def q_range(self) -> tuple[float, float]:
        """In which it holds its voltage."""
        return self.held_q_limits or self.q_limits

    @property
    def drawn(self) -> complex:
        """The fixed power that it takes from its node. One that holds its voltage has none."""
        return {"load": 1, "injection": -1}.get(self.role, 0) * complex(self.p, self.q)


class Stepped(NamedTuple):
    """A transformer's `"tap"` or a shunt's `"step"`, which takes the whole numbers in its range."""

    label: str
    what: str
    value: float  # in the source
    low: int
    high: int
    at_level: Callable[[int], "Tables"]  # the source's case with it at another

    @property
    def name(self) -> str:
        return f"{self.what} {self.label}"


class Tables(NamedTuple):
    base: float  # the MVA that make one per unit
    buses: Buses
    branches: Branches
    devices: tuple[Device, ...]
    shunts: np.ndarray  # for each node, per unit
    demand: np.ndarray  # for each node, apart from the devices
    stored: np.ndarray  # the voltage of each node in the source. A slack's angle counts
    ratings: Ratings
    unread_limits: tuple[str, ...] = ()  # of an optimal power flow, for whoever asks for limits
    fused_switches: tuple[str, ...] = ()  # that have a rating, but no current of their own
    approximate: bool = False  # whether the user accepts what is left out
    stepped: tuple[Stepped, ...] = ()

    def nodes_with(self, role: str) -> np.ndarray:
        return np.array(sorted({own.node for own in self.devices if own.role == role}), int)

    def at_node(self, node: int, role: str) -> list[Device]:
        return [device for device in self.devices if (device.node, device.role) == (node, role)]

    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """The limits on each bus's voltage: its own, and those of the generators at its node."""
        low, high = self.buses.low.copy(), self.buses.high.copy()
        for device in self.devices:
            if np.isfinite(device.vm_limits).any():
                here = self.buses.nodes == device.node
                low[here] = np.maximum(low[here], device.vm_limits[0])
                high[here] = np.minimum(high[here], device.vm_limits[1])
        return low, high

    def held(self) -> tuple[int, ...]:
        """The nodes whose voltage is held, with the slacks first."""
        slacks = self.nodes_with("slack")
        return (*slacks.tolist(), *np.setdiff1d(self.nodes_with("voltage"), slacks).tolist())

    def setpoints(self) -> np.ndarray:
        """For each node, the voltage that it is held at, or NaN. The last generator's counts."""
        voltages = np.full(len(self.shunts), np.nan)
        for device in self.devices:
            if device.role in ("voltage", "slack"):
                voltages[device.node] = device.voltage
        return voltages

    def admittance(self) -> scipy.sparse.csr_array:
        ends, size = self.branches.ends, len(self.shunts)
        places = ends.repeat(2, axis=1).ravel(), np.tile(ends, 2).ravel()
        lines = scipy.sparse.coo_array((self.branches.admittance.ravel(), places), (size, size))
        return scipy.sparse.csr_array(lines + scipy.sparse.diags_array(self.shunts))

    def links(self) -> scipy.sparse.csr_array:
        """The size of the impedance between the nodes that branches join."""
        size, ends = len(self.shunts), tuple(self.branches.ends.T)
        links = scipy.sparse.csr_array(
            (np.abs(self.branches.admittance[:, 0, 1]), ends), (size, size)
        )
        links.data = 1 / links.data
        return links


def first_few(labels: Sequence[str]) -> str:
    return f"{', '.join(labels[:5])} ({len(labels)} in all)"


def leave_out(omission: str, approximate: bool) -> None:
    """Refuse to go on with another grid than the source's, unless the user has accepted that."""
    if not approximate:
        raise ValueError(
            f"{omission} To accept that, read the grid with approximate=True (--approximate)."
        )
    warn(omission)


def two_ports(
    series: np.ndarray, charging: np.ndarray, tap: np.ndarray, shift: np.ndarray
) -> np.ndarray:
    """A π section behind an ideal transformer. The first two hold one column for each end."""
    ratio, through = np.where(tap == 0, 1.0, tap) * np.exp(1j * shift), 1 / series
    shunt = through + charging / 2
    entries = (
        shunt[:, 0] / np.abs(ratio) ** 2,
        -through[:, 0] / ratio.conj(),
        -through[:, 1] / ratio,
    )
    return np.stack([*entries, shunt[:, 1]], axis=1).reshape(-1, 2, 2)


def energised(tables: Tables, warns: bool = True) -> Tables:
    """Without the nodes that no slack reaches."""
    from scipy.sparse.csgraph import connected_components

    if not len(slacks := tables.nodes_with("slack")):
        raise ValueError("The grid has no slack: no bus whose voltage and angle are given.")
    islands = connected_components(tables.links(), directed=False)[1]
    alive = np.isin(islands, islands[slacks])
    nodes = np.append(np.where(alive, np.cumsum(alive) - 1, -1), -1)
    cut_off = [own.label for own in tables.devices if not alive[own.node] and (own.p or own.q)]
    if cut_off and warns:
        warn(f"No slack reaches {first_few(cut_off)}, so they are off.")
    branches, ratings = (
        type(rows)(*(column[alive[rows.ends[:, 0]]] for column in rows))
        for rows in (tables.branches, tables.ratings)
    )
    return tables._replace(
        buses=tables.buses._replace(nodes=nodes[tables.buses.nodes]),
        branches=branches._replace(ends=nodes[branches.ends]),  # type: ignore[arg-type]
        ratings=ratings._replace(ends=nodes[ratings.ends]),  # type: ignore[arg-type]
        devices=tuple(
            device._replace(node=int(nodes[device.node]))
            for device in tables.devices
            if alive[device.node]
        ),
        shunts=tables.shunts[alive],
        demand=tables.demand[alive],
        stored=tables.stored[alive],
    )
