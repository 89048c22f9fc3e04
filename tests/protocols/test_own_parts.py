"""A plant, a problem, a sensitivity, a controller and an integrator, from public names alone."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import integral_radius, lag, regulated, scipy_loop, spring_plant, to_one

import fesjax as fes

RATE, TAU = 0.7, 1.5


class Lag(fes.AbstractPlant):
    rate: jax.Array
    names: fes.protocols.Names = eqx.field(static=True)

    def __init__(self, rate):
        self.rate, self.names = jnp.asarray(rate), fes.protocols.Names.of(nx=1, nu=1, ny=1)

    def dynamics(self, x, u, w):
        return self.rate * (2 * u - x)

    def output(self, x, w):
        return x


class Doubled(fes.protocols.AbstractSteadyModel):
    def state(self, u, w, found):
        return 2 * u

    def output(self, u, w, found):
        return 2 * u


class SolvedLag(Lag):
    def steady_model(self):
        return Doubled()

    def linear_part(self):
        rate = self.rate.reshape(1, 1)
        return fes.protocols.LinearPart(-rate, 2 * rate, jnp.zeros((1, 0)), lambda u: u)


class Reach(fes.AbstractProblem):
    def operator(self, z, y, sensitivity=None):
        return sensitivity.T @ (y - 1)

    def resolve(self, v, step, ny):
        return jnp.clip(v, -5, 5)


class Converging(fes.AbstractSensitivity):
    """Starts at half the true gain, and closes nine tenths of the gap at each sample."""

    def init(self, u0):
        return jnp.ones((1, 1))

    def step(self, state, u, y):
        estimate = state + 0.9 * (2 - state)
        return estimate, estimate


class Gradient(fes.protocols.AbstractSeeker):
    problem: fes.AbstractProblem
    sensitivity: jax.Array
    gamma: jax.Array

    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        S = fes.protocols.sensitivity_model(self.sensitivity)(state, y)
        return state - self.gamma * fes.protocols.at_time(self.problem, t).operator(state, y, S)

    def input(self, state):
        return state

    def at_rest(self, solution, t):
        return self, solution.u


class Exact(fes.integrators.AbstractIntegrator):
    def flow(self, plant, disturbance, period):
        decay = jnp.exp(-RATE * period)
        return lambda x, u, t0, t1: (decay * x + (1 - decay) * 2 * u, fes.Status.OK)


def built_in():
    return fes.LinearPlant([[-RATE]], [[2 * RATE]], [[1]])


def around(plant):
    return regulated(plant, gamma=0.1, tau=TAU)


LOOPS = {
    "plant": lambda: around(Lag(RATE)),
    "steady model": lambda: around(SolvedLag(RATE)),
    "problem": lambda: fes.ClosedLoop(built_in(), fes.ForwardBackward(Reach(), [[2]], 0.1), TAU),
    "sensitivity": lambda: regulated(built_in(), Converging(), 0.1, TAU),
    "controller": lambda: fes.ClosedLoop(
        built_in(), Gradient(fes.NLP(to_one), jnp.full((1, 1), 2.0), jnp.array(0.1)), TAU
    ),
    "all": lambda: fes.ClosedLoop(
        Lag(RATE), fes.ForwardBackward(Reach(), Converging(), 0.1), TAU, integrator=Exact()
    ),
}


def radius(gamma):
    return integral_radius([[-RATE]], [[2 * RATE]], [[1]], [[2 * gamma]], TAU)


@pytest.mark.slow
@pytest.mark.parametrize("part", LOOPS)
def test_an_own_part_goes_through_every_analysis(part):
    loop, learns = LOOPS[part](), part in ("sensitivity", "all")

    def update(u, y, t):
        return u - 0.1 * (2 - learns * 0.1 ** round(t / TAU)) * (y - 1)

    x, _ = scipy_loop(lambda x, u, w: RATE * (2 * u - x), lambda x, w: x, update, [0], [0], TAU, 30)
    np.testing.assert_allclose(fes.simulate(loop, 30).y, x, atol=1e-7)
    assert fes.equilibrium(loop).u[0] == pytest.approx(0.5, abs=1e-12)
    grid = fes.sweep(loop, {"controller.gamma": [0.1, 0.6]}, 30, progress=False)
    np.testing.assert_allclose(grid.spectral_radius, [radius(0.1), radius(0.6)], rtol=1e-9)
    assert grid.tracking_error[0] == pytest.approx(np.sqrt(np.mean((x[1:] - 1) ** 2)), rel=1e-6)
    gammas = np.linspace(0.02, 0.8, 4000)
    best = fes.tune(loop, {"controller.gamma": (0.02, 0.8)}, progress=False)
    assert best.loss == pytest.approx(min(map(radius, gammas)), abs=1e-3)


def test_an_own_problem_under_newton():
    controller = fes.JosephyNewton(Reach(), [[2]], damping=6.0)
    loop = fes.ClosedLoop(built_in(), controller, TAU)
    assert fes.spectral_radius(loop) == pytest.approx(radius(0.1))


class RateLimited(fes.AbstractController):
    inner: fes.AbstractController

    def init(self, u0):
        return self.inner.init(u0)

    def input(self, state):
        return self.inner.input(state)

    def step(self, state, y, t=0.0):
        stepped = self.inner.step(state, y, t)
        return stepped._replace(u=state.u + jnp.clip(stepped.u - state.u, -0.02, 0.02))


class Restarted(RateLimited):
    @property
    def problem(self):
        return self.inner.problem

    def step(self, state, y, t=0.0):
        return self.init(super().step(state, y, t).u)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [RateLimited, Restarted])
def test_a_wrapper_keeps_the_equilibrium_the_radius_and_the_metrics(wrapper):
    problem = fes.NLP(to_one, fes.Box(-3, 3), fes.Box(upper=[0.8, 2]))
    inner = fes.JosephyNewton(problem, np.eye(2), solver=fes.ActiveSet(), damping=1.0)
    loop = fes.ClosedLoop(lag(2), wrapper(inner), TAU)
    np.testing.assert_allclose(fes.equilibrium(loop).u, [0.8, 1], atol=1e-12)
    # The limited output is steered with a gain of 1, and the free one with 1 / (1 + damping).
    expected = integral_radius(-np.eye(2), np.eye(2), np.eye(2), np.diag([1, 0.5]), TAU)
    metrics = ["spectral_radius", "final_error", "mean_violation"]
    grid = fes.sweep(loop, {"tau": [TAU]}, 150, metrics, progress=False)
    assert grid.spectral_radius[0] == pytest.approx(expected) and grid.final_error[0] < 1e-10


def test_a_wrapper_is_judged_by_the_problem_and_the_status_of_what_it_wraps():
    def run(inner, steps):
        loop = fes.ClosedLoop(lag(), RateLimited(inner), TAU)
        return loop, fes.simulate(loop, steps)

    # The wrong sensitivity rests at u = 0.8, and the optimum is 2 / 3.
    problem = fes.NLP(lambda y, u: to_one(y, u) + 0.25 * u @ u)
    loop, _ = run(fes.ProximalGradient(problem, [[2.0]], 0.1), 1)
    assert fes.measure(loop, "final_error", 200) == pytest.approx(0.8 - 2 / 3)
    impossible = fes.NLP(lambda y, u: u @ u, fes.Box(1, 2), fes.Box(upper=0.5))
    assert run(fes.SafeGradient(impossible, [[1.0]]), 60)[1].status == fes.Status.SOFTENED
    assert run(fes.PrimalDual(impossible, [[1.0]]), 60)[1].status == fes.Status.OUTSIDE_LIMITS


@pytest.mark.slow
def test_the_models_steady_state_rides_along_in_the_state():
    plant = spring_plant()
    run = fes.simulate(regulated(plant), 5)
    u, samples, _ = run.state
    assert run.state._fields == ("u", "samples", "memory") and samples.tolist() == list(range(6))
    np.testing.assert_allclose(run.state.memory[5], plant.steady_state(u[4]), atol=1e-9)
    for copy in (run.state._replace(u=0 * u), pickle.loads(pickle.dumps(run.state))):
        np.testing.assert_array_equal(copy.memory, run.state.memory)
    assert fes.simulate(regulated(lag()), 1).state.memory is None


def test_the_models_steady_state_stays_on_the_branch_of_the_last_sample():
    plant = fes.Plant(lambda x, u, w: x - x**3 + u, lambda x, w: x, nx=1, nu=1, guess=1.0)
    model, y = fes.ModelSensitivity(plant), jnp.zeros(1)
    state, _ = model.step(model.init(y), jnp.array([-1.0]), y)  # only the lower branch is left
    state, S = model.step(state, jnp.zeros(1), y)
    np.testing.assert_allclose([state[0], S[0, 0]], [-1, 0.5], atol=1e-8)
    recovered, _ = model.step(jnp.full(1, jnp.nan), jnp.zeros(1), y)
    assert recovered[0] == pytest.approx(1)


class Euler(fes.integrators.AbstractIntegrator):
    def flow(self, plant, disturbance, period):
        return lambda x, u, t0, t1: (
            self.step(x, period * plant.dynamics(x, u, x[:0])),
            fes.Status.OK,
        )

    def step(self, x, change):
        return x + change


class ByCallback(Euler):
    def step(self, x, change):
        return jax.pure_callback(np.add, x, x, change)


class BackwardsOnly(Euler):
    def step(self, x, change):
        add = jax.custom_vjp(jnp.add)
        add.defvjp(lambda a, b: (a + b, None), lambda _, slope: (slope, slope))
        return add(x, change)


@pytest.mark.slow
def test_the_radius_is_that_of_the_map_that_a_users_integrator_makes(monkeypatch):
    def loop_with(integrator):
        plant = fes.Plant(lambda x, u, w: u - x - x**3, lambda x, w: x, nx=1, nu=1)
        problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())
        return fes.ClosedLoop(
            plant, fes.ProximalGradient(problem, [[1]], 0.7), 0.4, integrator=integrator
        )

    def radius(a, b):  # of x+ = a x + b u, u+ = u - 0.7 x+
        return np.abs(np.linalg.eigvals([[a, b], [-0.7 * a, 1 - 0.7 * b]])).max()

    taus = np.array([0.4, 0.6])  # at x = 1, the plant's slope is -4
    grid = fes.sweep(loop_with(Euler()), {"tau": taus}, metrics="spectral_radius")
    np.testing.assert_allclose(grid.spectral_radius, [radius(1 - 4 * tau, tau) for tau in taus])
    for integrator in ByCallback(), BackwardsOnly():
        with pytest.raises(ValueError, match="cannot differentiate.*is_accurate"):
            fes.spectral_radius(loop_with(integrator))
        monkeypatch.setattr(type(integrator), "is_accurate", True)
        found = fes.spectral_radius(loop_with(integrator))
        assert found == pytest.approx(radius(np.exp(-1.6), (1 - np.exp(-1.6)) / 4))
