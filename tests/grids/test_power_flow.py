"""The power flow and the plants made of it, against PYPOWER and pandapower."""

import copy
import importlib
import logging

import jax
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandapower.toolbox
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, outside_data, pypower_flow

import fesjax as fes
from fesjax._numerics.sparse import sparse_inverse

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
logging.getLogger("pandapower").setLevel(logging.ERROR)


def case(name):
    return getattr(importlib.import_module(f"pypower.{name}"), name)()


def solved(net, **options):
    net = copy.deepcopy(net)
    pp.runpp(net, tolerance_mva=1e-9, numba=False, max_iteration=40, **options)
    return net


def check(flow, vm, va):
    assert flow.status == fes.Status.OK
    np.testing.assert_allclose(flow.vm, vm, atol=1e-8, rtol=0)
    np.testing.assert_allclose(flow.va, va, atol=1e-6, rtol=0)


@pytest.mark.slow
@given(st.integers(100, 700), st.integers(0, 60), st.integers(0, 9))
def test_the_sparse_inverse(size, meshes, seed):
    rng = np.random.default_rng(seed)
    rows = np.r_[1:size, rng.integers(size, size=meshes)]
    columns = np.maximum(rows - rng.geometric(0.2, len(rows)), 0)
    values = rng.normal(size=(2, len(rows))) + 1j * rng.normal(size=(2, len(rows)))
    matrix = scipy.sparse.coo_array((values.ravel(), (np.r_[rows, columns], np.r_[columns, rows])))
    matrix, rhs = (
        matrix + scipy.sparse.diags_array(abs(matrix).sum(axis=1) + 1),
        rng.normal(size=(2, size)),
    )
    solution = [1, 1j] @ np.asarray(jax.jit(lambda own, rhs: own(rhs))(sparse_inverse(matrix), rhs))
    np.testing.assert_allclose(matrix @ solution, [1, 1j] @ rhs, atol=1e-12)


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case300"])
def test_meshed_grids_whose_generators_hold_their_voltage(name):
    flow, (vm, va, losses) = (
        fes.grids.from_matpower(case(name)).power_flow(),
        pypower_flow(case(name)),
    )
    check(flow, vm, va)
    assert flow.losses == pytest.approx(losses, abs=1e-6)


def test_taps_shifts_outages_and_several_slacks():
    odd = case("case14")
    odd["branch"][[7, 9], 9], odd["branch"][3, 10] = (5, -8), 0
    odd["gen"][2, 7], odd["bus"][1, 1], odd["bus"][5, 1] = 0, 3, 1
    odd["gen"] = np.vstack([odd["gen"], odd["gen"][4]])
    odd["bus"][:, 0], odd["gen"][:, 0], odd["branch"][:, :2] = (
        100 - 7 * own for own in (odd["bus"][:, 0], odd["gen"][:, 0], odd["branch"][:, :2])
    )
    check(fes.grids.from_matpower(odd).power_flow(), *pypower_flow(odd)[:2])
    odd["bus"][odd["bus"][:, 1] == 2, 1] = 1
    for method in ("fixed-point", "newton"):
        check(fes.grids.from_matpower(odd).power_flow(method=method), *pypower_flow(odd)[:2])


@pytest.mark.slow
def test_reactive_limits():
    flow = fes.grids.from_matpower(case("case118")).power_flow(reactive_limits=True)
    assert flow.losses == pytest.approx(132.480749, abs=1e-6)
    net = pn.case39()
    expected = solved(net, enforce_q_lims=True).res_bus
    assert np.abs(expected.vm_pu - solved(net).res_bus.vm_pu).max() > 1e-4
    check(
        fes.grids.from_pandapower(net).power_flow(reactive_limits=True),
        expected.vm_pu,
        expected.va_degree,
    )


def with_dead_parts():
    net = pn.create_cigre_network_mv(with_der="all")
    net.bus.loc[6, "in_service"], net.load.loc[2, "in_service"], net.load.scaling = (
        False,
        False,
        0.8,
    )
    pp.create_motor(net, 4, 0.1, 0.9)
    pp.create_ward(net, 9, 0.1, 0.05, 0.2, 0.1)
    pp.create_bus(net, 20.0, index=77)
    return net


NETS = {
    "cigre mv": lambda: pn.create_cigre_network_mv(with_der="all"),
    "cigre lv": pn.create_cigre_network_lv,
    "cigre hv": pn.create_cigre_network_hv,
    "multivoltage": pn.example_multivoltage,
    "oberrhein": pn.mv_oberrhein,
    "dead parts": with_dead_parts,
    "large shunts and series capacitors": pn.case145,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NETS)
