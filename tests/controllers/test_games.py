import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from oracles import lag

import fesjax as fes
from fesjax._numerics.degrees import is_affine


def summed(players):
    """A plant whose output is the sum of the actions, after a lag."""
    return fes.LinearPlant([[-1]], np.ones((1, players)), [[1]])


def a11():
    costs = [lambda y, u: (y[0] - 1) ** 2, lambda y, u: (y[1] - 0.5) ** 2]
    return fes.Game(costs, coupling=fes.Polyhedron([1, 1], 1)), lag(2)


def river_basin():
    a, b = jnp.array([0.1, 0.12, 0.15]), jnp.array([0.01, 0.05, 0.01])
    shared = fes.Polyhedron([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]], 100)

    def cost(y, u, i):
        return u * (a[i] + b[i] * u - 3 + 0.01 * y)

    return fes.Game(cost, fes.Box(0), shared, players=3), summed(3)


def cournot():
    c, beta = jnp.array([10, 8, 6, 4, 2]), jnp.array([1.2, 1.1, 1, 0.9, 0.8])

    def cost(y, u, i):
        power = (beta[i] + 1) / beta[i]
        return c[i] * u + 5 ** (-1 / beta[i]) * u**power / power - u * (5000 / y) ** (1 / 1.1)

    return fes.Game(cost, fes.Box(0), fes.Polyhedron(np.ones(5), 75), players=5), summed(5)


def harker():
    costs = [
        lambda y, u: u**2 + 8 / 3 * u * y[1] - 34 * u,
        lambda y, u: u**2 + 1.25 * u * y[0] - 24.25 * u,
    ]
    return fes.Game(costs, [fes.Box(0, 10)] * 2, fes.Polyhedron([1, 1], 15)), lag(2)


# Facchinei and Kanzow's problems A.11, A.13 and A.16, and Harker's example; then the gains used.
PUBLISHED = {
    a11: ([0.75, 0.25], [0.5], {}),
    river_basin: ([21.144796, 16.027853, 2.725963], [0.574360, 0], {"gamma": 1, "gamma_c": 0.01}),
    cournot: (
        [10.403848, 13.035883, 15.407391, 17.381550, 18.771328],
        [27.928565],
        {"gamma": 0.2, "gamma_c": 0.1},
    ),
    harker: ([5, 9], [0], {"gamma": 0.2, "gamma_c": 0.1}),
}


@pytest.mark.parametrize("build", PUBLISHED)
def test_published_equilibria(build):
    (game, plant), (u, dual, gains) = build(), PUBLISHED[build]
    controller = fes.ForwardBackward(game, fes.ModelSensitivity(plant), **gains)
    loop = fes.ClosedLoop(plant, controller, tau=4.0, u0=8.0, x0=8.0)
    run, found = fes.simulate(loop, 3000), fes.equilibrium(loop)
    assert run.status == found.status == fes.Status.OK
    np.testing.assert_allclose([run.u[-1], found.u], [u, u], atol=1e-5, rtol=0)
    np.testing.assert_allclose([run.state.dual[-1], found.dual], [dual, dual], atol=1e-5, rtol=0)


def test_best_responses_reach_the_equilibrium():
    for build, options in [(harker, {"gamma_c": 0.05}), (a11, {"gamma": 0.5, "gamma_c": 0.3})]:
        game, plant = build()
        loop = fes.ClosedLoop(plant, fes.BestResponse(game, np.eye(2), **options), tau=8.0, u0=1.0)
        np.testing.assert_allclose(fes.simulate(loop, 400).u[-1], PUBLISHED[build][0], atol=1e-6)


def test_lemma_gains_are_exact_for_an_affine_game_and_labelled_otherwise():
    game, plant = river_basin()
    controller = fes.ForwardBackward(game, np.ones((1, 3)))
    jacobian = np.diag([0.03, 0.11, 0.03]) + 0.01
    mu, ell = np.linalg.eigvalsh(jacobian)[[0, -1]]
    norms = np.linalg.norm(game.coupling.A, axis=0)
    assert controller.constants.exact
    np.testing.assert_allclose(controller.gamma, 1 / (norms + ell**2 / mu))
    assert controller.gamma_c == pytest.approx(1 / (norms.sum() + ell**2 / mu))
    quartic = fes.Game(lambda y, u, i: u**4 / 12 + u**2, fes.Box(-1, 1), players=2)
    constants = fes.ForwardBackward(quartic, np.eye(2)).constants
    assert not constants.exact and 2 <= constants.monotonicity < 2.01 and constants.lipschitz == 3


@pytest.mark.parametrize(
    ("fn", "affine"),
    [
        (jax.grad(lambda x: ((x - 1) ** 2).sum() + x[0] * x[1]), True),
        (jax.grad(lambda x: (x**3).sum()), False),
        (jax.grad(lambda x: jnp.abs(x).sum() + (x**2).sum()), False),
        (lambda x: x + jnp.floor(x / 1e9), False),
        (lambda x: x + jnp.where(x > 1e9, 1.0, 0.0), False),
    ],
)
def test_only_affine_functions_are_called_affine(fn, affine):
    assert is_affine(fn, 2) == affine


