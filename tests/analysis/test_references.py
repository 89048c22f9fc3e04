"""Errors and radii are those of the loop's own steady state, or a status says that they are not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import integral_radius, lag, regulated

import fesjax as fes
from fesjax import Status


def two_wells(x, u, w):
    return x - x**3 + u


def state(x, w):
    return x


def near_a_tenth(y, u):
    return 0.5 * ((u - 0.1) ** 2).sum() + 0.05 * ((y + 1) ** 2).sum()


def bistable(guess, model=False, **options):
    plant = fes.Plant(two_wells, state, nx=1, nu=1, guess=guess)
    sensitivity = fes.ModelSensitivity(plant) if model else [[0.5]]
    controller = fes.ProximalGradient(fes.NLP(near_a_tenth, fes.Box(-1, 1)), sensitivity, 0.5)
    return fes.ClosedLoop(plant, controller, 3.0, **{"x0": -1.0, "u0": 0.1} | options)


@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_the_reference_is_on_the_branch_of_x0(guess):
    assert fes.equilibrium(bistable(guess)).x[0] < -0.9
    assert fes.measure(bistable(guess), "final_error", 100) < 1e-3


def test_the_radius_knows_that_the_model_is_on_another_branch_than_the_plant():
    loop = bistable(1.0, model=True)
    run = fes.simulate(loop, 200)
    x, u = float(run.x[-1, 0]), float(run.u[-1, 0])
    upper = np.roots([-1, 0, 1, u]).real.max()
    S, decay = 1 / (3 * upper**2 - 1), 1 - 3 * x**2
    by_input, slope = 0.5 * (1 - 0.1 * (x + 1) * 6 * upper * S**3), np.expm1(3 * decay) / decay
    jacobian = [
        [np.exp(3 * decay), slope],
        [-0.05 * S * np.exp(3 * decay), 1 - by_input - 0.05 * S * slope],
    ]
    assert fes.spectral_radius(loop) == pytest.approx(np.abs(np.linalg.eigvals(jacobian)).max())


def test_a_run_that_is_thrown_onto_another_branch_says_so():
    grid = fes.sweep(bistable(0.0), {"u0": [0.1, 1.0], "tau": [9.0]}, 100, ["final_error", "cost"])
    assert grid.status[:, 0].values.tolist() == [Status.OK, Status.OTHER_BRANCH]
    assert np.isnan(grid.final_error[1, 0]) and np.isfinite(grid.cost).all()


class WarmUp(fes.AbstractController):
    early: jax.Array
    late: jax.Array

    def init(self, u0):
        return u0, jnp.array(0)

    def step(self, z, y, t=0.0):
        return z[0] - jnp.where(z[1] < 3, self.early, self.late) * (y - 1), z[1] + 1

    def input(self, z):
        return z[0]


def radius(gain):
    return integral_radius([[-1]], [[1]], [[1]], [[gain]], 5.0)


@pytest.mark.slow
def test_counters_and_schedules_have_their_last_values_at_the_end():
    loop = fes.ClosedLoop(lag(), WarmUp(jnp.zeros(()), jnp.zeros(())), 5.0)
    axes = {"controller.early": [0.2, 0.0], "controller.late": [2.5, 0.5]}
    metrics = ["spectral_radius", "final_spectral_radius", "final_error"]
    grid = fes.sweep(loop, axes, 60, metrics, paired=True)
    np.testing.assert_allclose(grid.final_spectral_radius, [radius(2.5), radius(0.5)])
    assert grid.spectral_radius[0] == pytest.approx(radius(0.2)) and grid.final_error[1] < 1e-12
    scheduled = regulated(lag(), gamma=optax.linear_schedule(0.2, 2.5, 10), tau=5.0)
    grid = fes.sweep(scheduled, {"tau": [5.0]}, 20, metrics[:2])
    np.testing.assert_allclose(grid[metrics[:2]].to_array()[:, 0], [radius(0.2), radius(2.5)], 1e-6)


def test_an_empty_tank_that_nothing_fills_hinders_only_the_radius():
    def rates(x, u, w):
        return jnp.array([u[0] - x[0], -jnp.sqrt(x[1])])

    loop = regulated(fes.Plant(rates, lambda x, w: x[0] + x[1], nx=2, nu=1), [[1]])
    grid = fes.sweep(loop, {"tau": [2.0]}, 80, ["final_error", "spectral_radius"])
    assert grid.final_error[0] < 1e-9 and np.isnan(grid.spectral_radius[0])
    assert grid.status[0] == Status.NOT_DIFFERENTIABLE


def drag(x, u, w):
    return u - x - x * jnp.sqrt(x @ x)


@pytest.mark.parametrize(
    ("f", "g"),
    [(lambda x, u, w: u - x, lambda x, w: jnp.arctan2(x[0], x[1])), (drag, lambda x, w: x[0])],
    ids=["in g", "in f"],
)
def test_a_plant_without_a_derivative_at_rest_is_named(f, g):
    loop = regulated(fes.Plant(f, g, nx=2, nu=2), [[1, 0]], limit=0.0)
    assert fes.equilibrium(loop).status == Status.NOT_DIFFERENTIABLE


def test_a_start_without_a_derivative_is_left_and_not_taken_for_a_solution():
    plant = fes.Plant(drag, state, nx=1, nu=1)
    assert np.isnan(plant.sensitivity([0.0])).all()
    assert fes.equilibrium(regulated(plant, [[1]])).u[0] == pytest.approx(2)


def test_what_a_failed_point_keeps():
    metrics = ["spectral_radius", "tracking_error", "cost", "verdict"]
    diverging = fes.sweep(
        fes.scenarios.siso(limit=np.inf), {"controller.gamma": [1e9]}, 200, metrics
    )
    assert diverging.status[0] == Status.NONFINITE and diverging.spectral_radius[0] > 1
    assert np.isnan(diverging.tracking_error[0]) and np.isnan(diverging.cost[0])
    downhill = fes.ProximalGradient(fes.NLP(lambda y, u: y.sum()), [[1.0]], 0.1)
    endless = fes.sweep(fes.ClosedLoop(lag(), downhill, 1.0), {"tau": [1.0]}, 40, metrics)
    assert endless.status[0] == Status.NO_EQUILIBRIUM and endless.cost[0] < 0
    assert np.isnan(endless.tracking_error[0]) and endless.verdict[0] == fes.Verdict.UNDECIDED