def test_pandapowers_examples(name):
    net = NETS[name]()
    untouched, grid, expected = copy.deepcopy(net), fes.grids.from_pandapower(net), solved(net)
    assert pandapower.toolbox.nets_equal(net, untouched)
    check(grid.power_flow(), expected.res_bus.vm_pu, expected.res_bus.va_degree)
    plant = grid.plant(p="load", q=(), outputs=["loading", "losses", "slack"])
    y = dict(
        zip(plant.names.y, np.asarray(plant.steady_output(grid.set_points(plant))), strict=True)
    )
    for table in ("line", "trafo", "trafo3w"):
        for index, loading in expected[f"res_{table}"].loading_percent.dropna().items():
            own = [v for name, v in y.items() if name.startswith(f"loading {table} {index} ")]
            assert max(own, default=0) == pytest.approx(loading, abs=1e-5)
    branches = ("line", "trafo", "trafo3w", "impedance")
    if not len(net.xward):  # whose inner impedance is a branch here
        assert y["losses [MW]"] == pytest.approx(
            sum(expected[f"res_{own}"].pl_mw.sum() for own in branches), abs=1e-6
        )
    for index, row in expected.res_ext_grid.iterrows():
        own = y[f"p ext_grid {index} [MW]"], y[f"q ext_grid {index} [Mvar]"]
        assert own == pytest.approx((row.p_mw, row.q_mvar), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cigre mv", "multivoltage"])
def test_sensitivities_match_differences_of_pandapower(name):
    net = NETS[name]()
    grid = fes.grids.from_pandapower(net)
    plant = grid.plant(p=["sgen 1"], q=["sgen 0"], voltages="ext_grid", disturbances="load 1")

    def voltages(point):
        net.sgen.loc[1, "p_mw"], net.sgen.loc[0, "q_mvar"], net.ext_grid.vm_pu = point[:3]
        net.load.loc[1, ["p_mw", "q_mvar"]] = point[3:]
        return solved(net).res_bus.vm_pu.to_numpy()

    u, w = np.asarray(grid.set_points(plant)), np.asarray(plant.nominal_disturbance())
    expected = central_difference(voltages, np.r_[u, w], 1e-4)
    np.testing.assert_allclose(plant.sensitivity(u), expected[:, :3], rtol=1e-5, atol=1e-8)
    by_load = jax.jacrev(lambda w: plant.steady_output(u, w))(w)
    np.testing.assert_allclose(by_load, expected[:, 3:], rtol=1e-5, atol=1e-8)


def two_buses(base=1.0):
    bus = [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1, 1],
        [2, 1, 0.1 * base, 0, 0, 0, 1, 1, 0, 1, 1, 2, 0],
    ]
    gen, branch = [1, 0, 0, 9, -9, 1, 1, 1, 9, 0], [1, 2, 1, 0, 0, 0, 0, 0, 0, 0, 1]
    return fes.grids.from_matpower({"baseMVA": base, "bus": bus, "gen": gen, "branch": branch})


@pytest.mark.parametrize("method", ["fixed-point", "newton"])
@pytest.mark.parametrize("base", [1e-9, 1e9])
def test_collapse_is_the_status_of_its_own_member(method, base):
    # v (1 - v) = load, which has no solution above 0.25.
    plant = two_buses(base).plant(
        voltages="gen", buses=[2], disturbances="load scale", method=method
    )
    idle = fes.ProximalGradient(fes.NLP(lambda y, u: 0 * y.sum()), [[1.0]], 0.0)
    loop = fes.ClosedLoop(plant, idle, 1.0, fes.signals.Step(1.5, 1.0, 2.0), u0=1.0)
    scales = np.array([0.0, 2.0, 2.499, 2.501, 3.0, 50.0])
    last = {"last": fes.metrics.Final(lambda sample: sample.y[0])}
    grid = fes.sweep(loop, {"disturbance.after": scales}, 3, last, progress=False)
    assert grid.status.values.tolist() == [fes.Status.OK] * 3 + [fes.Status.NO_SOLUTION] * 3
    np.testing.assert_allclose(grid["last"][:3], 0.5 + np.sqrt(0.25 - scales[:3] / 10), atol=1e-8)
    flow = two_buses(base).with_loads(3).power_flow(method=method)
    assert flow.status == fes.Status.NO_SOLUTION and np.isnan(flow.vm).all()


def test_the_available_power_caps_the_input_and_lags_start_at_the_set_points():
    grid = two_buses().with_inverters([2], p_max=0.5, q_max=0.1)
    plant = grid.plant(buses=[2], disturbances=["available", "load"], lag=2.0)
    assert plant.names.w == ("available inverter 2 [MW]", "p load 2 [MW]", "q load 2 [Mvar]")
    np.testing.assert_allclose(plant.steady_output([0.34, 0]), 1.2)
    np.testing.assert_allclose(plant.steady_output([0.34, 0], [0.21, 0.1, 0]), 1.1)
    problem = fes.NLP(lambda y, u: ((u - np.array([0.34, 0])) ** 2).sum(), *grid.limits(plant))
    loop = fes.ClosedLoop(
        plant, fes.PrimalDual(problem, np.ones((1, 2)), 0.5, 0.0), 1.0, u0=[0.34, 0]
    )
    p = 0.34 * (1 - np.exp(-np.arange(6) / 2))
    np.testing.assert_allclose(fes.simulate(loop, 5).y[:, 0], 0.5 + np.sqrt(0.15 + p), atol=1e-9)


