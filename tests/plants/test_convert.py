import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from oracles import regulated, stable_matrices

import fesjax as fes


def test_a_python_control_model_runs_as_that_librarys_own_sampled_loop():
    A, B, C = stable_matrices(np.random.default_rng(0), 4, 3, 2)
    system = control.ss(A, B, C, 0, inputs=["valve", "load", "fan"], outputs=["level", "heat"])
    plant, tau = fes.as_plant(system, disturbances="load"), 0.7
    assert (plant.names.u, plant.names.w, plant.names.y) == (
        ("valve", "fan"),
        ("load",),
        ("level", "heat"),
    )
    K = 0.05 * control.dcgain(system)[:, [0, 2]].T
    # u[k] = u[k-1] - K (y[k] - r), with u[k-1] as the state.
    integrator = control.ss(
        np.eye(2), np.c_[-K, K], np.eye(2), np.c_[-K, K], tau,
        inputs=["level", "heat", "r0", "r1"], outputs=["valve", "fan"],
    )  # fmt: skip
    closed = control.interconnect(
        [control.c2d(system, tau), integrator],
        inputs=["load", "r0", "r1"],
        outputs=["level", "heat"],
    )
    inputs = np.r_[np.full((1, 31), 0.3), np.ones((2, 31))]
    expected = control.forced_response(closed, tau * np.arange(31), inputs).outputs
    loop = regulated(plant, None, 0.05, tau, np.inf, disturbance=0.3, u0=K @ np.ones(2))
    np.testing.assert_allclose(fes.simulate(loop, 30).y, expected.T, atol=1e-11)


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (control.tf([1, 3], [1, 2, 5]), [[(3 + 1j) / (4 + 2j)]]),
        (scipy.signal.TransferFunction([1, 3], [1, 2, 5]), [[(3 + 1j) / (4 + 2j)]]),
        (scipy.signal.ZerosPolesGain([], [-2], 4), [[4 / (2 + 1j)]]),
        (
            control.tf([[[1], [0]], [[2], [1]]], [[[1, 1], [1]], [[1, 3], [1, 1, 2]]]),
            [[1 / (1 + 1j), 0], [2 / (3 + 1j), 1 / (1 + 1j)]],
        ),
    ],
)
def test_transfer_functions_keep_their_frequency_response(system, expected):
    plant = fes.as_plant(system)
    response = plant.C @ np.linalg.solve(1j * np.eye(plant.nx) - plant.A, plant.B)
    np.testing.assert_allclose(response, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1], [1, -0.5], 0.1), "discrete-time"),
        (scipy.signal.dlti([1], [1, -0.5]), "discrete-time"),
    ],
)
def test_refusals(system, message):
    with pytest.raises(ValueError, match=message):
        fes.as_plant(system)


def test_an_inner_feedback_makes_an_unstable_plant_usable():
    upright = fes.LinearPlant([[0, 1], [1, 0]], [0, 1], [1, 0])
    with pytest.raises(ValueError, match="unstable.*prestabilise"):
        regulated(upright)
    assert fes.prestabilise(upright, [5, 2]).sensitivity(0)[0, 0] == pytest.approx(1 / 4)
    pendulum = fes.Plant(
        lambda x, u, w: [x[1], jnp.sin(x[0]) + u[0]], lambda x, w: x[0], nx=2, nu=1
    )
    inner = fes.prestabilise(pendulum, lambda x, v: v - 5 * x[0] - 2 * x[1])
    assert fes.simulate(regulated(inner, [[1]], 2.0, 5.0), 60).u[-1, 0] == pytest.approx(
        5 - np.sin(1)
    )
