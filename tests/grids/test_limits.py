"""A grid's ratings, curves and limits, against pandapower's own results, and what is not read."""

import logging
import warnings

import jax
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import scipy.optimize
from oracles import central_difference
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import fesjax as fes

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
logging.getLogger("pandapower").setLevel(logging.ERROR)


def outputs(net, kinds):
    grid = fes.grids.from_pandapower(net)
    plant = grid.plant(outputs=kinds)
    y = np.asarray(plant.steady_output(grid.set_points(plant)))
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return dict(zip(plant.names.y, y, strict=True))


def substation():
    net = pp.create_empty_network()
    high, middle, low, far, behind, street = (
        pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20, 0.4)
    )
    pp.create_ext_grid(net, high, 1.05)
    numbers = 110, 20, 10, 40, 25, 15, 10.0, 11.0, 12.0, 0.3, 0.31, 0.32, 45, 0.6
    pp.create_transformer3w_from_parameters(net, high, middle, low, *numbers)
    pp.create_line_from_parameters(net, middle, far, 6.0, 0.2, 0.35, 250.0, 0.3, index=7)
    pp.create_transformer_from_parameters(
        net, behind, street, 0.4, 20, 0.41, 1.3, 4, 1, 0.3, df=0.9
    )
    pp.create_switch(net, far, behind, "b", z_ohm=0.05, in_ka=0.02)
    pp.create_switch(net, middle, 7, "l", in_ka=0.1)
    pp.create_switch(net, street, 0, "t", in_ka=0.4)
    pp.create_switch(net, behind, 0, "t", in_ka=0.03)
    pp.create_switch(net, low, 0, "t3", in_ka=0.5)
    pp.create_load(net, low, 3.0, 1.0)
    pp.create_shunt(net, middle, -0.8, 0.02)
    pp.create_sgens(net, [far, street], [3.0, 0.3])
    return net


@pytest.mark.parametrize(("rated_by", "iron_at"), [("current", "hv"), ("power", "star")])
def test_loadings_and_losses_are_pandapowers(rated_by, iron_at):
    pp.set_user_pf_options(net := substation(), trafo_loading=rated_by, trafo3w_losses=iron_at)
    y = outputs(net, ["loading", "losses"])
    for table in ("line", "trafo", "trafo3w", "switch"):
        for index, loading in net[f"res_{table}"].loading_percent.dropna().items():
            ours = max(v for name, v in y.items() if name.startswith(f"loading {table} {index} "))
            assert ours == pytest.approx(loading, rel=1e-7), (table, index)
    assert net.res_switch.loading_percent[:4].notna().all()
    assert y["loading switch 4 [%]"] == pytest.approx(200 * net.res_trafo3w.i_lv_ka[0], rel=1e-7)
    losses = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w"))
    losses += net.res_switch.p_from_mw[0] + net.res_switch.p_to_mw[0]
    assert y["losses [MW]"] == pytest.approx(losses, abs=1e-8)


def with_curve(p, low, high, table="sgen"):
    net = pp.create_empty_network()
    a, b = pp.create_bus(net, 20), pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 6.0, 0.25, 0.35, 0.0, 0.3)
    options = {"sn_mva": 2.2, "controllable": True, "min_p_mw": 0.2, "max_p_mw": 2.0}
    options |= {"id_q_capability_characteristic": 0, "reactive_capability_curve": True}
    options["curve_style"] = "straightLineYValues"
    if table == "sgen":
        pp.create_sgen(net, b, 1.5, **options)
    else:
        pp.create_gen(net, b, 1.5, 1.03, min_vm_pu=0.98, max_vm_pu=1.04, **options)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": p, "q_min_mvar": low, "q_max_mvar": high}
    )
    create_q_capability_characteristics_object(net)
    return net


CURVE = [0.0, 1.0, 2.0], [-0.5, -0.5, -0.1], [1.2, 1.0, 0.3]