def changed(**tables):
    net = pn.create_cigre_network_mv()
    for table, (column, value) in tables.items():
        net[table][column] = value
    return net


def with_dc_line():
    net = pn.create_cigre_network_mv()
    pp.create_dcline(net, 3, 9, 0.1, 1, 0, 1, 1)
    return net


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.grids.from_pandapower(with_dc_line()), "dcline in service"),
        (lambda: fes.grids.from_pandapower(changed(load=("const_z_p_percent", 9.0))), "const_z"),
        (lambda: fes.grids.from_pandapower(changed(ext_grid=("in_service", False))), "reference"),
        (lambda: fes.grids.from_pandapower(changed(load=("p_mw", np.nan))), "load 0 has no number"),
        (lambda: fes.grids.from_pandapower(changed(line=("c_nf_per_km", np.nan))), "line 0 has"),
        (lambda: two_buses().plant(), "no controllable generator"),
        (lambda: two_buses().plant(p="gen"), "p of gen 1 cannot be an input"),
        (lambda: two_buses().plant(p="laod 2"), "Did you mean 'load 2'"),
        (lambda: two_buses().plant(p="load", outputs="loading"), "no branch is rated"),
        (lambda: two_buses().with_inverters([3], p_max=1, q_max=1), "no bus 3"),
        (lambda: two_buses().with_inverters([2, 2], p_max=1, q_max=1), "only one inverter"),
        (lambda: fes.grids.from_matpower(case("case9")).power_flow(method="fixed-point"), "newton"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
def test_a_day_on_a_simbench_grid_matches_a_loop_around_pandapower():
    import simbench

    net = simbench.get_simbench_net("1-LV-rural1--1-no_sw")
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    day, minutes = slice(96 * 170, 96 * 171 + 1), np.arange(1441)
    keys = ("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")
    load_p, load_q, sun = (profiles[key].to_numpy()[day] for key in keys)
    grid = fes.grids.from_pandapower(net)
    plant = grid.plant(p="sgen", q="sgen", disturbances=["load", "available"])
    w = fes.signals.Samples(900 * np.arange(97), np.c_[load_p, load_q, sun], interpolation="linear")
    rating, count = net.sgen.p_mw.to_numpy(), len(net.sgen)
    wanted, high = np.r_[rating, 0 * rating], 1.03
    problem = fes.NLP(
        lambda y, u: ((u - wanted) ** 2).sum(),
        fes.Box(np.r_[0 * rating, -rating / 2], np.r_[rating, rating / 2]),
        fes.Box(upper=high),
    )
    S = np.asarray(plant.sensitivity(0.0))
    loop = fes.ClosedLoop(plant, fes.PrimalDual(problem, S, 0.2, 2.0), 60.0, w, u0=wanted)
    run = fes.simulate(loop, 1440)
    u, dual, rows = wanted, np.zeros(len(net.bus)), []
    values = np.stack(
        [np.interp(minutes, 15 * np.arange(97), own) for own in np.c_[load_p, load_q, sun].T], 1
    )
    for k, row in enumerate(values):
        net.load["p_mw"], net.load["q_mvar"], available = np.split(row, [len(net.load), -count])
        net.sgen["p_mw"], net.sgen["q_mvar"] = np.minimum(u[:count], available), u[count:]
        recycle = {"recycle": {"bus_pq": True, "trafo": False, "gen": False}} if k else {}
        pp.runpp(net, tolerance_mva=1e-10, numba=False, **recycle)
        rows.append(y := net.res_bus.vm_pu.to_numpy(copy=True))
        if k:
            dual = np.maximum(dual + 2.0 * (y - high), 0)
            u = np.clip(u - 0.2 * (2 * (u - wanted) + S.T @ dual), *problem.inputs.entry_bounds())
    assert run.status == fes.Status.OK and run.state.dual.max() > 0.01
    np.testing.assert_allclose(run.y, rows, atol=1e-8, rtol=0)


@pytest.mark.slow
def test_the_56_bus_feeder_and_its_optimum():
    file = outside_data("grids/feeder56.json")
    grid, expected = fes.io.read_grid(file), solved(pp.from_json(str(file))).res_bus
    check(grid.power_flow(), expected.vm_pu, expected.va_degree)
    plant = grid.plant()
    problem = fes.NLP(lambda y, u: 0.1 * u @ u + 0.1 * (u[0] + u[1]), *grid.limits(plant))
    loop = fes.ClosedLoop(plant, fes.JosephyNewton(problem, fes.ModelSensitivity(plant)), 1.0)
    np.testing.assert_allclose(fes.equilibrium(loop).u, [6.637613, 3.949086, 2, 0.5], atol=1e-6)
