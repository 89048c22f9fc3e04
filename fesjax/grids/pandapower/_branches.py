"""A net's branches, and the ratings of those and of their switches."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._numerics.scaling import or_else
from .._tables import Branches, Ratings, two_ports
from ._columns import column

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pandas import DataFrame

_WINDINGS = "hv", "mv", "lv"


class _Rated(NamedTuple):
    label: str
    row: int  # in pandapower's model
    rating: np.ndarray  # at each end, in kA or in MVA
    most_loading: float
    by_current: bool


def branches_of(
    net: "pandapowerNet", alive: np.ndarray, kv: np.ndarray, base: float, stars: np.ndarray
) -> tuple[Branches, Ratings]:
    """`stars` has the admittance at each node that is a transformer's iron."""
    from pandapower.pypower import idx_brch as at

    model = net["_ppc"]["branch"].real
    ends, shift = model[:, [at.F_BUS, at.T_BUS]].astype(int), np.radians(model[:, at.SHIFT])

    def by_end(*columns: int) -> np.ndarray:
        both, extra = (model[:, columns[i]] + 1j * model[:, columns[i + 1]] for i in (0, 2))
        return np.c_[both, both + extra]

    series = by_end(at.BR_R, at.BR_X, at.BR_R_ASYM, at.BR_X_ASYM)
    charging = by_end(at.BR_G, at.BR_B, at.BR_G_ASYM, at.BR_B_ASYM)
    with np.errstate(all="ignore"):  # it is named later, if it is in service
        admittance = two_ports(series, charging, model[:, at.TAP], shift)
    high = _first_row(net, "trafo3w") + np.arange(len(net.trafo3w))
    admittance[high, 1, 1] += stars[ends[high, 1]]

    on = (model[:, at.BR_STATUS] != 0) & alive[ends].all(axis=1)
    labels, equipment = np.full(len(model), "", object), list(_lines_and_windings(net))
    labels[[own.row for own in equipment]] = [own.label for own in equipment]
    rated = [
        entry
        for entry in (*equipment, *_switches(net))
        if on[entry.row] and np.isfinite(or_else(entry.rating, np.inf)).any()
    ]
    rows = np.array([entry.row for entry in rated], int)
    by_current = np.array([entry.by_current for entry in rated], bool)
    mva = np.reshape([entry.rating for entry in rated], (-1, 2))
    mva = np.where(by_current[:, None], np.sqrt(3) * kv[ends[rows]] * mva, mva)
    ratings = Ratings(
        np.array([entry.label for entry in rated], object),
        ends[rows],
        admittance[rows],
        or_else(mva / base, np.inf),
        # To pandapower's optimal power flow, a limit of zero is none.
        or_else(np.array([entry.most_loading for entry in rated], float), np.inf),
        by_current,
    )
    return Branches(labels[on], ends[on], admittance[on], shift[on]), ratings


def _first_row(net: "pandapowerNet", name: str) -> int:
    return net["_pd2ppc_lookups"]["branch"].get(name, (0, 0))[0]


def _lines_and_windings(net: "pandapowerNet") -> Iterator[_Rated]:
    by_current = net["_options"]["trafo_loading"] == "current"
    for name in ("line", "trafo", "trafo3w"):
        table, sides = net[name], [f" {side}" for side in _WINDINGS] if name == "trafo3w" else [""]
        labels = [f"{name} {index}{side}" for side in sides for index in table.index]
        most = np.tile(column(table, "max_loading_percent", 100.0), len(sides))
        for i, rating in enumerate(_ratings(name, table, by_current)):
            row = _first_row(net, name) + i
            yield _Rated(labels[i], row, rating, most[i], by_current or name == "line")


def _ratings(name: str, table: "DataFrame", by_current: bool) -> np.ndarray:
    """At both ends of each of the table's branches."""

    def winding(side: str, power: str) -> np.ndarray:
        mva = column(table, power, np.inf)
        return mva / column(table, f"vn_{side}_kv", np.nan) / np.sqrt(3) if by_current else mva

    if name == "trafo3w":
        high, middle, low = (winding(side, f"sn_{side}_mva") for side in _WINDINGS)
        star = np.full_like(high, np.inf)
        return np.c_[np.r_[high, star, star], np.r_[star, middle, low]]
    factor = (column(table, "df", 1.0) * column(table, "parallel", 1.0))[:, None]
    if name == "line":
        return factor * column(table, "max_i_ka", np.inf)[:, None].repeat(2, axis=1)
    return factor * np.c_[winding("hv", "sn_mva"), winding("lv", "sn_mva")]


def _switches(net: "pandapowerNet") -> Iterator[_Rated]:
    """A switch on a line carries the line's larger current, and one on a transformer its side's."""
    table = net.switch
    amperes, most = column(table, "in_ka", np.inf), column(table, "max_loading_percent", 100.0)
    is_branch = (table.et == "b").to_numpy(bool) & ~_is_fused(net)
    for i in np.flatnonzero(_is_rated(net) & ~_is_fused(net)):
        switch, at_ends = table.iloc[i], [True, True]
        name = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "switch"}[switch.et]
        row = is_branch[:i].sum() if name == "switch" else net[name].index.get_loc(switch.element)
        if name.startswith("trafo"):
            buses = [net[name].iloc[row].get(f"{side}_bus") for side in _WINDINGS]
            side = buses.index(switch.bus)
            row, at_ends = row + side * len(net[name]) * (name == "trafo3w"), [side == 0, side > 0]
        rating = np.where(at_ends, amperes[i], np.inf)
        yield _Rated(f"switch {table.index[i]}", _first_row(net, name) + row, rating, most[i], True)


def fused_switches(net: "pandapowerNet") -> tuple[str, ...]:
    """Those with a rating that make their two buses one."""
    return tuple(str(net.switch.index[i]) for i in np.flatnonzero(_is_rated(net) & _is_fused(net)))


def _is_rated(net: "pandapowerNet") -> np.ndarray:
    amperes = column(net.switch, "in_ka", np.inf)
    return net.switch.closed.to_numpy(bool) & np.isfinite(or_else(amperes, np.inf))


def _is_fused(net: "pandapowerNet") -> np.ndarray:
    is_branch = np.asarray(net.get("_impedance_bb_switches", np.zeros(len(net.switch))), bool)
    return (net.switch.et == "b").to_numpy(bool) & ~is_branch
