"""Nonlinear models of other libraries, and parameters that are trees or sparse matrices."""

from typing import NamedTuple

import control
import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from oracles import regulated

import fesjax as fes
from fesjax.cli._csv import run_rows


def lags(t, state, args):
    u, p = args
    return {"pair": u[0] - p["rates"] * state["pair"], "last": {"z": -state["last"]["z"]}}


def two_lags(field=lags, **options):
    given = {
        "state": {"pair": jnp.zeros(2), "last": {"z": 0.0}},
        "args": fes.Parametric(lambda u, w, p: (u, p), p={"rates": [1, 2], "kind": "lag"}),
        "output": lambda state, w: state["pair"][0],
        "nu": 1,
    }
    return fes.as_plant(diffrax.ODETerm(field), **given | options)


START = {"pair": [1.0, 2.0], "last": {"z": 3.0}}


@pytest.fixture(scope="module")
def loop():
    return regulated(two_lags(), [[1.0]], 0.5, 1.0, x0=START)


def test_a_run_gives_its_states_back_as_the_terms_tree(loop):
    run = fes.simulate(loop, 3, substeps=2)
    np.testing.assert_allclose(run.x["pair"][1], [1, 2] * np.exp([-1, -2]), rtol=1e-7)
    np.testing.assert_allclose(run.between.x["last"]["z"], 3 * np.exp(-run.between.t), rtol=1e-6)
    assert run.names.x == ("last.z", "pair[0]", "pair[1]")
    np.testing.assert_array_equal(run.to_xarray().x.sel(state="pair[1]"), run.x["pair"][:, 1])
    np.testing.assert_array_equal(dict(next(run_rows(run)))["last.z"], run.x["last"]["z"])


def test_starts_are_trees_vectors_or_paths(loop):
    for change, expected in (
        ({"x0": {"pair": 5, "last": {"z": 4}}}, [4, 5, 5]),
        ({"x0": [7, 8, 9]}, [7, 8, 9]),
        ({"x0.pair": [5, 6]}, [3, 5, 6]),
        ({"x0.pair[-1]": 7, "x0.last.z": 0}, [0, 1, 7]),
    ):
        assert loop.replace(change).x0.tolist() == expected
    for change, message in (
        ({"x0": {"pair": [1, 2]}}, "tree like the state"),
        ({"x0": START | {"pair": [1, 2, 3]}}, r"x0.pair must have shape \(2,\)"),
        ({"x0.pairs": 1}, "Did you mean 'x0.pair'"),
        ({"x0.pair[2]": 1}, "out of range"),
    ):
        with pytest.raises(ValueError, match=message):
            loop.replace(change)
    plant = two_lags(guess=START, scale={"pair": 2, "last": {"z": 1}})
    assert (plant.guess.tolist(), plant.scale.tolist()) == ([3, 1, 2], [1, 2, 2])
    assert regulated(fes.as_plant(plant, delays=0.5), [[1.0]], x0=START).x0.tolist() == [3, 1, 2]


@pytest.mark.parametrize(
    ("state", "names", "path"),
    [
        (0.0, ("x",), "x0"),
        (np.zeros(2), ("x0", "x1"), "x0[1]"),
        (np.zeros((2, 1)), ("x[0, 0]", "x[1, 0]"), "x0[1, 0]"),
        ((np.zeros(2), 0.0), ("x[0][0]", "x[0][1]", "x[1]"), "x0[1]"),
    ],
)
def test_states_without_keys(state, names, path):
    plant = two_lags(
        lambda t, x, args: jax.tree.map(jnp.negative, x), state=state, output=lambda x, w: 1.0
    )
    assert plant.names.x == names
    start = regulated(plant, [[1.0]], x0=state).replace({path: 1.0}).x0
    np.testing.assert_array_equal(start, np.eye(len(names))[-1])


@pytest.mark.slow
def test_a_term_is_swept_proven_and_checked(loop):
    rates, starts = np.array([0.5, 3.0]), np.array([1.0, 4.0])
    axes = {"plant.f.args.p.rates[1]": rates, "x0.pair[1]": starts}
    grid = fes.sweep(loop, axes, 1, {"end": fes.metrics.Final(lambda s: s.x["pair"][1])})
    np.testing.assert_allclose(grid.end, np.exp(-rates)[:, None] * starts, rtol=1e-7)
    assert fes.cross_check(loop).passed
    region = fes.region_of_attraction(loop, {"x0.pair[0]": [-1.0, 3.0]}, steps=100)
    assert region.returns.values.tolist() == [1, 1] and "proven" in region["x0.pair[0]"].attrs


def test_angles_are_named_by_their_paths():
    def field(t, x, args):
        return {"pair": args[0] - jnp.sin(x["pair"]), "last": {"z": -x["last"]["z"]}}

    def periods(periodic):
        return two_lags(field, output=lambda x, w: x["last"]["z"], periodic=periodic)._periods

    turn = 2 * np.pi
    assert periods({"pair": turn}) == periods({1: turn, "pair[1]": turn}) == ((1, turn), (2, turn))
    with pytest.raises(ValueError, match="Did you mean 'pair'"):
        periods({"pairs": turn})


