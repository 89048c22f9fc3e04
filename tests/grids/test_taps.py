"""Taps, switched shunts and the inverters' ratings, against pandapower's own power flow."""

import copy
import functools
import itertools

import jax
import numpy as np
import pandapower as pp
import pytest

import fesjax as fes

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
COLUMNS = {"p": "p_mw", "q": "q_mvar", "tap": "tap_pos", "step": "step"}


def solved(net, plant, u):
    net = copy.deepcopy(net)
    for name, value in zip(plant.names.u, np.asarray(u), strict=True):
        what, table, index = name.split()[:3]
        net[table].loc[int(index), COLUMNS[what]] = value
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    return net


def street():
    """Two PV plants behind a transformer, and a reactor with two steps."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv, min_vm_pu=0.95, max_vm_pu=1.05) for kv in (20, 0.4, 0.4, 0.4)]
    pp.create_ext_grid(net, buses[0], vm_pu=1.03)
    pp.create_transformer(net, *buses[:2], "0.4 MVA 20/0.4 kV", tap_pos=0)
    for start, end in itertools.pairwise(buses[1:]):
        pp.create_line(net, start, end, 0.3, "NAYY 4x150 SE")
        pp.create_sgen(net, end, 0.09, sn_mva=0.09)
    pp.create_shunt(net, buses[3], 0.01, step=0, max_step=2)
    return net


def substation():
    """A three-winding transformer, a phase shifter with its tap on the low side, and shunts."""
    net = pp.create_empty_network()
    top, high, middle, low, far = (pp.create_bus(net, kv) for kv in (110, 110, 20, 10, 20))
    pp.create_ext_grid(net, top)
    pp.create_line(net, top, high, 20, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, top, far, "25 MVA 110/20 kV", tap_pos=-1)
    net.trafo[["tap_side", "tap_step_degree", "shift_degree"]] = "lv", 20.0, 0.0
    net.trafo[["tap_min", "tap_max"]], net.trafo3w[["tap_min", "tap_max"]] = (-3, 3), (-2, 4)
    pp.create_line(net, middle, far, 6, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_loads(net, [middle, low, far], [8, 12, 5], q_mvar=[2, 4, 1])
    pp.create_shunt(net, low, -2.0, p_mw=0.1, step=1, max_step=3)
    pp.create_shunt(net, top, 3.0, p_mw=0.2, step=0, max_step=1)
    return net


@pytest.mark.parametrize(
    "method", ["fixed-point", pytest.param("newton", marks=pytest.mark.release)]
)
@pytest.mark.slow
def test_every_output_is_pandapowers_at_other_levels(method):
    net, kinds = substation(), ["vm", "loading", "losses", "slack"]
    grid = fes.grids.from_pandapower(net)
    plant = grid.plant(taps=True, shunts=True, outputs=kinds, method=method)
    assert plant.names.u == ("tap trafo 0", "tap trafo3w 0", "step shunt 0", "step shunt 1")
    assert grid.set_points(plant).tolist() == [-1, 2, 1, 0]
    lower, upper = grid.limits(plant).inputs.entry_bounds()
    assert (lower.tolist(), upper.tolist()) == ([-3, -2, 0, 0], [3, 4, 3, 1])
    inputs = np.array([lower, upper, [3, -2, 2, 1], [-1, 2, 1, 0]])
    for u, y in zip(inputs, np.asarray(jax.vmap(plant.steady_output)(inputs)), strict=True):
        flow = solved(net, plant, u)
        branches = flow.res_line, flow.res_trafo, flow.res_trafo3w
        expected = np.r_[
            flow.res_bus.vm_pu,
            *(table.loading_percent for table in branches),
            sum(table.pl_mw.sum() for table in branches),
            flow.res_ext_grid.loc[0, ["p_mw", "q_mvar"]],
        ]
        np.testing.assert_allclose(np.r_[y[:8], y[8:11].max(), y[11:]], expected, atol=1e-7)
    # pandapower takes fractions of a tap too.
    u, half = np.array([1.0, 0.0, 2.0, 1.0]), 0.01 * np.eye(4)[:2]
    ends = [[solved(net, plant, u + side * h).res_bus.vm_pu for h in half] for side in (1, -1)]
    slopes = np.subtract(*ends).T / 0.02
    np.testing.assert_allclose(plant.sensitivity(u)[:5, :2], slopes, atol=2e-5)


def test_levels_that_cannot_be_inputs_are_refused():
    net = street()
    net.trafo["tap_changer_type"], net.shunt["in_service"] = None, False
    grid = fes.grids.from_pandapower(net)
    for message, choice in {
        "tap_changer_type": {"taps": True},
        "no shunt with steps": {"shunts": True},
        "trafo 7": {"taps": ["trafo 7"]},
    }.items():
        with pytest.raises(ValueError, match=message):
            grid.plant(**choice)


def apparent_shares(net, u):
    count = len(net.sgen)
    return np.hypot(u[..., :count], u[..., count : 2 * count]) / net.sgen.sn_mva.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(
    "controller",
    ["primal-dual", *(pytest.param(c, marks=pytest.mark.release) for c in ("newton", "droop"))],
)
def test_inverters_stay_within_their_apparent_power(controller):
    net = street()
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.05, 0.05
    net.line["r_ohm_per_km"], net.line["x_ohm_per_km"] = 0.1, 0.4

    def shares(net):
        grid = fes.grids.from_pandapower(net)
        loop = fes.scenarios.voltage_control(grid, controller=controller, high=1.035)
        return apparent_shares(street(), np.asarray(fes.simulate(loop, 300).u))

    rated = shares(net)
    assert rated.max() < 1 + 1e-9 and rated[-1].max() > 0.996
    net.sgen["sn_mva"] = np.nan
    assert shares(net).max() > 1.005


@pytest.mark.slow
@pytest.mark.release
def test_a_tap_and_a_shunt_end_at_the_best_levels_in_a_sweep():
    grid = fes.grids.from_pandapower(net := street())
    build = functools.partial(fes.scenarios.voltage_control, grid, taps=True, shunts=True, lag=0.3)
    last = {"u": fes.metrics.Final(lambda sample: sample.u)}
    swept = fes.sweep(build, {"high": [1.05, 1.2]}, 200, [last, "switches", "verdict"])
    assert swept.switches.values[1] == 0 and swept.verdict.values[0] == fes.Verdict.CONVERGED
    u, loop = swept.u.values[0], build(high=1.05, sensitivity="model")
    assert u[4:].tolist() == fes.equilibrium(loop).u[4:].tolist() == [2, 2]
    assert solved(net, loop.plant, u).res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-7)


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("high, tap", [(1.06, 1), (1.03, 2)])
def test_the_tap_of_a_simbench_grid_saves_curtailment(high, tap):
    import simbench

    net = simbench.get_simbench_net("1-LV-rural1--2-sw")
    net.trafo["tap_changer_type"], net.trafo["tap_pos"] = "Ratio", 0
    grid, curtailed = fes.grids.from_pandapower(net), []
    for taps in (False, True):
        loop = fes.scenarios.voltage_control(grid, high=high, taps=taps)
        run = fes.simulate(loop, 3000)
        u, vm = np.asarray(run.u), solved(net, loop.plant, run.u[-1]).res_bus.vm_pu
        np.testing.assert_allclose(run.y[-1], vm, atol=1e-8)
        assert vm.max() < high + 1e-6 and apparent_shares(net, u).max() < 1 + 1e-9
        curtailed.append(net.sgen.p_mw.sum() - u[-1, :8].sum())
    assert u[-1, -1] == np.abs(np.diff(u[:, -1])).sum() == tap
    assert curtailed[1] < curtailed[0] / 4 and curtailed[0] > 0.015
