"""All that a grid's source may hold without a word being said. Anything else is named.

A list of what does harm would miss whatever the next version of a tool adds.
"""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._numerics.types import Numbers
from ._tables import leave_out

if TYPE_CHECKING:
    from pandapower import pandapowerNet
    from pandas import DataFrame

# The model, its costs and labels, and the results of an earlier solution.
_MATPOWER_FIELDS = """version baseMVA bus gen branch dcline areas gencost dclinecost bus_name
    gen_name branch_name gentype genfuel name comment success et iterations f order om x mu var nle
    nli nln lin cost qdc nlc raw output""".split()

_POWERS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
# The tables that are modelled, each with the limits that are read or that pandapower ignores too.
_ELEMENTS = {
    "bus": "min_vm_pu max_vm_pu",
    "load": _POWERS,
    "sgen": f"{_POWERS} max_ik_ka",
    "gen": f"{_POWERS} min_vm_pu max_vm_pu",
    "storage": f"{_POWERS} min_e_mwh max_e_mwh",
    "ext_grid": _POWERS,
    "line": "max_i_ka max_loading_percent",
    "shunt": "max_step",
    **dict.fromkeys(("trafo", "trafo3w", "switch"), "max_loading_percent"),
    **dict.fromkeys(("impedance", "motor", "ward", "xward"), ""),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ""),
}
_REFUSED_TABLES = """dcline svc tcsc ssc vsc vsc_stacked vsc_bipolar b2b_vsc bi_vsc bus_dc line_dc
    load_dc source_dc controller""".split()
# Costs, labels and drawings; other studies' data; and tables that the elements refer to.
_OTHER_TABLES = re.compile(
    r"(res_|_|std_types).*|.*geodata|p(oly|wl)_cost|measurement|group|substation|loadcases|profiles"
    r"|output_writer|protection|q_capability_curve_table"
    r"|(trafo_|shunt_|q_capability_(curve_)?)?characteristic(_table|_spline)?"
)
# In turn: what pandapower's own model takes in; short circuits and the zero sequence; a line's
# heat, which only refused options use; and notes of converters and of SimBench.
_COLUMNS = re.compile(
    "|".join(
        r"""in_service controllable closed element (from_|to_|[hml]v_)?bus scaling slack(_weight)?
        [pq][sz]?(_[abc])?_m(w|var) sn(_[hml]v|_[abc])?_[mk]va vn(_[hml]v)?_kv vm_pu va_degree
        const_[zi](_[pq])?_percent length_km [rx]_ohm(_per_km)? z_ohm c_nf_per_km g_us_per_km df
        parallel in_ka vkr?(_[hml]v)?_percent(_characteristic)? pfe_kw i0_percent tap2?_\w+ step
        shift(_[ml]v)?_degree leakage_\w+ id_\w*characteristic\w* step_dependency_table alpha
        reactive_capability_curve [rx](ft|tf)_pu [gb][ft]_pu pn_mech_mw loading_percent cos_phi(_n)?
        efficiency(_n)?_percent temperature_degree_celsius soc_percent

        current_source k kappa rx(_m\w+)? lrc_pu xdss_pu rdss_(ohm|pu) pg_percent pt_percent oltc
        power_station_\w+ s_sc_m\w+ [rx]0x0?_m\w+ [rxcg]0_\w+ vkr?0_\w+ mag0_\w+ si0_\w+ [rx]n_ohm
        [rx](ft|tf)0_pu [gb][ft]0_pu endtemp_degree

        tdpf (air|reference)_temperature_\w+ conductor_\w+ emissivity mc_joule_\w+ r_theta_\w+
        solar_\w+ wind_\w+

        name type zone geo subnet voltLvl substation autoTap\w* self-discharge\w+ pf_converged
        \w+_idx? sernum \w*_gas_\w+ q_mm2""".split()
    )
)

REFUSED_OPTIONS = "distributed_slack", "tdpf", "enforce_p_lims", "enforce_q_lims"
# They change how the solution is found, and not what it is.
SOLVER_OPTIONS = """algorithm init init_vm_pu init_va_degree init_results max_iteration numba
    tolerance_mva lightsim2grid recycle only_v_results v_debug use_umfpack permc_spec run_control
    delta delta_q copy_constraints_to_ppc tdpf_delay_s tdpf_update_r_theta""".split()
