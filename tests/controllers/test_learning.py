"""Learned sensitivities and model-free steps."""

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, integral_radius, lag, regulated, spring_plant, to_one

import fesjax as fes

GAIN = np.array([[1.0, 0.5], [-0.3, 2.0], [0.4, 0.1]])


def linear(u, w, gain):
    return (gain * (1 + w[1])) @ u + w[0]


def static(gain=GAIN):
    return fes.StaticPlant(fes.Parametric(linear, gain=gain), nu=2, nw=2)


def learning(initial=GAIN / 2, dither=0.01, limit=10.0, gamma=0.1, learner=None, **options):
    learned = fes.LearnedSensitivity(initial, dither, **(learner or {}))
    return regulated(static(), learned, gamma, 1.0, limit, **options)


def test_without_forgetting_it_is_batch_least_squares():
    dither, noise = np.array([0.1, 0.03]), fes.signals.Noise(0.01 * np.ones(3), 1.0)
    run = fes.simulate(
        learning(dither=dither, learner={"forgetting": 0, "trust": 0.5}, noise=noise), 200
    )
    moves, changes = (
        np.diff(run.u[:-1], axis=0),
        np.diff((run.y + jax.vmap(noise)(run.t))[1:], axis=0),
    )
    prior = np.sqrt(0.5) * np.diag(dither)
    fit = np.linalg.lstsq(np.r_[prior, moves], np.r_[prior @ GAIN.T / 2, changes])[0]
    np.testing.assert_allclose(run.state.memory.estimate[-1], fit.T, atol=1e-12)
    trustless = learning(dither=dither, learner={"forgetting": 0, "trust": 1e-7})
    np.testing.assert_allclose(
        fes.simulate(trustless, 200).state.memory.estimate[-1], GAIN, atol=1e-8
    )


def test_it_follows_a_gain_that_changes_sign():
    run = fes.simulate(learning(disturbance=fes.signals.Step(200.5, after=[0, -2])), 600)
    np.testing.assert_allclose(run.state.memory.estimate[200], GAIN, atol=1e-4)
    np.testing.assert_allclose(run.state.memory.estimate[-1], -GAIN, atol=1e-4)
    np.testing.assert_allclose(run.u[-1], fes.equilibrium(run.loop, t=600).u, atol=0.03)


@pytest.mark.slow
def test_it_stays_right_without_excitation():
    noisy = learning(noise=fes.signals.Noise(1e-5 * np.ones(3), 1.0))
    state = jax.tree.map(lambda own: own[-1], fes.simulate(noisy, 300).state)
    model, u = noisy.controller.sensitivity, state.memory.u

    def idle(memory, key):
        noise = 1e-5 * jax.random.normal(key, (5,))
        return model.step(memory, u + noise[:2], GAIN @ (u + noise[:2]) + noise[2:])[0], None

    memory = jax.lax.scan(idle, state.memory, jax.random.split(jax.random.key(0), 10**5))[0]
    np.testing.assert_allclose(memory.estimate, GAIN, atol=2e-3)
    assert np.linalg.eigvalsh(memory.covariance).max() <= 10 * (1 + 1e-9)
    # With no dither at all, the loop comes to rest with what its own moves have taught it.
    run = fes.simulate(learning(GAIN, dither=0.0), 10**5)
    np.testing.assert_allclose(run.state.memory.estimate[-1], GAIN, atol=1e-9)


def test_a_jump_of_the_disturbance_and_an_input_on_its_bound():
    jump = fes.signals.Step(200.5, after=[1e3, 0])
    run = fes.simulate(learning(limit=0.4, disturbance=jump), 600)
    assert np.abs(run.state.memory.estimate[100:] - GAIN).max() < 1 and np.abs(run.u).max() == 0.4
    np.testing.assert_allclose(run.u[300:], -0.4, atol=0.02)
    np.testing.assert_allclose(run.state.memory.estimate[-1], GAIN, atol=1e-3)


@pytest.mark.slow
def test_the_dither_is_bounded_seeded_and_the_same_in_any_chunk():
    idle = learning(dither=[0.1, 0.02], gamma=0.0)
    u = np.asarray(fes.simulate(idle, 500).u)
    np.testing.assert_allclose(np.abs(u).max(axis=0), [0.1, 0.02], rtol=0.02)
    axes = {"controller.sensitivity.seed": range(6), "controller.sensitivity.dither": [0.01, 0.1]}
    grids = [
        fes.sweep(learning(), axes, 50, "regret", chunk_size=own, progress=False)
        for own in (1, 5, None)
    ]
    assert len(np.unique(grids[0].regret)) == 12
    for own in grids[1:]:
        np.testing.assert_allclose(own.regret, grids[0].regret, rtol=1e-10)
    assert grids[0].regret[0, 0] == pytest.approx(float(fes.measure(learning(), "regret", 50)))


