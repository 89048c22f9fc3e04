"""Outputs that depend on the input directly, measured just before it is updated."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.signal
from oracles import held, regulated, stable_matrices

import fesjax as fes


def lead(x, u, w):
    return 2 * u - x


def numpy_radius(A, B, C, D, K, tau):
    Phi, Gamma = held(A, B, tau)
    matrix = np.block([[Phi, Gamma], [-K @ C @ Phi, np.eye(len(K)) - K @ (C @ Gamma + D)]])
    return np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(
    "build",
    [
        lambda: fes.as_plant(control.tf([2, 1], [1, 1])),
        lambda: fes.as_plant(scipy.signal.lti([2, 1], [1, 1])),
        lambda: fes.LinearPlant([[-1]], [[1]], [[-1]], D=2),
        lambda: fes.Plant(lambda x, u, w: u - x, lead, nx=1, nu=1, feedthrough=True),
    ],
)
def test_reference_radii(build):
    points = {("tau", "controller.gamma"): ([0.5, 1, 1, 3], [0.5, 0.5, 1.5, 1.5])}
    grid = fes.sweep(regulated(build()), points, metrics="spectral_radius")
    expected = [0.80326533, 0.68393972, 1.26538865, 0.67287635]
    np.testing.assert_allclose(grid.spectral_radius, expected, atol=1e-8)


@pytest.mark.slow
def test_rows_hold_what_the_controller_saw():
    plant = fes.LinearPlant([[-1]], [[1]], [[-1]], D=2)
    loop = regulated(plant, gamma=0.5, tau=1.0, u0=0.25, x0=0.1)
    run = fes.simulate(loop, 12, substeps=4)
    x, u, rows = 0.1, 0.25, [(0.4, 0.25)]
    for _ in range(12):
        x = u + (x - u) * np.exp(-1)
        rows.append((2 * u - x, u := u - 0.5 * (2 * u - x - 1)))
    np.testing.assert_allclose(np.c_[run.y, run.u], rows, atol=1e-14)
    # XLA may compute the same row twice, once with a fused multiply-add.
    np.testing.assert_array_max_ulp(np.asarray(run.between.y[::4]), np.asarray(run.y), 1)
    np.testing.assert_allclose(run.between.y[1::4], 2 * run.u[:-1] - run.between.x[1::4])
    error = np.sqrt(np.mean((np.array(rows)[1:, 0] - 1) ** 2))
    assert fes.measure(loop, "tracking_error", 12) == pytest.approx(error)
    best = fes.tune(loop, {"controller.gamma": (0.05, 1.5)}, progress=False)
    radii = [numpy_radius(*[[[v]] for v in (-1, 1, -1, 2)], np.eye(1) * g, 1.0) for g in GAINS]
    assert best.loss == pytest.approx(min(radii), abs=1e-3)


GAINS = np.linspace(0.05, 1.5, 1500)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["mat", "control"])
def test_a_model_with_d_gives_numpys_map(source, tmp_path):
    rng = np.random.default_rng(1)
    (A, B, C), D = stable_matrices(rng, 4, 2, 2), rng.normal(size=(2, 2))
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "B": B, "C": C, "D": D})
    read = fes.io.read_plant(tmp_path / "plant.mat")
    plant = read if source == "mat" else fes.as_plant(control.ss(A, B, C, D))
    taus, gammas = np.geomspace(0.1, 10, 5), np.linspace(0.1, 2, 4)
    axes = {"tau": taus, "controller.gamma": gammas}
    grid = fes.sweep(fes.scenarios.regulation(plant), axes, metrics="spectral_radius")
    inverse = np.linalg.inv(D - C @ np.linalg.solve(A, B))
    expected = [[numpy_radius(A, B, C, D, g * inverse, tau) for g in gammas] for tau in taus]
    np.testing.assert_allclose(grid.spectral_radius, expected, rtol=1e-9)


def test_a_static_gain_is_a_plant_without_states(tmp_path):
    scipy.io.savemat(tmp_path / "gain.mat", {"A": [], "B": [], "C": [], "D": 4.0})
    systems = control.tf(4, 1), control.ss([], [], [], 4), scipy.signal.lti([4], [1])
    for plant in (*map(fes.as_plant, systems), fes.io.read_plant(tmp_path / "gain.mat")):
        loop = regulated(plant, [[1]], gamma=0.1)
        assert plant.nx == 0 and fes.spectral_radius(loop) == pytest.approx(0.6)
    np.testing.assert_allclose(fes.simulate(loop, 3).u[:, 0], 0.25 * (1 - 0.6 ** np.arange(4)))


def test_an_inner_feedback_reaches_the_output_too():
    # x' = x + u, y = x + 2 u and u = v - 3 x, so that at rest x = v / 2 and y = -v / 2.
    plant = fes.LinearPlant([[1]], [[1]], [[1]], D=2)
    for feedback in ([[3]], lambda x, v: v - 3 * x):
        assert fes.prestabilise(plant, feedback).sensitivity(0.0) == pytest.approx(-0.5)


def test_an_own_class_has_feedthrough_if_it_defines_readout():
    class Lead(fes.AbstractPlant):
        names = fes.protocols.Names.of(nx=1, nu=1, ny=1)

        def dynamics(self, x, u, w):
            return u - x

    with pytest.raises(TypeError, match="must define output"):
        Lead()
    own = type("Own", (Lead,), {"readout": lambda self, x, u, w: lead(x, u, w)})()
    assert fes.spectral_radius(regulated(own, tau=1.0)) == pytest.approx(0.68393972)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.LinearPlant([[-1]], [[1]], [[1]], D=[[1, 2]]), r"D must have shape"),
        (lambda: fes.LinearPlant([[-1]], [[1]], [[1]], D=np.nan), "D must be finite"),
        (lambda: regulated(fes.LinearPlant([[-1]], [[1]], [[1]], D=-1)), "DC gain.*zero"),
        (lambda: fes.Plant(lambda x, u, w: u - x, lead, nx=1, nu=1), "pass feedthrough=True"),
        (lambda: fes.LinearPlant(-1, 1, 1, D=1).output(jnp.ones(1), jnp.ones(0)), "Call readout"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
