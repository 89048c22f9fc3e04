"""Overloaded grids of pandapower's, judged by its own power flow and by SciPy's optimum on that."""

import copy
import logging

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import scipy.optimize

import fesjax as fes
from fesjax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
logging.getLogger("pandapower").setLevel(logging.ERROR)


def with_generation(net, buses, p, loads=1.0, band=(0.9, 1.1)):
    net.sgen, net.storage = net.sgen[:0], net.storage[:0]
    for bus, power in zip(buses, np.broadcast_to(p, len(buses)), strict=True):
        limits = {"min_q_mvar": -0.3 * power, "max_q_mvar": 0.3 * power, "max_p_mw": power}
        pp.create_sgen(net, bus, power, min_p_mw=0.0, controllable=True, **limits)
    net.load.scaling *= loads
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = band
    return net


def at_loads(net, every, p, **options):
    return with_generation(net, net.load.bus.iloc[::-every].tolist(), p, **options)


NETS = {
    "four loads": lambda: at_loads(pn.panda_four_load_branch(), 1, 0.1),
    "cigre mv": lambda: with_generation(
        pn.create_cigre_network_mv(), [5, 7, 11, 14], 4.0, 0.5, (0.9, 1.05)
    ),
    "cigre lv": lambda: at_loads(pn.create_cigre_network_lv(), 3, 0.35, loads=0.3),
    "kerber": lambda: at_loads(pn.create_kerber_dorfnetz(), 10, 0.12, band=(0.95, 1.05)),
    "open ring": lambda: at_loads(pn.simple_mv_open_ring_net(), 1, 7.0),
    "oberrhein": lambda: at_loads(pn.mv_oberrhein(), 25, 12.0, loads=0.3, band=(0.9, 1.08)),
}


def excess(net, u):
    """Of the voltages in p.u., and of the loadings in per cent."""
    net.sgen["p_mw"], net.sgen["q_mvar"] = np.reshape(u, (2, -1))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    vm, loadings = net.res_bus.vm_pu, [net.res_line, net.res_trafo]
    return (
        np.r_[vm - net.bus.max_vm_pu, net.bus.min_vm_pu - vm],
        np.concatenate([table.loading_percent - 100 for table in loadings]),
    )


def optimum(net):
    most = net.sgen.max_p_mw.to_numpy()
    size, wanted = np.r_[most, most], np.r_[most, 0 * most]
    weights = np.repeat([1, 0.5], len(most)) / (most @ most)

    def room(shares):
        voltages, loadings = excess(net, size * shares)
        return -np.r_[10 * voltages, loadings / 100]

    best = scipy.optimize.minimize(
        lambda shares: weights @ (size * shares - wanted) ** 2,
        0.5 * wanted / size,
        method="SLSQP",
        bounds=[(0, 1)] * len(most) + [(-0.3, 0.3)] * len(most),
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-6, "ftol": 1e-9},
    )
    assert best.success
    return size * best.x


@pytest.mark.parametrize(
    "name", [n if n == "four loads" else pytest.param(n, marks=pytest.mark.slow) for n in NETS]
)
@pytest.mark.slow
def test_the_defaults_relieve_a_grid_with_the_least_curtailment(name):
    net = NETS[name]()
    loop = fes.scenarios.voltage_control(fes.grids.from_pandapower(net), loading=True)
    run, net, count = fes.simulate(loop, 250), copy.deepcopy(net), len(net.sgen)
    assert excess(net, run.u[0])[1].max() > 10 and run.status == fes.Status.OK
    voltages, loadings = excess(net, run.u[-1])
    assert voltages.max() < 5e-4 and loadings.max() < 0.5
    ours, least = (net.sgen.max_p_mw.sum() - u[:count].sum() for u in (run.u[-1], optimum(net)))
    assert ours == pytest.approx(least, rel=0.02)


def two_lines(km, ohms_per_km, loads_p, loads_q):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 3, 110, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], km, ohms_per_km, 0.4, 0, 9)
    pp.create_loads(net, [1, 2], loads_p, loads_q)
    return net


@pytest.mark.slow
@pytest.mark.parametrize(("km", "ohms_per_km", "most"), [(40, 0.2, 200), (60, 0.4, 150)])
def test_the_defaults_stop_a_voltage_that_rises_along_a_bent_curve(km, ohms_per_km, most):
    """The model's own slopes would hold the first beyond its peak, and let the second cycle."""
    net = two_lines(km, ohms_per_km, [5, 3], [1, 0])
    pp.create_sgen(net, 2, 20, min_p_mw=0, max_p_mw=most, controllable=True)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = -5.0, 5.0
    run = fes.simulate(fes.scenarios.voltage_control(fes.grids.from_pandapower(net)), 250)
    net.sgen[["p_mw", "q_mvar"]] = np.asarray(run.u[-1:])
    pp.runpp(net, numba=False)
    assert run.status == fes.Status.OK and net.res_bus.vm_pu.max() == pytest.approx(1.05, 1e-6)


@pytest.mark.slow
def test_the_defaults_stop_before_a_long_line_sags():
    net = two_lines(55, 0.1, [25, 30], [5, 0])
    pp.create_gen(net, 2, 0, 1.0, min_p_mw=0, max_p_mw=260, controllable=True)
    grid = fes.grids.from_pandapower(net)
    model, frozen = (
        fes.simulate(fes.scenarios.voltage_control(grid, **options), 250)
        for options in ({}, {"sensitivity": "frozen", "controller": "primal-dual"})
    )
    net.gen.p_mw = float(model.u[-1, 0])
    pp.runpp(net, numba=False)
    assert model.status == fes.Status.OK and net.res_bus.vm_pu.min() == pytest.approx(0.95, 1e-6)
    assert frozen.status == fes.Status.OUTSIDE_LIMITS and frozen.y[-1].min() < 0.92
    lows = {"low": [0.93, 0.96]}
    swept = fes.sweep(
        lambda low: fes.scenarios.voltage_control(grid, low=low),
        lows,
        steps=250,
        metrics={"lowest": fes.metrics.Final(lambda sample: sample.y.min())},
    )
    np.testing.assert_allclose(swept.lowest, lows["low"], 1e-6)


@pytest.mark.slow
def test_the_command_line_says_what_stays_overloaded(tmp_path, capsys):
    net = NETS["four loads"]()
    net.sgen.min_p_mw = 0.095
    pp.to_json(net, file := str(tmp_path / "net.json"))
    main(["run", file, "loading=True", "--steps", "60", "--out", str(tmp_path)])
    assert "outside its limits at the end: loading " in capsys.readouterr().out
