"""The same answers in any units."""

import control
import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
import scaled
import scipy.integrate
import scipy.signal
from oracles import integral_radius, lag, regulated

import fesjax as fes
from fesjax import Status
from fesjax.integrators import Adaptive, FixedStep

QUICK = [("linear", "limited newton"), ("linear", "forward-backward"), ("nonlinear", "gradient")]
KINDS = [
    pytest.param(plant, own, marks=() if (plant, own) in QUICK else pytest.mark.slow)
    for plant in scaled.PLANTS
    for own in scaled.CONTROLLERS
]


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "controller"), KINDS)
def test_random_loops_in_random_units(plant, controller):
    for seed in range(12):
        assert scaled.compare(seed, plant, controller) == ([], []), seed


def test_a_large_state_does_not_loosen_a_small_ones_steady_state():
    def rates(x, u, w):
        return jnp.array([1e7 - x[0], 1e-9 * u[0] - x[1] ** 2 / 1e-9])

    for guess in ([1e7, 1e-9], [0, 1e-9], [1, 1]):
        plant = fes.Plant(rates, lambda x, w: x[1] / 1e-9, nx=2, nu=1, guess=guess)
        assert plant.steady_output(9.0)[0] == pytest.approx(3, rel=1e-12)


def saturating(x, u, w, size):
    return u - 5 * size * x / (0.05 * size + x) - 0.1 * x


def one_period(size, integrator, scale=None):
    plant = fes.Plant(fes.Parametric(saturating, size=size), _state, nx=1, nu=1, scale=scale)
    options = {"x0": 3 * size, "u0": size, "integrator": integrator}
    return fes.simulate(regulated(plant, [[1]], 0.0, 1.0, np.inf, **options), 1)


def _state(x, w):
    return x


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_each_integrator_judges_a_state_by_its_own_size(size):
    expected = scipy.integrate.solve_ivp(
        lambda t, x: saturating(x, 1, 0, 1), (0, 1), [3.0], rtol=1e-12, atol=1e-14
    ).y[0, -1]
    for integrator, scale in [(None, None), (None, size), (diffrax.Kvaerno5(), None)]:
        run = one_period(size, integrator, scale)
        assert run.status == Status.OK and run.y[1, 0] / size == pytest.approx(expected, rel=1e-6)
    assert one_period(size, FixedStep(4)).status == Status.INACCURATE


def test_an_absolute_tolerance_of_the_users_own_stays_absolute():
    assert abs(one_period(1e-12, Adaptive(atol=1e-10)).y[1, 0] / 1e-12 - 0.01248) > 1e-4


@pytest.mark.parametrize("integrator", [None, FixedStep(16)], ids=["adaptive", "fixed"])
def test_a_long_chain_leaves_rest_and_returns_to_it(integrator):
    plant = fes.Plant(lambda x, u, w: jnp.r_[u, x[:-1]] - x, lambda x, w: x[-1], nx=20, nu=1)
    run = fes.simulate(regulated(plant, [[1]], 0.0, 1.0, u0=1.0, integrator=integrator), 80)
    assert run.status == Status.OK
    np.testing.assert_allclose(run.y[:, 0], scipy.special.gammainc(20, run.t), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("T", [1e-6, 1.0, 3600.0, 1e9])
def test_a_transfer_function_keeps_its_zero_in_any_unit_of_time(T):
    A, B, C, _ = scipy.signal.tf2ss([-2, 1], np.poly([-1] * 6))
    expected, s = integral_radius(A, B, C, [[0.3]], 1.0), control.tf("s")
    poles = scipy.signal.ZerosPolesGain([0.5 / T], [-1 / T] * 6, -2 / T**5)
    for system in ((1 - 2 * T * s) / (T * s + 1) ** 6, poles):
        loop = fes.scenarios.regulation(fes.as_plant(system), tau=T, gamma=0.3)
        assert fes.spectral_radius(loop) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
def test_a_fast_filter_in_companion_form_is_stable_and_certified():
    def loop(cutoff):
        A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(6, cutoff, analog=True))
        return regulated(fes.LinearPlant(A, B, C), [[1]], 0.3, 4 / cutoff)

    fast, slow = loop(1e3), loop(1.0)
    grid = fes.sweep(fast, {"plant.A[0, 0]": fast.plant.A[:1, 0]}, metrics="spectral_radius")
    assert grid.spectral_radius[0] == pytest.approx(float(fes.spectral_radius(slow)), rel=1e-9)
    assert 1e3 * fes.certify(fast).tau_min == pytest.approx(fes.certify(slow).tau_min, rel=1e-6)


@pytest.mark.slow
def test_a_slow_unstable_mode_beside_a_fast_one_is_named():
    def rates(x, u, w):
        return jnp.array([1e7 * (u[0] - x[0]), x[2], 0.1 * x[2] - x[1]])

    loop = regulated(fes.Plant(rates, lambda x, w: x[0], nx=3, nu=1), [[1]])
    assert fes.equilibrium(loop).status == Status.UNSTABLE_PLANT


def test_the_verdict_sees_a_small_output_oscillate_beside_a_large_one():
    units = np.array([1e9, 1e-4])
    problem = fes.NLP(
        lambda y, u: 0.5 * ((y / units - 1) ** 2).sum(), fes.Box(-5 * units, 5 * units)
    )
    controller = fes.ProximalGradient(problem, np.eye(2), units**2 * [0.5, 3])
    loop = fes.ClosedLoop(lag(2), controller, 5.0)
    assert fes.measure(loop, "verdict", 400) == fes.Verdict.OSCILLATING


def test_the_second_order_condition_holds_in_any_units():
    units = np.array([1e9, 1e-9])
    problem = fes.NLP(lambda y, u: 0.5 * ((y / units - 1) ** 2).sum())
    order = fes.second_order(fes.ClosedLoop(lag(2), fes.ProximalGradient(problem, np.eye(2), 0), 1))
    assert order.holds and order.curvature == pytest.approx(1e-18, rel=1e-9)
