"""A dead time for each entry of a transfer matrix."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from oracles import central_difference, delayed_loop, lag, regulated, spring_plant, stable_matrices

import fesjax as fes
from fesjax.scenarios import regulation

GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DELAYS, SOURCES = np.array([[1.0, 3], [7, 3]]), [0, 1, 0, 1]


def wood_berry():
    denominators = [[[own, 1] for own in row] for row in LAGS]
    return fes.as_plant(control.tf(GAINS[..., None].tolist(), denominators), delays=DELAYS)


def entries(x, v, w):
    return (GAINS.ravel() * v - x) / LAGS.ravel()


def outputs(x, v, w):
    return x[:4].reshape(2, 2).sum(axis=1)


def decoupled(u, y):
    return u - 0.2 * np.linalg.solve(GAINS, y - 1)


@pytest.mark.slow
def test_reference_radii():
    loop, taus = regulation(wood_berry(), gamma=0.2), [1, 2, 5, 20]
    grid = fes.sweep(loop, {"tau": taus}, metrics="spectral_radius", progress=False)
    expected = [0.99113781, 0.96447792, 0.87772386, 0.78144829]
    np.testing.assert_allclose(grid.spectral_radius, expected, atol=1e-8)
    assert loop.plant.nx == 4 and fes.spectral_radius(loop) == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(fes.equilibrium(loop).u, np.linalg.solve(GAINS, [1, 1]))


def test_the_loops_own_delay_adds_to_each_entry():
    loop = regulation(wood_berry(), gamma=0.2, tau=2.2).replace({"delay": [0.5, 1.4]})
    delays = (DELAYS + [0.5, 1.4]).ravel()
    y, u = delayed_loop(entries, outputs, decoupled, [0] * 4, [0, 0], 2.2, 20, delays, SOURCES)
    run = fes.simulate(loop, 20)
    np.testing.assert_allclose(np.c_[run.y, run.u], np.c_[y, u], atol=1e-9)


@pytest.mark.slow
def test_an_entry_as_an_axis_and_in_a_gradient():
    loop = regulation(wood_berry(), gamma=0.2, tau=2.0)

    def radius(delay):
        return fes.spectral_radius(loop.replace({"plant.delays[1, 0]": delay}))

    grid = fes.sweep(loop, {"plant.delays[1, 0]": [0.0, 41.0]}, metrics="spectral_radius")
    np.testing.assert_allclose(grid.spectral_radius, [radius(0.0), radius(41.0)], rtol=1e-9)
    short = fes.ClosedLoop(loop.plant, loop.controller, 2.0, max_delay_periods=5)
    slope = jax.grad(lambda d: fes.spectral_radius(short.replace({"plant.delays[1, 0]": d})))(7.0)
    assert slope == pytest.approx(central_difference(radius, 7.0, 1e-3), rel=1e-5)


@pytest.mark.parametrize(
    "stored",
    [
        {"IODelay": [[0.5, 1.2], [0.9, 1.6]]},
        {"InputDelay": [[0.5], [1.2]], "OutputDelay": [0, 0.4]},
        {"inputdelay": 0.5, "ioDelay": [[0, 0.7], [0.4, 1.1]]},
    ],
)
def test_a_state_space_model_from_a_mat_file(stored, tmp_path):
    rng = np.random.default_rng(3)
    (A, B, C), D = stable_matrices(rng, 3, 2, 2), rng.normal(size=(2, 2))
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "B": B, "C": C, "D": D} | stored)
    loop = regulation(fes.io.read_plant(tmp_path / "plant.mat"), gamma=0.2)
    inverse = np.linalg.inv(D - C @ np.linalg.solve(A, B))
    y, _ = delayed_loop(
        lambda x, v, w: (x.reshape(2, 3) @ A.T + v.reshape(2, 2) @ B.T).ravel(),
        lambda x, v, w: (C * x.reshape(2, 3)).sum(axis=1) + (D * v.reshape(2, 2)).sum(axis=1),
        lambda u, y: u - 0.2 * inverse @ (y - 1),
        [0] * 6, [0, 0], 1.0, 12, np.array([0.5, 1.2, 0.9, 1.6]), SOURCES,
    )  # fmt: skip
    np.testing.assert_allclose(fes.simulate(loop, 12).y, y, atol=1e-9)


@pytest.mark.slow
def test_valves_actuators_and_sensors_around_the_dead_times():
    def valves(u, w):
        return u + 0.5 * u**2

    plant = fes.series(
        fes.StaticPlant(valves, nu=2), fes.series(lag(2, 0.5), wood_berry(), lag(2, 2.0))
    )
    problem = fes.NLP(lambda y, u: 0.5 * (jnp.linalg.solve(GAINS, y - 1) ** 2).sum())
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, GAINS, 0.2), 2.2)

    def rates(x, v, w):
        actuators, sensors = x[4:8], x[8:]
        later = entries(x[:4], actuators, w), 0.5 * (valves(v, w) - actuators)
        return np.r_[*later, 2 * (outputs(x, v, w) - sensors)]

    y, _ = delayed_loop(
        rates, lambda x, v, w: x[8:], decoupled, [0] * 10, [0, 0], 2.2, 15, DELAYS.ravel(), SOURCES
    )
    np.testing.assert_allclose(fes.simulate(loop, 15).y, y, atol=1e-9)
    # Near rest, errors shrink at the spectral radius.
    errors = np.abs(fes.simulate(loop, 800).y - 1).max(axis=1)
    rate = (errors[700:].max() / errors[300:400].max()) ** (1 / 400)
    assert fes.spectral_radius(loop) == pytest.approx(rate, abs=1e-3)


@pytest.mark.slow
def test_a_nonlinear_plant_may_have_its_own_too():
    own = regulated(fes.as_plant(spring_plant(), delays=1.5), gamma=0.3)
    in_the_loop = regulated(spring_plant(), gamma=0.3, delay=1.5)
    grids = [
        fes.sweep(loop, {"tau": [1.0, 4.0]}, 20, progress=False) for loop in (own, in_the_loop)
    ]
    for name in ("spectral_radius", "tracking_error"):
        np.testing.assert_allclose(grids[0][name], grids[1][name], rtol=1e-9)


HIDDEN = fes.LinearPlant(np.diag([-1, 1]), [[1], [1]], [[1, 0]])
DISTURBED = control.ss(-1, [[1, 1]], 1, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.as_plant(lag(2), delays=np.ones((3, 2))), r"\(ny, nu\) = \(2, 2\)"),
        (lambda: fes.as_plant(lag(), delays=-1), "not negative"),
        (lambda: fes.as_plant(DISTURBED, 1, delays=[[1, 2]]), "disturbance cannot have"),
        (lambda: regulated(fes.as_plant(HIDDEN, delays=[[1]]), [[1]]), "unstable"),
        (lambda: regulated(fes.as_plant(control.tf([1, 0], [1, 1]), delays=1)), "DC gain"),
        (lambda: fes.prestabilise(wood_berry(), np.ones((2, 4))), "through a dead time"),
        (lambda: fes.series(spring_plant(), fes.as_plant(lag(), delays=1)), "linear or a static"),
        (lambda: wood_berry().term, "not an ODE"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