_MODEL_OPTIONS = """calculate_voltage_angles trafo_model trafo_loading trafo3w_losses
    check_connectivity switch_rx_ratio consider_line_temperature voltage_depend_loads
    neglect_open_switch_branches ac mode""".split()


def name_unread_fields(case: Mapping[str, Numbers], approximate: bool) -> None:
    unread = [name for name in case if name not in _MATPOWER_FIELDS and _has_content(case[name])]
    _leave_out(unread, approximate)


def _has_content(value: object) -> bool:
    """A single number or a text is a note, or a variable of the file's own arithmetic."""
    if isinstance(value, Mapping):
        return bool(value)
    return not isinstance(value, str) and np.asarray(value, object).size > 1


def check_net(net: "pandapowerNet", approximate: bool) -> None:
    """Raise for what would make the power flow another one, and for what is not known."""
    from pandas import Series

    for name in _REFUSED_TABLES:
        if name in net and len(net[name]) and np.any(net[name].get("in_service", True)):
            raise ValueError(
                f"The net has a {name} in service, which fesjax does not model. Take it out of "
                "service if the study does not need it."
            )
    loads = _in_service(net.load)
    if dependent := [name for name in loads if name.startswith("const_") and loads[name].any()]:
        raise ValueError(
            f"load.{dependent[0]} is not zero, but fesjax's loads have constant power."
        )
    for name in ("trafo", "trafo3w"):
        if _in_service(net[name]).get("tap_dependent_impedance", Series()).eq(True).any():
            raise ValueError(
                f"{name}.tap_dependent_impedance is set, which pandapower no longer applies. Give "
                "the impedances as a trafo_characteristic_table."
            )
    options = net.user_pf_options
    chosen = [option for option in REFUSED_OPTIONS if options.get(option)]
    chosen += [name for name, v in (("ac", True), ("mode", "pf")) if options.get(name, v) != v]
    if chosen:
        hint = " Pass reactive_limits=True instead." if chosen[0] == "enforce_q_lims" else ""
        raise ValueError(
            f"The net's user_pf_options has {chosen[0]}, which fesjax does not read.{hint}"
        )
    _leave_out(list(_unread_in(net)), approximate)
    for name in ("asymmetric_load", "asymmetric_sgen"):
        table = _in_service(net[name])
        phases = (
            [np.nan_to_num(table[pattern.format(phase)].to_numpy(float)) for phase in "abc"]
            for pattern in ("p_{}_mw", "q_{}_mvar")
        )
        if any(np.any(a != b) or np.any(a != c) for a, b, c in phases):
            leave_out(
                f"An {name} is unbalanced, and would be spread evenly over the three phases, as "
                "runpp does. A single phase's voltage and current may be well beyond the mean.",
                approximate,
            )


def _unread_in(net: "pandapowerNet") -> Iterator[str]:
    from pandas import DataFrame

    for name, table in net.items():
        if not isinstance(table, DataFrame) or not len(table := _in_service(table)):
            continue
        if name in _ELEMENTS:
            yield from (
                f"{name}.{column}"
                for column in table
                if not (column in _ELEMENTS[name].split() or _COLUMNS.fullmatch(str(column)))
                and not all(isinstance(cell, str) for cell in table[column].dropna())  # a label
            )
        elif not _OTHER_TABLES.fullmatch(name):
            yield name
    known = {*REFUSED_OPTIONS, *SOLVER_OPTIONS, *_MODEL_OPTIONS}
    yield from (f"user_pf_options[{name!r}]" for name in net.user_pf_options if name not in known)


def _in_service(table: "DataFrame") -> "DataFrame":
    return table[table.in_service.astype(bool)] if "in_service" in table else table


def _leave_out(unread: list[str], approximate: bool) -> None:
    if unread:
        leave_out(
            f"The grid has {', '.join(unread)}, which fesjax does not read. If that bears on the "
            "power flow or its limits, the results are those of another grid.",
            approximate,
        )