def game():
    costs = [lambda y, u: (y[0] - 1) ** 2 + u[0] ** 2, lambda y, u: (y[1] + 1) ** 2 + u[0] ** 2]
    return fes.Game(costs, [fes.Box(-2, 0.5), fes.Box(-2, 2)])


def program(**limits):
    return fes.NLP(lambda y, u: to_one(y, u) + u @ u, fes.Box(-2, 2), **limits)


LIMIT = {"outputs": fes.Box(upper=0.5)}
CONTROLLERS = {
    "newton": lambda S: fes.JosephyNewton(program(**LIMIT), S, damping=3.0, max_step=0.2),
    "primal-dual": lambda S: fes.PrimalDual(program(**LIMIT), S, 0.1, 0.5),
    "safe": lambda S: fes.SafeGradient(program(**LIMIT), S, 0.1),
    "game": lambda S: fes.ForwardBackward(game(), S, 0.05),
    "responses": lambda S: fes.BestResponse(game(), S, 0.5),
    "newton game": lambda S: fes.JosephyNewton(game(), S, damping=3.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTROLLERS)
def test_every_controller_learns(name):
    learned, exact = (
        fes.ClosedLoop(static(), CONTROLLERS[name](own), 1.0)
        for own in (fes.LearnedSensitivity(np.ones((3, 2)), 1e-3), GAIN)
    )
    run = fes.simulate(learned, 500)
    np.testing.assert_allclose(run.state.memory.estimate[-1], GAIN, atol=1e-6)
    np.testing.assert_allclose(run.u[-1], fes.equilibrium(exact).u, atol=5e-3)
    assert fes.spectral_radius(learned) == pytest.approx(float(fes.spectral_radius(exact)))


def in_units(y, u, of_y):
    return to_one(y / of_y, u)


@pytest.mark.slow
@given(st.lists(st.floats(-9, 9), min_size=5, max_size=5), st.booleans())
def test_units_do_not_matter(powers, model_free):
    def run(of_u, of_y):
        gain, problem = of_y[:, None] * GAIN / of_u, fes.NLP(fes.Parametric(in_units, of_y=of_y))
        learned = fes.LearnedSensitivity(-gain, 0.01 * of_u)
        controller = (
            fes.ModelFree(problem, 1e-3 * of_u**2, 0.1 * of_u)
            if model_free
            else fes.ProximalGradient(problem, learned, 0.1 * of_u**2)
        )
        return fes.simulate(fes.ClosedLoop(static(gain), controller, 1.0), 60).u / of_u

    units = 10.0 ** np.array(powers)
    np.testing.assert_allclose(run(units[:2], units[2:]), run(np.ones(2), np.ones(3)), atol=1e-8)


@pytest.mark.slow
def test_the_radius_is_that_at_the_learned_value_and_says_so():
    loop = regulated(spring_plant(), fes.LearnedSensitivity([[5.0]], 0.01), 1.0, tau=4.0)
    grid = fes.sweep(
        loop, {"controller.sensitivity.forgetting": [0.1, 0.3]}, metrics="spectral_radius"
    )
    expected = integral_radius([[0, 1], [-1.9, -0.5]], [[0], [1]], [[1, 0]], [[1 / 1.9]], 4.0)
    np.testing.assert_allclose(grid.spectral_radius, expected)
    assert "without dither" in grid.spectral_radius.long_name


def test_the_verdict_tells_the_dither_from_an_oscillation():
    loop = regulated(lag(), fes.LearnedSensitivity([[0.5]], 0.01), tau=30.0, limit=3.0)
    grid = fes.sweep(loop, {"controller.gamma": [1e-3, 0.1, 1.0, 2.5]}, 400, progress=False)
    names = [fes.Verdict(own).name for own in grid.verdict.values]
    assert names == ["SETTLING", "CONVERGED", "CONVERGED", "OSCILLATING"]
    assert (grid.spectral_radius < 1).values.tolist() == [True, True, True, False]


@pytest.mark.slow
def test_regret_its_gradients_and_tuning_over_seeds():
    loop = learning(noise=fes.signals.Noise(1e-3 * np.ones(3), 1.0))
    run, best = fes.simulate(loop, 80), GAIN @ np.linalg.lstsq(GAIN, np.ones(3))[0]
    costs = 0.5 * ((run.y[1:] - 1) ** 2).sum(axis=1) - 0.5 * ((best - 1) ** 2).sum()
    assert fes.measure(loop, "regret", 80) == pytest.approx(float(costs.mean()))
    paths = "controller.sensitivity.dither", "controller.sensitivity.forgetting", "controller.gamma"

    def regret(values):
        return fes.measure(loop.replace(dict(zip(paths, values, strict=True))), "regret", 80)

    point = np.array([0.02, 0.2, 0.1])
    np.testing.assert_allclose(
        jax.grad(regret)(point), central_difference(regret, point, 1e-8), rtol=1e-4
    )
    seeds = {"controller.sensitivity.seed": range(3), "noise.seed": range(3)}
    bounds = dict(zip(paths, [(1e-3, 1, "log"), (0, 0.5), (0.01, 0.4)], strict=True))
    tuned = fes.tune(loop, bounds, "regret", steps=80, over=seeds, iterations=30, progress=False)
    assert tuned.loss < 0.7 * costs.mean() and tuned.margin_reached


def test_model_free_follows_its_formula_within_its_set():
    problem = fes.NLP(to_one, fes.Box(-1, [0.6, 1]), penalty=fes.Band(-9, 0.9, 0.5))
    dither = np.array([0.05, 0.02])
    run = fes.simulate(fes.ClosedLoop(static(), fes.ModelFree(problem, 2e-3, dither), 1.0), 4000)
    e, y = np.asarray(run.state.direction), np.asarray(run.y)
    cost = 0.5 * ((y - 1) ** 2).sum(axis=1) + 0.5 * np.maximum(y - 0.9, 0).sum(axis=1)
    stepped = run.state.centre[1:-1] - 2e-3 * 2 / dither * np.diff(cost[1:])[:, None] * e[1:-1]
    np.testing.assert_allclose(run.state.centre[2:], np.clip(stepped, -1, [0.6, 1]), atol=1e-12)
    np.testing.assert_allclose(
        run.u, np.clip(run.state.centre + dither * e, -1, [0.6, 1]), atol=1e-15
    )
    np.testing.assert_allclose(np.linalg.norm(e[1:], axis=1), 1)
    np.testing.assert_allclose(run.u[-500:].mean(axis=0), fes.equilibrium(run.loop).u, atol=0.04)


class Wrapper(fes.AbstractController):
    inner: fes.AbstractController

    def init(self, u0):
        return self.inner.init(u0)

    def step(self, state, y, t=0.0):
        return self.inner.step(state, y, t)

    def input(self, state):
        return self.inner.input(state)


@pytest.mark.slow
def test_a_radius_that_would_mislead_is_refused():
    loop = fes.ClosedLoop(lag(), fes.ModelFree(fes.NLP(to_one, fes.Box(-9, 9)), 0.01, 0.05), 30.0)
    wrapped = eqx.tree_at(lambda own: own.controller, learning(), Wrapper(learning().controller))
    for own in (loop, wrapped):
        with pytest.raises(ValueError, match="no spectral radius"):
            fes.spectral_radius(own)
    with pytest.raises(ValueError, match="no spectral radius"):
        fes.sweep(loop, {"tau": [1.0]}, metrics="decay_rate")
    grid = fes.sweep(loop, {"controller.gamma": [0.01, 3.0]}, 2000, progress=False)
    assert "spectral_radius" not in grid and (grid.status == fes.Status.OK).all()
    assert grid.verdict[0] == fes.Verdict.CONVERGED != grid.verdict[1]
    assert fes.tune(
        loop, {"controller.gamma": (1e-3, 0.05)}, "regret", steps=200, iterations=5
    ).margin_reached
    assert fes.certify(loop).tau_min == fes.certify(learning()).tau_min == np.inf


def test_a_map_over_seeds_shows_their_mean_or_a_quantile():
    axes = {"controller.sensitivity.seed": range(5), "controller.gamma": [0.05, 0.1, 0.2]}
    grid = fes.sweep(learning(), axes, 50, ["regret", "verdict"], progress=False)
    for quantile, expected in (
        (None, grid.regret.values.mean(axis=0)),
        (0.5, np.median(grid.regret, axis=0)),
    ):
        (ax,) = fes.plot.stability_map(grid, quantile=quantile).axes
        np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)
        assert "over sensitivity seed" in ax.get_title()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: learning(dither=-1), "dither must be finite and not negative"),
        (lambda: learning(dither=[1, 1, 1]), r"dither must be a number or have shape \(2,\)"),
        (lambda: learning(learner={"forgetting": 2}), "forgetting must be at most 1"),
        (lambda: learning(np.ones((2, 2))), "sensitivity must have shape"),
        (lambda: fes.ModelFree(program(**LIMIT), 0.1, 0.1), "penalty=Band"),
        (lambda: fes.ModelFree(program(), 0.1, 0.0), "dither must be positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