@pytest.mark.slow
def test_a_curve_cuts_both_sets_also_from_a_file(tmp_path):
    pp.to_json(with_curve(*CURVE), str(tmp_path / "net.json"))
    grid = fes.io.read_grid(tmp_path / "net.json")
    plant = grid.plant()
    for allowed in grid.capability(plant), grid.limits(plant).inputs:
        for p in np.linspace(0.2, 2, 10):
            for side, edge in (-1, CURVE[1]), (1, CURVE[2]):
                q = np.interp(p, CURVE[0], edge)
                assert (
                    allowed.distance([p, q]) < 1e-12 < 0.005 < allowed.distance([p, q + side / 99])
                )
        np.testing.assert_allclose(allowed.project(np.zeros(2)), [0.2, 0], atol=1e-12)
    dented = fes.grids.from_pandapower(with_curve(CURVE[0], CURVE[1], [1.2, 0.4, 0.3]))
    with pytest.raises(ValueError, match="curve of sgen 0 is not convex"):
        dented.limits(dented.plant())


def test_a_generators_own_limits():
    net = with_curve(*CURVE, "gen")
    grid = fes.grids.from_pandapower(net)
    with pytest.warns(UserWarning, match="gen 0 .* reactive power"):
        grid.power_flow()
    pp.runpp(net, numba=False, enforce_q_lims=True)
    assert net.res_gen.q_mvar[0] == pytest.approx(0.65)
    np.testing.assert_allclose(grid.power_flow(reactive_limits=True).vm, net.res_bus.vm_pu, 1e-8)
    inputs, limits = grid.limits(grid.plant(p=(), voltages="gen", reactive_limits=True))
    assert [*inputs.lower, *inputs.upper] == [limits.lower[1], limits.upper[1]] == [0.98, 1.04]


def case(gen=(), branch=(), **tables):
    return {
        "baseMVA": 10,
        "bus": [[n, kind, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9] for n, kind in ((1, 3), (2, 1))],
        "gen": [
            [1, 0, 0, 9, -9, 1, 10, 1, 9, -9, *[0] * len(gen)],
            [2, 1, 0, 1.0, -1.2, 1, 2.5, 1, 3, 0, *gen],
        ],
        "branch": [[1, 2, 0.04, 0.05, 0, 0, 0, 0, 0, 0, 1, *branch]],
    } | tables


@pytest.mark.slow
def test_matpowers_curve_goes_on_beyond_its_points_and_steers_the_loop():
    grid = fes.grids.from_matpower(case(gen=[0, 2, -1.2, 1.2, -0.6, 0.6]))
    allowed = grid.limits(grid.plant()).inputs
    assert [allowed.distance(u) < 1e-12 for u in ([3, 0.3], [3, 0.31], [0, 1.1])] == [1, 0, 0]
    run = fes.simulate(fes.scenarios.voltage_control(grid, high=1.005), 300)
    p, q = run.u[-1]
    assert run.status == 0 and q == pytest.approx(-1.2 + 0.3 * p) and run.y[-1, 1] < 1.00501


@pytest.mark.slow
def test_the_projection_on_any_capability_is_scipys():
    rng = np.random.default_rng(0)

    @jax.jit
    def project(point, bounds, cuts):
        (least_p, least_q), (p, q) = bounds
        options = {"least_p": least_p, "least_q": least_q, "cuts": cuts[None]}
        return fes.grids.Capability([1.0], p, q, **options).project(point)

    for _ in range(200):
        inside, normals = rng.uniform(-0.6, 0.6, 2), rng.normal(size=(3, 2))
        bounds = inside + [[-1], [1]] * rng.choice([0, 0.2, 0.7, np.inf], (2, 2))
        cuts = np.c_[normals, normals @ inside + rng.uniform(0.01, 1, 3)]
        point = rng.normal(size=2) * rng.choice([0.5, 3])
        best = scipy.optimize.minimize(
            lambda x, point=point: (x - point) @ (x - point),
            inside,
            method="SLSQP",
            bounds=bounds.T,
            constraints={"type": "ineq", "fun": lambda x, c=cuts: np.r_[1 - x @ x, c @ [*-x, 1]]},
            tol=1e-13,
        )
        np.testing.assert_allclose(project(point, bounds, cuts), best.x, atol=2e-6)
        slope = central_difference(lambda x, b=bounds, c=cuts: project(x, b, c), point)
        np.testing.assert_allclose(jax.jacrev(project)(point, bounds, cuts), slope, atol=1e-6)


