"""A grid from a pandapower net, whose switches and transformers pandapower itself works out."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._arguments.checks import positive
from .._arguments.convert import as_scalar
from .._arguments.extras import import_extra
from .._numerics.scaling import or_else
from ._grid import Grid
from ._tables import Branches, Buses, Device, Tables, two_ports

_NOT_MODELLED = (
    *("dcline", "svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"),
    *("bus_dc", "line_dc", "load_dc", "source_dc", "controller"),
)
_OTHER_OPTIONS = "distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims"


def from_pandapower(net: Any) -> Grid:
    """The grid that `pandapower.runpp(net)` solves. It needs the extra `grid`.

    Static generators and storage units are controllable if the net marks them so, and generators
    likewise. If it marks none, all static generators are. A storage unit's p is what it feeds in.

    DC parts, FACTS devices, controllers and loads that depend on the voltage are refused by name.
    """
    pandapower = import_extra("pandapower", "grid", "from_pandapower")
    if not isinstance(net, pandapower.pandapowerNet):
        raise TypeError(f"net must be a pandapower net, but is a {type(net).__name__}.")
    _refuse_what_is_not_modelled(net)
    positive(**{name: as_scalar(name, net[name]) for name in ("f_hz", "sn_mva")})
    net = copy.deepcopy(net)
    try:
        # This leaves its network model behind, whether or not the case has a solution.
        with contextlib.suppress(pandapower.LoadflowNotConverged):
            pandapower.runpp(net, numba=False, lightsim2grid=False, init="auto")
    except Exception as error:
        raise ValueError(f"pandapower cannot build its model of the net: {error}") from error
    tables = _tables(net)
    _refuse_missing_numbers(tables)
    return Grid(tables)


def _refuse_missing_numbers(tables: Tables) -> None:
    """They would otherwise show as a voltage collapse."""
    buses, branches = tables.buses, tables.branches
    if len(bad := branches.labels[~np.isfinite(branches.admittance).all(axis=(1, 2))]):
        raise ValueError(f"{bad[0] or 'A branch'} has an impedance that is zero or not a number.")
    if unknown := [
        device.label for device in tables.devices if not np.isfinite(device.p + device.q)
    ]:
        raise ValueError(f"{unknown[0]} has no number for its power.")
    known = np.append(np.isfinite(tables.demand + tables.shunts), True)
    if len(bad := buses.labels[~known[buses.nodes]]):
        raise ValueError(f"A ward, a motor or a shunt at bus {bad[0]} has no number for its power.")


def _refuse_what_is_not_modelled(net: Any) -> None:
    for name in _NOT_MODELLED:
        if name in net and len(net[name]) and np.any(net[name].get("in_service", True)):
            raise ValueError(
                f"The net has a {name} in service, which fesjax does not model. Take it out of "
                "service if the study does not need it."
            )
    loads = net.load[net.load.in_service.astype(bool)]
    if dependent := [
        column for column in loads if column.startswith("const_") and loads[column].any()
    ]:
        raise ValueError(
            f"load.{dependent[0]} is not zero, but fesjax's loads have constant power."
        )
    if chosen := [option for option in _OTHER_OPTIONS if net.user_pf_options.get(option)]:
        hint = " Pass reactive_limits=True instead." if chosen[0] == "enforce_q_lims" else ""
        raise ValueError(
            f"The net's user_pf_options has {chosen[0]}, which fesjax does not read.{hint}"
        )


def _column(table: Any, name: str, default: float) -> np.ndarray:
    values = (
        table[name].to_numpy(float, na_value=np.nan)
        if name in table
        else np.full(len(table), np.nan)
    )
    return np.where(np.isnan(values), default, values)


def _stated(table: Any, name: str, default: float) -> np.ndarray:
    """Only a table without that column gets the default, and not an empty cell."""
    return _column(table, name, np.nan if name in table else default)


def _tables(net: Any) -> Tables:
    from pandapower.pypower import idx_bus

    model, base = net["_ppc"]["bus"].real, float(net["_ppc"]["baseMVA"])
    alive = model[:, idx_bus.BUS_TYPE] != idx_bus.NONE
    nodes = net["_pd2ppc_lookups"]["bus"][net.bus.index]
    nodes = np.where(alive[nodes] & net.bus.in_service.to_numpy(bool), nodes, -1)
    limits = _column(net.bus, "min_vm_pu", -np.inf), _column(net.bus, "max_vm_pu", np.inf)
    buses = Buses(net.bus.index.to_numpy(int), nodes, *limits)
    devices = list(_devices(net, dict(zip(buses.labels, nodes, strict=True))))
    if not any(device.controllable for device in devices):
        devices = [
            device._replace(controllable=device.label.startswith("sgen")) for device in devices
        ]
    # What the devices leave unexplained is the demand of wards, motors and the like.
    demand = model[:, idx_bus.PD] + 1j * model[:, idx_bus.QD]
    for device in devices:
        demand[device.node] -= {"load": 1, "injection": -1}.get(device.role, 0) * complex(
            device.p, device.q
        )
    # Only the slacks' angles are taken over, and nothing of pandapower's solution.
    angles = np.where(model[:, idx_bus.BUS_TYPE] == idx_bus.REF, model[:, idx_bus.VA], 0.0)
    shunts = (model[:, idx_bus.GS] + 1j * model[:, idx_bus.BS]) / base
    branches = _branches(net, alive, model[:, idx_bus.BASE_KV] / base)
    stored = np.exp(1j * np.radians(angles))
    return Tables(base, buses, branches, tuple(devices), shunts, demand, stored, True)


def _devices(net: Any, nodes: dict[int, int]) -> Iterator[Device]:
    roles = {"ext_grid": "slack", "gen": "voltage", "sgen": "injection", "storage": "injection"}
    for name, role in (roles | {"load": "load"}).items():
        table, sign = net[name], -1 if name == "storage" else 1
        p, q = (
            sign * _stated(table, column, 0.0) * _stated(table, "scaling", 1.0)
            for column in ("p_mw", "q_mvar")
        )
        p_limits, q_limits = (
            (
                sign
                * np.c_[
                    _column(table, f"min_{power}", -np.inf), _column(table, f"max_{power}", np.inf)
                ]
            )[:, ::sign]
            for power in ("p_mw", "q_mvar")
        )
        voltage, rating = _column(table, "vm_pu", np.nan), _column(table, "sn_mva", np.nan)
        slack, marked = (_column(table, column, 0.0) > 0 for column in ("slack", "controllable"))
        for i, (index, bus, on) in enumerate(
            zip(table.index, table.bus, table.in_service, strict=True)
        ):
            if on and nodes[bus] >= 0:
                part: Any = "slack" if slack[i] else role
                yield Device(
                    f"{name} {index}", int(nodes[bus]), p[i], q[i], part, voltage[i],
                    tuple(p_limits[i]), tuple(q_limits[i]), rating[i],
                    bool(marked[i]) and part in ("voltage", "injection"),
                )  # fmt: skip
    lookups = net["_pd2ppc_lookups"]
    for i, row in enumerate(net.xward.itertuples()):
        if row.in_service and nodes[row.bus] >= 0:
            inner = int(lookups["bus"][lookups["aux"]["xward"][i]])
            yield Device(f"xward {row.Index}", inner, 0.0, 0.0, "voltage", row.vm_pu)


def _branches(net: Any, alive: np.ndarray, kv_per_mva: np.ndarray) -> Branches:
    from pandapower.pypower import idx_brch as at

    model = net["_ppc"]["branch"].real
    ends = model[:, [at.F_BUS, at.T_BUS]].astype(int)
    labels, amperes = np.full(len(model), "", object), np.full((len(model), 2), np.inf)
    most = np.full(len(model), 100.0)
    for name, (start, stop) in net["_pd2ppc_lookups"]["branch"].items():
        if name in ("line", "trafo", "trafo3w") and stop > start:
            table, sides = net[name], (" hv", " mv", " lv") if name == "trafo3w" else ("",)
            labels[start:stop] = [
                f"{name} {index}{side}" for side in sides for index in table.index
            ]
            amperes[start:stop] = _rated_currents(name, table)
            most[start:stop] = np.tile(_column(table, "max_loading_percent", 100.0), len(sides))
    on = (model[:, at.BR_STATUS] != 0) & alive[ends].all(axis=1)
    model, rating = model[on], or_else(np.sqrt(3) * amperes * kv_per_mva[ends], np.inf)

    def by_end(*columns: int) -> np.ndarray:
        both, extra = (model[:, columns[i]] + 1j * model[:, columns[i + 1]] for i in (0, 2))
        return np.c_[both, both + extra]

    series = by_end(at.BR_R, at.BR_X, at.BR_R_ASYM, at.BR_X_ASYM)
    charging, shift = (
        by_end(at.BR_G, at.BR_B, at.BR_G_ASYM, at.BR_B_ASYM),
        np.radians(model[:, at.SHIFT]),
    )
    admittance = two_ports(series, charging, model[:, at.TAP], shift)
    return Branches(labels[on], ends[on], admittance, shift, rating[on], most[on])


def _rated_currents(name: str, table: Any) -> np.ndarray:
    """In kA, at both ends of each of the table's branches."""

    def winding(side: str, power: str) -> np.ndarray:
        return _column(table, power, np.inf) / _column(table, f"vn_{side}_kv", np.nan) / np.sqrt(3)

    if name == "trafo3w":
        high, middle, low = (winding(side, f"sn_{side}_mva") for side in ("hv", "mv", "lv"))
        star = np.full_like(high, np.inf)
        return np.c_[np.r_[high, star, star], np.r_[star, middle, low]]
    factor = (_column(table, "df", 1.0) * _column(table, "parallel", 1.0))[:, None]
    if name == "line":
        return factor * _column(table, "max_i_ka", np.inf)[:, None]
    return factor * np.c_[winding("hv", "sn_mva"), winding("lv", "sn_mva")]
