"""A net's loads and generators."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._curves import Curve
from .._tables import Device, Role
from ._columns import column, limits, stated

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pandas import DataFrame

_ROLES: dict[str, Role] = {
    "ext_grid": "slack",
    "gen": "voltage",
    "sgen": "injection",
    "storage": "injection",
    "load": "load",
    "asymmetric_load": "load",
    "asymmetric_sgen": "injection",
}


def devices_of(net: "pandapowerNet", nodes: dict[int, int]) -> list[Device]:
    devices = [device for name in _ROLES for device in _in_table(net, name, nodes)]
    if not any(device.controllable for device in devices):
        devices = [d._replace(controllable=d.label.startswith("sgen")) for d in devices]
    lookups = net["_pd2ppc_lookups"]
    for i, row in enumerate(net.xward.itertuples()):
        if row.in_service and nodes[row.bus] >= 0:
            inner = int(lookups["bus"][lookups["aux"]["xward"][i]])
            devices.append(Device(f"xward {row.Index}", inner, 0.0, 0.0, "voltage", row.vm_pu))
    return devices


def _in_table(net: "pandapowerNet", name: str, nodes: dict[int, int]) -> Iterator[Device]:
    table, sign = net[name], -1 if name == "storage" else 1
    table = table[table.in_service.astype(bool) & (table.bus.map(nodes) >= 0)]
    p, q = (sign * power * stated(table, "scaling", 1.0) for power in _powers(name, table))
    p_limits, q_limits = (sign * limits(table, power)[:, ::sign] for power in ("p_mw", "q_mvar"))
    voltage, rating = column(table, "vm_pu", np.nan), column(table, "sn_mva", np.nan)
    slack, marked, curved = (
        column(table, flag, 0.0) > 0
        for flag in ("slack", "controllable", "reactive_capability_curve")
    )
    vm_limits = limits(table, "vm_pu") if name == "gen" else limits(table[[]], "vm_pu")
    for i, (index, bus) in enumerate(zip(table.index, table.bus, strict=True)):
        role = "slack" if slack[i] else _ROLES[name]
        device = Device(
            f"{name} {index}", int(nodes[bus]), p[i], q[i], role, voltage[i],
            tuple(p_limits[i]), tuple(q_limits[i]), rating[i],
            bool(marked[i]) and role in ("voltage", "injection"), tuple(vm_limits[i]),
        )  # fmt: skip
        yield _with_curve(net, device, table.iloc[i]) if curved[i] else device


def _powers(name: str, table: "DataFrame") -> tuple[np.ndarray, np.ndarray]:
    if not name.startswith("asymmetric"):
        return stated(table, "p_mw", 0.0), stated(table, "q_mvar", 0.0)
    p, q = (
        np.array([stated(table, pattern.format(phase), 0.0) for phase in "abc"])
        for pattern in ("p_{}_mw", "q_{}_mvar")
    )
    return p.sum(axis=0), q.sum(axis=0)


def _with_curve(net: "pandapowerNet", device: Device, row: "DataFrame") -> Device:
    """In pandapower, a curve takes the place of min_q_mvar and max_q_mvar."""
    table, wanted = net.get("q_capability_curve_table"), row.get("id_q_capability_characteristic")
    points = np.zeros((0, 3))
    if table is not None and len(table):
        chosen = table[(table.id_q_capability_curve == wanted).fillna(False)].sort_values("p_mw")
        points = chosen[["p_mw", "q_min_mvar", "q_max_mvar"]].to_numpy(float)
    if not len(points) or not np.isfinite(points).all() or np.any(np.diff(points[:, 0]) == 0):
        raise ValueError(
            f"{device.label} has a reactive_capability_curve, but q_capability_curve_table does "
            f"not give curve {wanted} one pair of limits for each of its p_mw."
        )
    whole = Curve(*map(tuple, points.T.tolist()))
    least, most = device.p_limits
    curve = whole.within(least, most if np.isfinite(most) else max(whole.p[-1], device.p))
    low, high = whole.at(row.p_mw)
    return device._replace(
        curve=curve,
        q_limits=(min(curve.low), max(curve.high)),
        held_q_limits=(float(low), float(high)),
    )
