"""A grid as plain NumPy tables, whatever it was read from. Powers are in MW and Mvar."""

import math
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse

from .._warn import warn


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
    rating: np.ndarray  # (branches, 2), per unit; infinite if there is none
    most_loading: np.ndarray  # in per cent of that


class Device(NamedTuple):
    """A load draws p and q, and any other device feeds them in. A `slack` fixes its voltage."""

    label: str
    node: int
    p: float
    q: float
    role: Literal["load", "injection", "voltage", "slack"]
    voltage: float = math.nan
    p_limits: tuple[float, float] = -math.inf, math.inf
    q_limits: tuple[float, float] = -math.inf, math.inf
    rating: float = math.nan
    controllable: bool = False


class Tables(NamedTuple):
    base: float  # the MVA that make one per unit
    buses: Buses
    branches: Branches
    devices: tuple[Device, ...]
    shunts: np.ndarray  # for each node, per unit
    demand: np.ndarray  # for each node, apart from the devices
    stored: np.ndarray  # the voltage of each node in the source. A slack's angle counts
    rated_by_current: bool  # and not by apparent power

    def nodes_with(self, role: str) -> np.ndarray:
        return np.unique([device.node for device in self.devices if device.role == role]).astype(
            int
        )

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


def energised(tables: Tables) -> Tables:
    """Without the nodes that no slack reaches."""
    from scipy.sparse.csgraph import connected_components

    if not len(slacks := tables.nodes_with("slack")):
        raise ValueError("The grid has no slack: no bus whose voltage and angle are given.")
    islands = connected_components(tables.links(), directed=False)[1]
    alive = np.isin(islands, islands[slacks])
    nodes = np.append(np.where(alive, np.cumsum(alive) - 1, -1), -1)
    if cut_off := [
        device.label
        for device in tables.devices
        if not alive[device.node] and (device.p or device.q)
    ]:
        warn(f"No slack reaches {', '.join(cut_off[:5])} ({len(cut_off)} in all), so they are off.")
    branches = Branches(*(column[alive[tables.branches.ends[:, 0]]] for column in tables.branches))
    return tables._replace(
        buses=tables.buses._replace(nodes=nodes[tables.buses.nodes]),
        branches=branches._replace(ends=nodes[branches.ends]),
        devices=tuple(
            device._replace(node=int(nodes[device.node]))
            for device in tables.devices
            if alive[device.node]
        ),
        shunts=tables.shunts[alive],
        demand=tables.demand[alive],
        stored=tables.stored[alive],
    )
