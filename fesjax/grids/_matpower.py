"""A grid from MATPOWER's tables, with the meaning that its own power flow gives them."""

from collections.abc import Iterator, Mapping

import numpy as np

from .._arguments.checks import positive
from .._arguments.convert import as_scalar
from .._numerics.scaling import or_else
from .._numerics.types import Numbers
from ._curves import Curve
from ._grid import Grid
from ._known import name_unread_fields
from ._tables import Branches, Buses, Device, Ratings, Role, Tables, two_ports

_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_OPTIONAL = {"bus": 0, "gen": 6, "branch": 2}  # a capability curve, and limits on the angle
_PV, _REFERENCE, _ISOLATED = 2, 3, 4


def from_matpower(case: Mapping[str, Numbers], *, approximate: bool = False) -> Grid:
    """The grid of a MATPOWER or PYPOWER case: a dict with `baseMVA`, `bus`, `gen` and `branch`.

    Every generator but a slack is controllable. A DC line in service is refused.

    Args:
        approximate: As in `io.read_grid`.
    """
    bus, gen, branch = (_table(case, name) for name in _COLUMNS)
    if "baseMVA" not in case:
        raise ValueError("It has no baseMVA.")
    positive(baseMVA=(base := float(as_scalar("baseMVA", case["baseMVA"]))))
    if np.size(case.get("dcline", ())) and np.atleast_2d(case["dcline"])[:, 2:3].any():
        raise ValueError("It has a dcline in service, which fesjax does not model.")
    labels, kinds = bus[:, 0].astype(int), bus[:, 1]
    if len(set(labels)) < len(labels) or np.any(labels != bus[:, 0]):
        raise ValueError("The buses must have different whole numbers.")
    if not np.isin(kinds, range(1, 5)).all():
        raise ValueError("A bus's type must be from 1 to 4.")
    rows = dict(zip(labels.tolist(), range(len(bus)), strict=True))

    def nodes(name: str, numbers: np.ndarray) -> np.ndarray:
        if (missing := numbers[~np.isin(numbers, labels)]).size:
            raise ValueError(f"{name} refers to bus {missing[0]:g}, which does not exist.")
        return np.vectorize(rows.get, [int])(numbers)

    loads = [
        Device(f"load {labels[i]}", i, bus[i, 2], bus[i, 3], "load")
        for i in np.flatnonzero(bus[:, 2:4].any(axis=1) & (kinds != _ISOLATED)).tolist()
    ]
    branches, ratings = _branches(branch, nodes("branch", branch[:, :2]), kinds, base)
    generators = _generators(gen, nodes("gen", gen[:, 0]), kinds)
    tables = Tables(
        base,
        Buses(labels, np.arange(len(bus)), bus[:, 12], bus[:, 11]),
        branches,
        (*generators, *loads),
        shunts=(bus[:, 4] + 1j * bus[:, 5]) / base,
        demand=np.zeros(len(bus), complex),
        stored=or_else(bus[:, 7], 1.0) * np.exp(1j * np.radians(bus[:, 8])),
        ratings=ratings,
        unread_limits=tuple(_unread_limits(branch, generators)),
        approximate=approximate,
    )
    name_unread_fields(case, approximate)
    return Grid(tables)


def _unread_limits(branch: np.ndarray, generators: list[Device]) -> Iterator[str]:
    least, most = branch[branch[:, 10] != 0, 11:13].T
    if np.any((least != 0) & (least > -360) | (most != 0) & (most < 360)):
        yield "the branches' angle differences, ANGMIN and ANGMAX"
    for device in generators:
        if device.p_limits[0] < 0 == device.p_limits[1] and any(device.q_limits):
            yield f"the fixed power factor of {device.label}, which is a dispatchable load"


def _table(case: Mapping[str, Numbers], name: str) -> np.ndarray:
    if name not in case:
        raise ValueError(f"It has no table {name}.")
    table = np.atleast_2d(case[name])
    if table.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers.")
    if table.ndim != 2 or table.shape[1] < _COLUMNS[name]:
        raise ValueError(
            f"{name} must have at least {_COLUMNS[name]} columns, but has shape {table.shape}."
        )
    width = _COLUMNS[name] + _OPTIONAL[name]
    table = np.pad(table.astype(float), ((0, 0), (0, width)))[:, :width]
    table[:, _COLUMNS[name] :] = np.nan_to_num(table[:, _COLUMNS[name] :])
    limits = {"bus": [11, 12], "gen": [3, 4, 6, 8, 9], "branch": [5, 6, 7]}[name]
    bad = np.isnan(table) | np.isinf(table) & np.isin(range(table.shape[1]), limits, invert=True)
    bad[:, 6] = False  # none of the three tables' seventh columns is used
    if bad.any():
        row, column = np.argwhere(bad)[0]
        raise ValueError(f"{name} has {table[row, column]} in row {row + 1}, column {column + 1}.")
    return table


def _generators(gen: np.ndarray, nodes: np.ndarray, kinds: np.ndarray) -> list[Device]:
    on = np.flatnonzero((gen[:, 7] > 0) & (kinds[nodes] != _ISOLATED))
    slacks = [node for node in nodes[on] if kinds[node] == _REFERENCE]
    slacks = slacks or sorted(node for node in nodes[on] if kinds[node] == _PV)[:1]
    devices = []
    for i in on.tolist():
        _, p, q, q_max, q_min, voltage, _, _, p_max, p_min = gen[i, :10].tolist()
        node, limits = int(nodes[i]), ((p_min, p_max), (q_min, q_max))
        role: Role = "slack" if node in slacks else "voltage" if kinds[node] == _PV else "injection"
        curve = _curve(gen[i, 10:], p_min, p_max)
        device = Device(f"gen {i + 1}", node, p, q, role, voltage, *limits, curve=curve)
        devices.append(device._replace(controllable=role != "slack"))
    return devices


def _curve(columns: np.ndarray, p_min: float, p_max: float) -> Curve | None:
    """MATPOWER draws its two lines on beyond PC1 and PC2."""
    p, low, high = columns[:2], columns[2::2], columns[3::2]
    if p[0] == p[1]:
        return None
    ends = np.unique(np.where(np.isfinite([p_min, p_max]), [p_min, p_max], p))
    lines = (q[0] + (ends - p[0]) * (q[1] - q[0]) / (p[1] - p[0]) for q in (low, high))
    return Curve(*(tuple(values.tolist()) for values in (ends, *lines)))


def _branches(
    branch: np.ndarray, ends: np.ndarray, kinds: np.ndarray, base: float
) -> tuple[Branches, Ratings]:
    on = np.flatnonzero((branch[:, 10] != 0) & (kinds[ends] != _ISOLATED).all(axis=1))
    _, _, r, x, b, rating, _, _, tap, shift, *_ = branch[on].T
    if np.any(short := (r == 0) & (x == 0)):
        raise ValueError(f"Branch {on[short][0] + 1} has no impedance. Merge its two buses.")
    series, charging, ratings = (
        np.c_[column, column] for column in (r + 1j * x, 1j * b, or_else(rating / base, np.inf))
    )
    labels, shift = np.array([f"branch {i + 1}" for i in on], str), np.radians(shift)
    admittance = two_ports(series, charging, tap, shift)
    rated = labels, ends[on], admittance, ratings, np.full(len(on), 100.0), np.zeros(len(on), bool)
    return (
        Branches(labels, ends[on], admittance, shift),
        Ratings(*(column[np.isfinite(ratings[:, 0])] for column in rated)),
    )
