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
        (control.tf([1], [1, -0.5], True), "leaves the sample time open"),
        (scipy.signal.dlti([1], [1, -0.5]), "leaves the sample time open"),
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


def response(plant, s):
    direct = 0 if plant.D is None else plant.D
    return plant.C @ np.linalg.solve(s * np.eye(plant.nx) - plant.A, plant.B) + direct


@pytest.mark.parametrize("seed", range(12))
def test_random_models_mean_what_their_libraries_mean(seed):
    rng, s = np.random.default_rng(seed), 0.3 + 0.8j
    order, outputs = rng.integers(1, 5), rng.integers(1, 4)
    poles, gains = -rng.uniform(0.2, 3, order), rng.normal(size=outputs)
    zeros = rng.normal(size=(outputs, rng.integers(1, order + 1)))
    expected = (gains * (s - zeros).prod(axis=1) / (s - poles).prod())[:, None]
    numerators, denominator = scipy.signal.zpk2tf(zeros, poles, gains)
    rows = [[row] for row in numerators]
    for system in (
        scipy.signal.ZerosPolesGain(zeros, poles, gains),
        scipy.signal.TransferFunction(numerators, denominator),
        scipy.signal.TransferFunction(numerators, denominator).to_ss(),
        control.tf(rows, [[denominator]] * outputs),
    ):
        np.testing.assert_allclose(response(fes.as_plant(system), s), expected, rtol=1e-10)


def test_a_cancelled_integrator_is_left_out_and_any_other_is_named():
    s = control.tf("s")
    level = 3 / (s * (s + 4))
    closed = level / (1 + level)  # 3 / (s² + 4 s + 3), times s (s + 4) over itself
    for system in closed, scipy.signal.ZerosPolesGain([0, 0], [0, 0, -1, -3], 3):
        assert fes.as_plant(system).sensitivity(0.0) == pytest.approx(1.0)
    exchange = 0.1 * np.array([[-3, 7, 0], [3, -8, 6], [0, 1, -6]])
    for plant in (
        fes.as_plant(control.tf([1, -1], [1, 1, -2])),
        fes.LinearPlant(exchange, [1, -1, 0], [1, 0, 0]),
    ):
        with pytest.raises(ValueError, match="If that pole cancels.*minreal"):
            regulated(plant, [[1]])


def test_a_pole_without_its_conjugate_is_refused():
    with pytest.raises(ValueError, match="needs its conjugate"):
        fes.as_plant(scipy.signal.ZerosPolesGain([], [-1 + 2j], 1))


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("seed", range(6))
def test_zeros_and_poles_keep_their_places(seed, dt):
    def roots(real, pairs):
        upper = 10 ** rng.uniform(-4, -2, pairs) * np.exp(1j * rng.uniform(1.7, 3, pairs))
        slow = np.r_[-(10 ** rng.uniform(-4, -2, real)), upper, upper.conj()]
        return rng.permutation(np.exp(dt * slow) if dt else slow)

    rng = np.random.default_rng(seed)
    zeros, poles = roots(seed % 3, seed // 2 * 2), roots(6, 2)
    system = scipy.signal.ZerosPolesGain(zeros, poles, 3.0, **{"dt": dt} if dt else {})
    plant = fes.as_plant(system)
    for s in np.array([0, 1e-4j, 1e-2j]) + bool(dt):
        expected = 3 * np.prod(s - zeros) / np.prod(s - poles)
        np.testing.assert_allclose(response(plant, s), expected, rtol=1e-9)


def test_a_gain_that_rounding_hides_is_refused_or_nan():
    z, lag = control.tf([1, 0], [1], 0.5), control.c2d(control.tf(2, [10, 1]), 0.5)
    opened = lag * (0.5 + 0.05 * z / (z - 1))
    closed = opened / (1 + opened)
    assert fes.as_plant(opened).nx == 2  # an integrator, for prestabilise
    for system, message in (
        (closed, "cancel"),
        (scipy.signal.dlti(closed.zeros(), closed.poles(), 0.1, dt=0.5), "cancel"),
        (control.tf([1, 2e-17], [1, 1, 1e-17]), "cancel"),
        (scipy.signal.lti([-1e-4, -1e-4], [-1e3, -2e3, -3e3], 6e17), "slower than its poles"),
        (control.zpk([], np.exp(-0.5 / np.arange(100, 700, 100)), 1.0, dt=0.5), "state space"),
    ):
        with pytest.raises(ValueError, match=message):
            fes.as_plant(system)
    assert np.isnan(fes.as_plant(control.ss(closed)).sensitivity(0.0))