def test_what_is_no_autonomous_ode_is_refused():
    with pytest.raises(ValueError, match="reads t.*disturbance="):
        two_lags(lambda t, x, args: lags(t, x, (jnp.where(t > 1e9, 0.0, args[0]), args[1])))
    assert two_lags(jax.jit(lags)).nx == 3  # which is handed t, and does not read it
    with pytest.raises(TypeError, match="must be a diffrax.ODETerm, but is a MultiTerm"):
        fes.as_plant(diffrax.MultiTerm(diffrax.ODETerm(lags)), nu=1)
    with pytest.raises(TypeError, match="needs state, args, output"):
        fes.as_plant(diffrax.ODETerm(lags), nu=1)


@pytest.mark.parametrize("dt", [0, 0.5])
def test_a_nonlinear_system_means_what_python_control_means(dt):
    system = control.nlsys(
        lambda t, x, u, p: [p["k"] * x[0] ** 3 + np.sqrt(p["area"]) * u[0] - u[1]],
        lambda t, x, u, p: p["k"] * x + (u[1] if dt else 0),
        states=["level"], inputs=["rain", "pump"], outputs=["gauge"], dt=dt,
        params={"k": -2.0, "area": 4.0},
    )  # fmt: skip
    plant = fes.as_plant(system, disturbances="rain")
    assert plant.names[:4] == (("level",), ("pump",), ("gauge",), ("rain",))
    assert plant.has_feedthrough == bool(dt) and plant.sample_time() == (dt or None)
    plant = regulated(plant, [[1.0]], tau=1.0).replace({"plant.f.params.k": -3.0}).plant
    x, u, w = np.array([[0.7], [0.2], [0.4]])
    theirs = 0, x, np.r_[w, u], {"k": -3.0}
    ours = (plant.successor if dt else plant.dynamics)(x, u, w)
    np.testing.assert_allclose(ours, system.dynamics(*theirs), rtol=1e-14)
    np.testing.assert_allclose(plant.readout(x, u, w), system.output(*theirs), rtol=1e-14)


def test_a_nonlinear_system_in_numpy_or_of_time_is_refused():
    for update, error, message in (
        (lambda t, x, u, p: np.array([u[0] - x[0]]), TypeError, "jax.numpy in place of NumPy"),
        (lambda t, x, u, p: u - t * x, ValueError, "reads t"),
    ):
        with pytest.raises(error, match=message):
            fes.as_plant(control.nlsys(update, None, states=1, inputs=1))


class Gains(NamedTuple):
    near: float
    far: list


class Spring(eqx.Module):
    stiffness: jax.Array


def test_parameters_may_be_any_tree():
    def f(x, u, w, p, gains, pair):
        rate = p["spring"].stiffness + gains.near + gains.far.sum() + pair[0] + pair[1][2]
        return p["shape"](u) - rate * x[p["order"]] if p["kind"] == "lag" else x

    p = {"spring": Spring(jnp.array(1.0)), "order": np.array([0]), "kind": "lag", "shape": jnp.abs}
    f = fes.Parametric(f, p=p, gains=Gains(2, [1, 2]), pair=(1.0, {2: 1.0}))
    loop = regulated(fes.Plant(f, lambda x, w: x, nx=1, nu=1), [[1.0]])
    rate = jax.jit(lambda loop: loop.plant.dynamics(-jnp.ones(1), jnp.zeros(1), jnp.zeros(0))[0])
    assert rate(loop) == 8
    for path in "p.spring.stiffness", "p['spring'].stiffness", "gains.far[0]", "pair[1][2]":
        assert rate(loop.replace({f"plant.f.{path}": 11.0})) == 18
    with pytest.raises(ValueError, match="p.mass must be a number"):
        fes.Parametric(lambda x, p: x, p={"mass": np.nan})


CHAIN = scipy.sparse.csr_matrix(np.eye(4, k=-1) - np.diag([1.0, 2, 3, 4]))


def test_sparse_matrices_are_values_and_constants():
    x, dense = np.arange(4.0), CHAIN.toarray()
    for matrix in CHAIN, sparse.BCSR.from_scipy_sparse(CHAIN):
        f = fes.Parametric(lambda x, L: L @ x, L=matrix)
        np.testing.assert_array_equal(jax.jit(lambda f: f(x))(f), dense @ x)
        np.testing.assert_array_equal(fes.LinearPlant(matrix, x, x).A, dense)
    with pytest.raises(TypeError, match=r"sparse matrix of SciPy's in by Parametric"):
        fes.Plant(lambda x, u, w: CHAIN @ x + u, lambda x, w: x, nx=4, nu=1)


@pytest.mark.slow
@pytest.mark.release
def test_a_sparse_model_is_simulated_and_swept():
    inlet, constant = np.eye(4)[0], sparse.BCOO.from_scipy_sparse(CHAIN)
    f = fes.Parametric(lambda x, u, w, L: (L @ x + constant @ x) / 2 + inlet * u, L=CHAIN)
    ours = regulated(fes.Plant(f, lambda x, w: x[1], nx=4, nu=1), [[0.5]])
    exact = regulated(fes.LinearPlant(CHAIN, inlet, np.eye(4)[1]), [[0.5]])
    y = np.asarray(fes.simulate(exact, 4).y)
    np.testing.assert_allclose(fes.simulate(ours, 4).y, y, atol=1e-7)
    np.testing.assert_allclose(fes.equilibrium(ours).u, [2.0], rtol=1e-8)
    last = {"y": fes.metrics.Final(lambda s: s.y[0])}
    grid = fes.sweep(ours, {"plant.f.L.data[0]": [-1.0, -3.0]}, 4, last)
    assert grid.y[0] == pytest.approx(y[-1, 0], abs=1e-7) and grid.y[1] < 0.9 * grid.y[0]
