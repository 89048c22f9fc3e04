import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from oracles import (
    central_difference,
    integral_radius,
    lag,
    regulated,
    siso_radius,
    spring_plant,
    stable_matrices,
    to_one,
)

import fesjax as fes
from fesjax.scenarios import siso

radius = jax.jit(lambda tau, gamma: fes.spectral_radius(siso(tau=tau, gamma=gamma)))


def test_published_radii():
    expected = [1.14232527, 1.10534676, 0.91578628, 0.94791525, 0.44792451, 0.27102668]
    computed = [radius(tau, 0.8) for tau in (0.5, 1.0, 2.0, 3.0, 5.0, 8.0)]
    np.testing.assert_allclose(computed, expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("gamma", "boundaries"),
    [
        (0.5, [0.999291]),
        (0.8, [1.592398, 3.086587, 3.419762]),
        (1.0, [1.976634, 2.845115, 3.775353]),
    ],
)
def test_published_boundaries(gamma, boundaries):
    for tau in boundaries:
        found = scipy.optimize.brentq(lambda t: radius(t, gamma) - 1, tau - 0.05, tau + 0.05)
        assert found == pytest.approx(tau, abs=1e-6)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1))
def test_random_radii_match_numpy(seed):
    rng = np.random.default_rng(seed)
    (A, B, C), gamma, tau = stable_matrices(rng, 4, 2, 3), rng.uniform(0, 1), rng.uniform(0.1, 5)
    loop = regulated(fes.LinearPlant(A, B, C), gamma=gamma, tau=tau, limit=np.inf)
    expected = integral_radius(A, B, C, -gamma * (C @ np.linalg.solve(A, B)).T, tau)
    assert fes.spectral_radius(loop) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1))
def test_badly_conditioned_box_problems_match_scipy(seed):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(5, 5)))[0] for _ in range(2))
    gain = left @ np.diag(np.geomspace(1e-2, 1e1, 5)) @ right
    loop = regulated(fes.LinearPlant(-np.eye(5), gain, np.eye(5)), limit=2.0)
    expected = scipy.optimize.lsq_linear(gain, np.ones(5), (-2, 2), "bvls", tol=1e-14, max_iter=99)
    found = fes.equilibrium(loop)
    assert found.status == fes.Status.OK
    np.testing.assert_allclose(found.u, expected.x, atol=1e-7)
    np.testing.assert_allclose(found.dual, expected.fun, atol=1e-7)


def test_a_saturated_input_leaves_the_plants_own_decay():
    loop = siso(tau=1.0, limit=0.5)
    assert fes.equilibrium(loop).u[0] == 0.5
    assert fes.spectral_radius(loop) == pytest.approx(np.exp(-0.25))


def test_radius_gradient():
    expected = central_difference(lambda p: siso_radius(*p), [2.0, 0.8])
    np.testing.assert_allclose(jax.jit(jax.grad(radius, (0, 1)))(2.0, 0.8), expected, atol=1e-7)


def test_a_second_derivative_of_the_radius_is_refused_rather_than_zero():
    with pytest.raises(RuntimeError, match="no second derivative"):
        jax.hessian(radius)(2.0, 0.8)


@pytest.mark.slow
def test_nonlinear_loop_is_linearised_at_its_equilibrium():
    def expected(cubic):  # at y = 1 the stiffness is 1 + 3 cubic
        k = 1 + 3 * cubic
        return integral_radius([[0, 1], [-k, -0.5]], [[0], [1]], [[1, 0]], [[0.5 / k]], 2.0)

    value_and_grad = jax.value_and_grad(lambda c: fes.spectral_radius(regulated(spring_plant(c))))
    value, slope = jax.jit(value_and_grad)(0.3)
    assert value == pytest.approx(expected(0.3), abs=1e-10)
    assert slope == pytest.approx(central_difference(expected, 0.3), abs=1e-7)


def test_a_wrong_sensitivity_moves_the_fixed_point_but_not_the_optimum():
    problem = fes.NLP(lambda y, u: to_one(y, u) + 0.5 * (u**2).sum(), fes.Box(-1, 0.6))
    loop = fes.ClosedLoop(lag(), fes.ProximalGradient(problem, [[3.0]], 0.1), tau=1.0)
    assert fes.equilibrium(loop).u[0] == pytest.approx(0.5)
    assert fes.spectral_radius(loop) == pytest.approx(np.exp(-1))  # it rests on the bound


def test_projection_onto_a_ball():
    problem = fes.NLP(to_one, fes.Ball([0, 1], 0.5))
    loop = fes.ClosedLoop(lag(2), fes.ProximalGradient(problem, np.eye(2), 0.5), tau=5.0)
    np.testing.assert_allclose(fes.equilibrium(loop).u, [0.5, 1], atol=1e-12)
    np.testing.assert_allclose(fes.simulate(loop, 60).u[-1], [0.5, 1], atol=1e-9)


def test_the_equilibrium_is_the_minimiser_whose_basin_holds_the_start():
    problem = fes.NLP(lambda y, u: -jnp.cos(y).sum())
    controller = fes.ProximalGradient(problem, [[1.0]], 0.1)
    for u0, expected in [(3.0, 0.0), (3.3, 2 * np.pi), (1.6, 0.0), (-14.0, -4 * np.pi)]:
        found = fes.equilibrium(fes.ClosedLoop(lag(), controller, tau=1.0, u0=u0))
        assert found.u[0] == pytest.approx(expected, abs=1e-10)


def test_an_unbounded_problem_has_no_equilibrium():
    controller = fes.ProximalGradient(fes.NLP(lambda y, u: y.sum()), [[1.0]], 0.1)
    loop = fes.ClosedLoop(lag(), controller, tau=1.0)
    assert fes.equilibrium(loop).status == fes.Status.NO_EQUILIBRIUM
    with pytest.warns(UserWarning, match="No equilibrium"):
        assert np.isnan(fes.spectral_radius(loop))


@pytest.mark.slow
def test_an_unstable_nonlinear_plant_is_named():
    plant = fes.Plant(
        lambda x, u, w: [x[1], u[0] - x[0] + 0.1 * x[1]], lambda x, w: x[0], nx=2, nu=1
    )
    assert fes.equilibrium(regulated(plant, [[1]])).status == fes.Status.UNSTABLE_PLANT


class Integral(fes.AbstractController):
    gain: float

    def init(self, u0):
        return {"u": u0, "calls": 0}

    def step(self, state, y, t=0.0):
        return {"u": state["u"] - self.gain * (y - 2), "calls": state["calls"] + 1}

    def input(self, state):
        return state["u"]


@pytest.mark.slow
def test_a_users_controller_needs_only_three_methods():
    loop = fes.ClosedLoop(siso().plant, Integral(0.8), tau=5.0)
    assert fes.equilibrium(loop).u[0] == pytest.approx(2)
    assert fes.simulate(loop, 3).state["calls"].tolist() == [0, 1, 2, 3]
    grid = fes.sweep(loop, {"controller.gain": [0.3, 0.8]}, 100, ["spectral_radius", "final_error"])
    np.testing.assert_allclose(grid.spectral_radius, [siso_radius(5, 0.3), siso_radius(5, 0.8)])
    assert grid.final_error.max() < 1e-10