@pytest.mark.slow
def test_a_range_of_q_on_one_side_and_a_least_p():
    net = substation()
    net.sgen = net.sgen.assign(sn_mva=4.0, min_p_mw=0.1, min_q_mvar=0.0, max_q_mvar=1.0)
    grid = fes.grids.from_pandapower(net)
    allowed = grid.capability(grid.plant())
    assert allowed.project(np.array([0, 0.2, 5, -5])).tolist() == [0.1, 0.2, 1, 0]


def test_single_phase_loads_are_named_and_scaled():
    net = substation()
    pp.create_asymmetric_load(net, 5, p_a_mw=0.05, q_b_mvar=0.01, scaling=0.9)
    with pytest.warns(UserWarning, match="asymmetric_load is unbalanced"):
        grid = fes.grids.from_pandapower(net, approximate=True)
    net.load.scaling, net.asymmetric_load.scaling = 2.0, 1.8
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(grid.with_loads(2).power_flow().vm, net.res_bus.vm_pu, 1e-8)


def edited(change, **options):
    change(net := substation())
    return fes.grids.from_pandapower(net, **options)


def limits_of(grid, outputs="vm"):
    return grid.limits(grid.plant(outputs=outputs))


def rated_switch(net):
    pp.create_switch(net, 3, pp.create_bus(net, 20), "b", in_ka=0.1)


UNREAD = {
    "load3p": lambda **k: fes.grids.from_matpower(case(load3p=[[1, 1, 1, 800]]), **k),
    "reserves": lambda **k: fes.grids.from_matpower(case(reserves={"req": 1}), **k),
    "ANGMIN": lambda **k: limits_of(fes.grids.from_matpower(case(branch=[-30, 30]), **k)),
    "heat_pump": lambda **k: edited(
        lambda net: net.update(heat_pump=pd.DataFrame({"bus": [1]})), **k
    ),
    "line.max_p_mw": lambda **k: edited(lambda net: net.line.insert(0, "max_p_mw", 1.0), **k),
    "sgen.droop": lambda **k: edited(lambda net: net.sgen.insert(0, "droop", 0.04), **k),
    "novelty": lambda **k: edited(lambda net: pp.set_user_pf_options(net, novelty=True), **k),
    "in_ka of switch 5": lambda **k: limits_of(edited(rated_switch, **k), "loading"),
    "from that of gen 0": lambda **k: edited(lambda net: pp.create_gen(net, 0, 1, 1.05), **k).plant(
        outputs="slack"
    ),
}


@pytest.mark.parametrize("name", UNREAD)
def test_what_is_not_modelled_is_refused_until_it_is_accepted(name):
    with pytest.raises(ValueError, match=f"{name}.*approximate=True"):
        UNREAD[name]()
    with pytest.warns(UserWarning, match=name):
        UNREAD[name](approximate=True)


@pytest.mark.filterwarnings("error")
def test_a_rating_that_is_not_asked_for_is_no_obstacle():
    assert limits_of(edited(rated_switch)).outputs.size == 7


@pytest.mark.slow
def test_sound_grids_are_read_without_a_word():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for net in pn.example_multivoltage(), pn.mv_oberrhein(), pn.case14(), substation():
            net.bus["owner"] = "the town"
            assert len(fes.grids.from_pandapower(net).buses) == len(net.bus)
        limits_of(fes.grids.from_matpower(case([0] * 11, [-360, 360], gencost=[[2, 0, 0, 1, 3]])))


@pytest.mark.parametrize("name", ["a.raw", "a.dss", "a.txt"])
def test_other_formats_are_told_apart_from_matlab(name, tmp_path):
    (tmp_path / name).write_text("0, 100.0, 33 / two buses")
    with pytest.raises(ValueError, match="reads MATPOWER cases"):
        fes.io.read_grid(tmp_path / name)
