"""Steady states that are not isolated, and radii that must describe the loop that runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import integral_radius, lag, regulated, to_one

import fesjax as fes
from fesjax import Status


def pools(unit=1.0, second=1.0, fast=1.0, **options):
    """Three vessels share a total. The input pumps from the first to the second."""
    units = np.array([unit, 1, 1 / unit])

    def rates(x, u, w):
        a, b, c = x / units
        pumped, passed = u[0] * a - 0.3 * b, fast * (0.9 * b - 0.6 * c)
        return jnp.array([-pumped, pumped - passed, passed]) * units / second

    return fes.Plant(rates, lambda x, w: x[1:2], nx=3, nu=1, **options), units


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "second", "fast"), [(1, 1, 1), (1e7, 1e-5, 1), (1e-4, 1e6, 1e5)])
def test_a_conserved_total_gives_the_rest_of_its_own_start(unit, second, fast):
    plant, units = pools(unit, second, fast, guess=4 * np.array([unit, 0, 0]))

    def level(u, total):
        return total / (0.3 / u + 2.5)

    assert plant.sensitivity(0.7).item() == pytest.approx(
        jax.grad(level)(0.7, 4.0).item(), rel=1e-8
    )
    curvature = jax.grad(lambda u: plant.sensitivity(u)[0, 0])(0.7)
    assert curvature == pytest.approx(jax.grad(jax.grad(level))(0.7, 4.0).item(), rel=1e-7)
    loop = regulated(plant, [[0.5]], 0.3, 3.0 * second, x0=units * [0, 1, 2], u0=0.4)
    found = fes.equilibrium(loop)
    np.testing.assert_allclose([*found.u, *found.x / units], [0.6, 0.5, 1, 1.5], rtol=1e-7)
    # In b and c alone, with a = 3 - b - c.
    A = [[-0.9 - 0.9 * fast, 0.6 * fast - 0.6], [0.9 * fast, -0.6 * fast]]
    radius = integral_radius(A, [[0.5], [0]], [[1, 0]], [[0.15]], 3.0)
    assert fes.spectral_radius(loop) == pytest.approx(radius, rel=1e-6)


@pytest.mark.slow
def test_a_conserved_total_in_a_sweep_over_the_start():
    loop = regulated(pools()[0], [[0.5]], 0.3, 3.0, x0=[0, 1, 2], u0=0.4)
    metrics = {"u": fes.metrics.Final(lambda s: s.reference.u[0]), "error": "final_error"}
    grid = fes.sweep(loop, {"x0[0]": [0.0, 1.0]}, 400, metrics)
    np.testing.assert_allclose(
        [grid.u, grid.error, grid.status], [[0.6, 0.2], [0, 0], [0, 0]], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("waiting", [0.0, 3.0])
def test_an_empty_queue_changes_nothing(waiting):
    def rates(x, u, w):
        surplus = 0.1 - u[0]
        return jnp.array([jnp.where(x[0] > 0, surplus, jnp.maximum(surplus, 0)), 2 * u[0] - x[1]])

    plant = fes.Plant(rates, lambda x, w: x[1:], nx=2, nu=1)
    loop = regulated(plant, None, 0.1, 2.0, x0=[waiting, 0], u0=0.3)
    grid = fes.sweep(loop, {"tau": [2.0]}, 100, ["spectral_radius", "final_error"])
    assert grid.status == Status.OK and grid.final_error < 1e-8
    assert grid.spectral_radius == pytest.approx(integral_radius([[-1]], [[2]], [[1]], [[0.2]], 2))
    np.testing.assert_allclose(fes.equilibrium(loop).x, [0, 1], atol=1e-6)
    assert np.isnan(plant.sensitivity(0.05)).all()  # the queue grows for ever


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "has_rest"),
    [
        (lambda x, u: [u - x[0], (u - x[0]) ** 2], False),  # wear, which depends on the way
        (lambda x, u: [u - x[0], x[0] - 0.5], False),
        (lambda x, u: [-x[0], u - 0.3], True),  # an integrator at rest has no sensitivity
    ],
)
def test_a_state_that_sums_up_hands_on_no_sensitivity(rates, has_rest):
    plant = fes.Plant(lambda x, u, w: jnp.array(rates(x, u[0])), lambda x, w: x[1:], nx=2, nu=1)
    assert np.isfinite(plant.steady_output(0.3)).all() == has_rest
    assert np.isnan(plant.sensitivity(0.3)).all()
    assert fes.equilibrium(regulated(plant, [[1]], u0=0.3)).status != Status.OK


@pytest.mark.parametrize(
    ("valve", "price", "u0", "best"),
    [
        (lambda u: jnp.maximum(u - 2, 0), 0.0, 0.0, 3.0),
        (lambda u: jnp.maximum(u - 2, 0), 0.01, 0.0, 3 / 1.02),
        (lambda u: jnp.minimum(u, 4) / 2, 0.0, 7.0, 2.0),
        (lambda u: u**3 / 8, 0.0, 0.0, 2.0),
        (lambda u: 0 * u + 0.5, 0.1, 1.0, 0.0),  # here the plateau is the optimum
    ],
)
def test_the_optimum_is_not_a_plateau_that_the_loop_leaves(valve, price, u0, best):
    problem = fes.NLP(lambda y, u: to_one(y, u) + price * u @ u, fes.Box(-9, 9))
    controller = fes.ProximalGradient(problem, [[0.7]], 0.3)
    loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: valve(u), nu=1), controller, 1.0, u0=u0)
    found = fes.equilibrium(loop)
    assert found.status == Status.OK and found.u == pytest.approx(best, abs=1e-8)


class Halves(fes.AbstractSet):
    def project(self, point):
        return jnp.round(2 * point) / 2


def test_there_is_no_radius_where_the_controller_cannot_rest():
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1.1) ** 2).sum(), Halves())
    loop = fes.ClosedLoop(lag(), fes.ProximalGradient(problem, [[1]], 1.0), 3.0)
    grid = fes.sweep(loop, {"controller.gamma": [1.0, 2.4, 2.6]}, metrics="spectral_radius")
    np.testing.assert_allclose(grid.spectral_radius, [np.exp(-3), np.exp(-3), np.nan])
    assert grid.status.values.tolist() == [0, 0, Status.NOT_AT_REST]


class Stairs(fes.AbstractController):
    """One stair after three samples outside the band."""

    band: jax.Array

    def init(self, u0):
        return jnp.int32(0), jnp.int32(0)

    def step(self, state, y, t=0.0):
        waited = jnp.where(jnp.abs(y[0] - 3.3) > self.band, state[1] + 1, 0)
        return state[0] + (waited == 3) * jnp.sign(3.3 - y[0]).astype(jnp.int32), waited % 3

    def input(self, state):
        return state[0]


def test_whole_numbers_that_set_the_input_are_stepped_to_their_rest():
    loop = fes.ClosedLoop(lag(), Stairs(jnp.array(0.4)), 4.0)
    assert fes.equilibrium(loop).u == 3
    grid = fes.sweep(loop, {"controller.band": [0.4, 0.2]}, 60)
    np.testing.assert_allclose(grid.spectral_radius, [np.exp(-4), np.nan])
    assert grid.status.values.tolist() == [Status.OK, Status.NOT_AT_REST]


@pytest.mark.slow
def test_a_wrong_sign_has_a_status_and_a_rough_model_none():
    problem = fes.NLP(lambda y, u: to_one(y, u) + 0.5 * u.sum(), fes.Box(0, 2))
    loop = fes.ClosedLoop(lag(), fes.ProximalGradient(problem, [[1]], 0.3), 2.0)
    assumed = np.reshape([1.3, 0.2, -0.2], (3, 1, 1))  # the last two both rest at u = 0
    grid = fes.sweep(loop, {"controller.sensitivity": assumed}, metrics="spectral_radius")
    assert grid.status.values.tolist() == [Status.OK, Status.OK, Status.WRONG_SIGN]
    with pytest.warns(UserWarning, match="wrong sign"):
        radius = fes.spectral_radius(loop.replace({"controller.sensitivity": assumed[2]}))
    assert radius == pytest.approx(np.exp(-2))


@pytest.mark.slow
def test_a_wrong_sign_of_the_determinant_is_found():
    plant = fes.LinearPlant(-np.eye(2), [[1, 1.1], [1.1, 1]], np.eye(2))
    loop = regulated(plant, [[1.1, 1], [1, 1.1]], 0.2, 3.0, 2.0, u0=[0.3, -0.3])
    corner = loop.replace({"u0": fes.simulate(loop, 4000).u[-1]})
    assert np.abs(corner.u0).max() == 2
    assert fes.sweep(corner, {"tau": [3.0]}, metrics="spectral_radius").status == Status.WRONG_SIGN


@pytest.mark.slow
def test_every_run_that_rests_under_a_wrong_model_has_a_radius():
    rng, free = np.random.default_rng(0), np.inf
    true = rng.normal(size=(300, 3, 3)) + 1.5 * rng.normal(size=(300, 1, 1))
    axes = {"K": true, "S": true * rng.uniform(0.55, 1.45, true.shape)}
    axes["d"] = rng.normal(size=(300, 3))

    def build(K, S, d):
        limits = fes.Box(-0.5, 0.5), fes.Box([-0.5, -free, -0.5], [0.5, free, free])
        problem = fes.NLP(lambda y, u: y[:2] @ y[:2] + 0.05 * (u[2] + 0.5) ** 2, *limits)
        controller = fes.SafeGradient(problem, S, 0.003, 0.2, solver=fes.ActiveSet())
        return fes.ClosedLoop(fes.StaticPlant(lambda u, w: K @ u + d, nu=3), controller, 1.0)

    runs = fes.sweep(build, axes, 8000, "verdict", paired=True)
    rests = (runs.verdict == fes.Verdict.CONVERGED) & (runs.status == Status.OK)
    radii = fes.sweep(build, axes, metrics="spectral_radius", paired=True).spectral_radius
    assert rests.sum() > 150 and (radii[rests] < 1 + 1e-9).all()
