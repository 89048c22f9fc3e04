"""The grid of a net, from the model that pandapower builds of it."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..._arguments.checks import positive
from ..._arguments.convert import as_scalar
from ..._arguments.extras import import_extra
from .._grid import Grid
from .._known import SOLVER_OPTIONS, check_net
from .._tables import Buses, Stepped, Tables
from ._branches import branches_of, fused_switches
from ._columns import column, limits
from ._devices import devices_of

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def from_pandapower(net: "pandapowerNet", *, approximate: bool = False) -> Grid:
    """The grid that `pandapower.runpp(net)` solves. It needs the extra `grid`.

    Static generators and storage units are controllable if the net marks them so, and generators
    likewise. If it marks none, all static generators are. A storage unit's p is what it feeds in.

    DC parts, FACTS devices, controllers and loads that depend on the voltage are refused by name.

    Args:
        approximate: As in `io.read_grid`.
    """
    pandapower = import_extra("pandapower", "grid", "from_pandapower")
    if not isinstance(net, pandapower.pandapowerNet):
        raise TypeError(f"net must be a pandapower net, but is a {type(net).__name__}.")
    check_net(net, approximate)
    positive(**{name: as_scalar(name, net[name]) for name in ("f_hz", "sn_mva")})
    net = copy.deepcopy(net)
    net.pop("profiles", None)  # SimBench's are large, and the net is kept for its other taps
    net.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k not in SOLVER_OPTIONS}
    tables = _modelled(net)._replace(fused_switches=fused_switches(net), approximate=approximate)
    return Grid(tables._replace(stepped=tuple(_stepped(net, tables))))


def _modelled(net: "pandapowerNet") -> Tables:
    import pandapower

    try:
        # This leaves its network model behind, whether or not the case has a solution.
        with contextlib.suppress(pandapower.LoadflowNotConverged):
            pandapower.runpp(net, numba=False, lightsim2grid=False, init="auto")
    except Exception as error:
        raise ValueError(f"pandapower cannot build its model of the net: {error}") from error
    _refuse_missing_numbers(tables := _tables(net))
    return tables


def _stepped(net: "pandapowerNet", tables: Tables) -> Iterator[Stepped]:
    """The tap changers and the shunts that are in service, and have more than one level."""
    alive = {" ".join(label.split()[:2]) for label in tables.branches.labels}
    is_fed = net.shunt.bus.isin(tables.buses.labels[tables.buses.nodes >= 0])
    alive |= {f"shunt {index}" for index in net.shunt.index[is_fed & net.shunt.in_service]}
    for name in ("trafo", "trafo3w", "shunt"):
        table, what = net[name], "step" if name == "shunt" else "tap"
        ranges = (
            column(table, "tap_min", 0.0 if name == "shunt" else np.nan),
            np.fmin(column(table, "tap_max", np.nan), column(table, "max_step", np.nan)),
        )
        position = "step" if name == "shunt" else "tap_pos"
        # To pandapower, a tap without a position is at its neutral one.
        values = column(table, position, np.nan)
        values = np.where(np.isnan(values), column(table, "tap_neutral", 0.0), values)
        for index, value, low, high in zip(table.index, values, *ranges, strict=True):
            if f"{name} {index}" in alive and 0 < np.floor(high) - np.ceil(low) < np.inf:
                at_level = functools.partial(_at_level, net, name, index, position)
                yield Stepped(
                    f"{name} {index}", what, value, int(np.ceil(low)), int(np.floor(high)), at_level
                )


def _at_level(net: "pandapowerNet", name: str, index: int, position: str, level: int) -> Tables:
    net = copy.deepcopy(net)
    net[name].loc[index, position] = level
    return _modelled(net)


def _refuse_missing_numbers(tables: Tables) -> None:
    """They would otherwise show as a voltage collapse."""
    buses, branches = tables.buses, tables.branches
    if len(bad := branches.labels[~np.isfinite(branches.admittance).all(axis=(1, 2))]):
        raise ValueError(f"{bad[0] or 'A branch'} has an impedance that is zero or not a number.")
    if unknown := [own.label for own in tables.devices if not np.isfinite(own.p + own.q)]:
        raise ValueError(f"{unknown[0]} has no number for its power.")
    known = np.append(np.isfinite(tables.demand + tables.shunts), True)
    if len(bad := buses.labels[~known[buses.nodes]]):
        raise ValueError(f"A ward, a motor or a shunt at bus {bad[0]} has no number for its power.")


def _tables(net: "pandapowerNet") -> Tables:
    from pandapower.pypower import idx_bus

    model, base = net["_ppc"]["bus"].real, float(net["_ppc"]["baseMVA"])
    alive, lookups = model[:, idx_bus.BUS_TYPE] != idx_bus.NONE, net["_pd2ppc_lookups"]
    nodes, labels = lookups["bus"][net.bus.index], net.bus.index.to_numpy(int)
    nodes = np.where(alive[nodes] & net.bus.in_service.to_numpy(bool), nodes, -1)
    devices = devices_of(net, dict(zip(labels, nodes, strict=True)))
    low, high = limits(net.bus, "vm_pu").T
    # What the devices leave unexplained is the demand of wards, motors and the like.
    demand = model[:, idx_bus.PD] + 1j * model[:, idx_bus.QD]
    for device in devices:
        demand[device.node] -= device.drawn
    # Only the slacks' angles are taken over, and nothing of pandapower's solution.
    angles = np.where(model[:, idx_bus.BUS_TYPE] == idx_bus.REF, model[:, idx_bus.VA], 0.0)
    shunts = (model[:, idx_bus.GS] + 1j * model[:, idx_bus.BS]) / base
    # A shunt at a star point is the transformer's iron, and so counts among the branches' losses.
    is_star = np.isin(range(len(model)), lookups["bus"][lookups.get("aux", {}).get("trafo3w", [])])
    branches, ratings = branches_of(net, alive, model[:, idx_bus.BASE_KV], base, shunts * is_star)
    buses, stored = Buses(labels, nodes, low, high), np.exp(1j * np.radians(angles))
    return Tables(base, buses, branches, tuple(devices), shunts * ~is_star, demand, stored, ratings)