def test_players_of_different_sizes_can_step_alone():
    costs = [lambda y, u: ((y - 2) ** 2).sum() + (u**2).sum(), lambda y, u: (u[0] - y[0] - 1) ** 2]
    sets = [fes.Polyhedron([[1, 2]], 0.4), fes.Box(0, 5)]
    S = np.array([[1, 0.5, 0.1], [0, 1, 0.2]])
    game = fes.Game(costs, sets, fes.Polyhedron([1, 1, 1], 0.5))
    controller = fes.ForwardBackward(game, S, [0.1, 0.2], 0.3)
    state = controller.init([0.1, 0.1, 1.0])._replace(dual=jnp.array([0.4]))
    y = np.array([0.5, 0.3])
    free = 0.1 - 0.1 * (2 * S[:, :2].T @ (y - 2) + 0.2 + 0.4)
    expected = np.r_[free - (free @ [1, 2] - 0.4) / 5 * np.array([1, 2]), 1 - 0.2 * (-0.9 + 0.4)]
    alone = [controller.player_step(i, u, y, state.dual) for i, u in enumerate([[0.1, 0.1], [1.0]])]
    together = controller.step(state, y)
    np.testing.assert_allclose([np.concatenate(alone), together.u], [expected] * 2)
    dual = 0.4 + 0.3 * (2 * expected.sum() - 1.2 - 0.5)
    np.testing.assert_allclose(
        [together.dual, controller.coordinator_step(0.4, expected, state.u)], dual
    )


def quadratic(y, u, i, M, q):
    return u[0] * (M[i] @ y - M[i, i] * y[i] + M[i, i] * u[0] / 2 + q[i])


@pytest.mark.slow
@example(288, 0.0)  # in both, Newton's system is singular on the way
@example(35, 4.0)
@given(st.integers(0, 2**32 - 1), st.floats(0, 7))
def test_badly_conditioned_games_with_a_planted_equilibrium(seed, digits):
    rng, n = np.random.default_rng(seed), 8
    basis, skew = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n))
    M = basis @ np.diag(np.geomspace(10**-digits, 1, n)) @ basis.T + rng.choice([0, 1e-3, 1]) * (
        skew - skew.T
    )
    u, A = np.r_[0, 0, 1, rng.uniform(0.1, 0.9, n - 3)], rng.normal(size=(3, n))
    dual, normal = np.r_[rng.uniform(0.1, 2, 2), 0], np.r_[-1, -0.1, 0.5, np.zeros(n - 3)]
    cost = fes.Parametric(quadratic, M=M, q=-M @ u - A.T @ dual - normal)
    game = fes.Game(cost, fes.Box(0, 1), fes.Polyhedron(A, A @ u + [0, 0, 0.5]), players=n)
    found = fes.equilibrium(fes.ClosedLoop(lag(n), fes.ForwardBackward(game, np.eye(n), 1, 1), 1.0))
    np.testing.assert_allclose(np.r_[found.u, found.dual], np.r_[u, dual], atol=1e-7)


@pytest.mark.slow
def test_the_check_names_the_condition_that_fails():
    def report(game):
        return fes.check_game(
            fes.ClosedLoop(lag(2), fes.ForwardBackward(game, np.eye(2), 0.1, 0.1), 1.0)
        )

    rivals = fes.Game(lambda y, u, i: u**2 + 3 * u * y[1 - i], fes.Box(-1, 1), players=2)
    assert report(rivals).failed == ("C1",) and report(rivals).monotonicity == pytest.approx(-1)
    with pytest.raises(ValueError, match="not strongly monotone.*eigenvalue -1"):
        fes.ForwardBackward(rivals, np.eye(2))
    cusp = fes.Game(lambda y, u, i: u**2 + u * (1 + jnp.sqrt(y[1 - i])), fes.Box(0, 1), players=2)
    assert "C2" in report(cusp).failed
    twice = fes.Game(a11()[0].costs, coupling=fes.Polyhedron([[1, 1], [2, 2]], [1, 2]))
    assert "C3 fails: 2 active constraints have rank 1" in str(report(twice))


def test_bad_input():
    game, plant = a11()
    with pytest.raises(ValueError, match="one for each of the 2 players"):
        fes.ForwardBackward(game, np.eye(2), [1, 2, 3], 1)
    with pytest.raises(ValueError, match="2 entries, but the plant has 3 inputs"):
        fes.ClosedLoop(lag(3), fes.ForwardBackward(game, np.eye(2), 1, 1), 1.0)
    with pytest.raises(ValueError, match="coupling has dimension 3"):
        fes.Game(game.costs, coupling=fes.Polyhedron([1, 1, 1], 1))
