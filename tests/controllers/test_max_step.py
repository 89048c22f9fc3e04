"""The most that an input may move per sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import central_difference, lag, regulated

import fesjax as fes

S, TARGET, MOST = np.eye(2), np.array([3.0, -1.0]), np.array([0.2, 0.1])
TRIANGLE = fes.Polyhedron([[1, -1], [1, 1]], [3, 5])


def cost(y, u):
    error = y - TARGET
    return 0.5 * error @ error + 0.4 * error[0] * error[1]


def game(inputs=None):
    costs = [lambda y, u: (y[0] - 3) ** 2 + 0.2 * y[0] * y[1], lambda y, u: (y[1] + 1) ** 2]
    return fes.Game(costs, inputs, fes.Polyhedron([[1, -1]], [3]))


def equation(**options):
    return fes.GeneralizedEquation(lambda z, y: y - TARGET, **options)


CURVED = {"q": lambda z: jnp.tanh(z / 4) * 4, "z0": [0.0, 0.0]}
CONTROLLERS = {
    "box": lambda **m: fes.ProximalGradient(fes.NLP(cost, fes.Box(-2, 2)), S, 0.5, **m),
    "ball": lambda **m: fes.ProximalGradient(fes.NLP(cost, fes.Ball(0, 2)), S, 0.5, **m),
    "newton": lambda **m: fes.JosephyNewton(fes.NLP(cost, fes.Box(-2, 2)), S, **m),
    "polyhedron": lambda **m: fes.JosephyNewton(fes.NLP(cost, TRIANGLE), S, damping=0.5, **m),
    "outputs": lambda **m: fes.JosephyNewton(fes.NLP(cost, None, fes.Box(-2, 2)), S, **m),
    "game": lambda **m: fes.ForwardBackward(game(), S, 0.2, 0.4, **m),
    "responses": lambda **m: fes.BestResponse(game(), S, 0.5, 0.4, **m),
    "newton game": lambda **m: fes.JosephyNewton(game(), S, damping=0.5, **m),
    "equation": lambda **m: fes.ForwardBackward(equation(resolvent=fes.Box(-2, 2)), gamma=0.5, **m),
    "curved": lambda **m: fes.ForwardBackward(equation(**CURVED), gamma=0.5, **m),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_steps_are_limited_and_fixed_points_stay(name):
    free, loop = (
        fes.ClosedLoop(lag(2), CONTROLLERS[name](**own), 5.0) for own in ({}, {"max_step": MOST})
    )
    run = fes.simulate(loop, 300)
    shares = np.abs(np.diff(run.u, axis=0)) / MOST
    assert run.status == fes.Status.OK and 0.95 < shares.max() <= 1 + 1e-12
    np.testing.assert_allclose(run.u[-1], fes.equilibrium(free).u, atol=1e-8)
    assert fes.spectral_radius(loop) == pytest.approx(float(fes.spectral_radius(free)), abs=1e-9)


def test_newton_solves_the_limited_program_instead_of_clipping():
    most = np.array([0.2, 5.0])
    controller = fes.JosephyNewton(fes.NLP(cost), S, max_step=most)
    step = controller.input(controller.step(controller.init([0, 0]), [0, 0]))
    best = scipy.optimize.minimize(cost, [0, 0], (None,), bounds=np.c_[-most, most], tol=1e-14).x
    np.testing.assert_allclose(step, best, atol=1e-6)
    assert abs(step[1] - TARGET[1]) > 1  # where a clip would have left it


def test_output_limits_out_of_reach_are_approached_at_full_speed():
    problem = fes.NLP(lambda y, u: u @ u, outputs=fes.Box(1.0))
    run = fes.simulate(
        fes.ClosedLoop(lag(), fes.JosephyNewton(problem, [[1]], max_step=0.3), 50.0), 6
    )
    np.testing.assert_allclose(run.u[:, 0], [0, 0.3, 0.6, 0.9, 1, 1, 1], atol=1e-9)
    assert run.status == fes.Status.SOFTENED


@pytest.mark.parametrize("newton", [False, True])
def test_a_set_that_moves_wins(newton):
    inputs = fes.Box(fes.signals.Step(2.5, before=-9, after=5), 9)
    problem = fes.NLP(lambda y, u: 0.5 * y @ y, inputs)
    kind, gain = (fes.JosephyNewton, None) if newton else (fes.ProximalGradient, 1.0)
    run = fes.simulate(fes.ClosedLoop(lag(), kind(problem, [[1]], gain, max_step=0.1), 1.0), 4)
    assert run.status == fes.Status.OK and run.u[:, 0].tolist() == [0, 0, 0, 5, 5]


def test_a_single_player_and_the_thermostat_keep_to_it():
    controller = fes.ForwardBackward(game(), S, 0.2, 0.4, max_step=MOST)
    assert controller.player_step(1, [0.0], [0.0, 0.0], [0.0])[0] == pytest.approx(-0.1)
    thermostat = fes.Thermostat(22.5, heating=[[25.0]], max_step=10)
    state = thermostat.init([0.0])
    heat = [float((state := thermostat.step(state, [y])).u[0]) for y in (20, 20, 20, 23)]
    assert heat == [10, 20, 25, 15]


@pytest.mark.slow
def test_it_is_an_axis_and_can_be_tuned_in_a_loop_without_one():
    loop, path = regulated(lag(), gamma=1.0, tau=50.0), "controller.max_step"
    grid = fes.sweep(loop, {path: [0.25, np.inf, 0.0]}, 4, "input_error", progress=False)
    np.testing.assert_allclose(grid.input_error, [np.sqrt(14 / 64), 0, np.nan], atol=1e-12)
    assert grid.status[2] == fes.Status.INVALID_INPUT

    def error(most):
        return fes.measure(loop.replace({path: most}), "input_error", 4)

    assert jax.grad(error)(0.22) == pytest.approx(central_difference(error, 0.22), rel=1e-6)
    best = fes.tune(loop, {path: (0.1, 0.4)}, "input_error", steps=4, progress=False)
    assert best.params[path] == pytest.approx(0.4)
    assert "max_step" in str(fes.certify(best.loop)) and np.isfinite(fes.certify(loop).tau_min)


@pytest.mark.parametrize(
    ("most", "message"), [(0, "positive"), (np.nan, "positive"), ([1] * 3, "shape")]
)
def test_bad_input(most, message):
    with pytest.raises(ValueError, match=f"max_step must .*{message}"):
        fes.simulate(fes.ClosedLoop(lag(2), CONTROLLERS["box"](max_step=most), 1.0), 1)
