"""A matrix as the step of ProximalGradient."""

import jax
import numpy as np
import pytest
from oracles import central_difference, held, lag, stable_matrices
from scipy.optimize import lsq_linear

import fesjax as fes


def random_loop(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    (A, B, C), units = stable_matrices(rng, 4, 3, 3), np.array([unit, 1, 1 / unit])
    K, target = -C @ np.linalg.solve(A, B), 2 * rng.normal(size=3)
    step = 0.4 * np.linalg.inv(K.T @ K + 0.05 * np.eye(3))
    cost = fes.Parametric(lambda y, u, r: 0.5 * ((y - r) ** 2).sum(), r=target)
    controller = fes.ProximalGradient(
        fes.NLP(cost, fes.Box(-units, units)), K / units, step * units * units[:, None]
    )
    return fes.ClosedLoop(fes.LinearPlant(A, B / units, C), controller, 9.0), (
        A,
        B,
        C,
        K,
        target,
        step,
        units,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "unit"), [(0, 1), (1, 1), (2, 1e8), (3, 1e-8)])
def test_it_projects_in_the_inverses_norm_and_rests_at_the_optimum(seed, unit):
    loop, (A, B, C, K, target, step, units) = random_loop(seed, unit)
    (Phi, Gamma), root = held(A, B, 9.0), np.linalg.cholesky(np.linalg.inv(step)).T
    x, inputs = np.zeros(4), [np.zeros(3)]
    for _ in range(40):
        x = Phi @ x + Gamma @ inputs[-1]
        free = inputs[-1] - step @ K.T @ (C @ x - target)
        inputs.append(lsq_linear(root, root @ free, (-1, 1), "bvls", 1e-14).x)
    np.testing.assert_allclose(fes.simulate(loop, 40).u / units, inputs, atol=1e-9)
    optimum = lsq_linear(K, target, (-1, 1), "bvls", 1e-14).x
    np.testing.assert_allclose(fes.simulate(loop, 4000).u[-1] / units, optimum, atol=1e-6)
    assert np.isclose(np.abs(optimum).max(), 1) and fes.spectral_radius(loop) < 1
    proof = fes.certify(loop)
    assert fes.spectral_radius(loop.replace({"tau": proof.tau_min})) < 1


@pytest.mark.slow
def test_it_is_swept_differentiated_and_checked():
    loop, (*_, step, _) = random_loop(0)

    @jax.jit
    def cost(scale):
        return fes.measure(loop.replace({"controller.gamma": scale * step}), "cost", 8)

    np.testing.assert_allclose(jax.grad(cost)(0.9), central_difference(cost, 0.9), rtol=1e-6)
    grid = fes.sweep(loop, {"controller.gamma": [0.9 * step, -step, np.triu(step)]}, 8, "cost")
    np.testing.assert_allclose(grid.cost, [cost(0.9), np.nan, np.nan])
    assert fes.cross_check(loop).passed


@pytest.mark.parametrize(
    ("step", "inputs", "message"),
    [
        ([[1, 2], [2, 1]], None, "positive definite"),
        ([[1, 0.5], [0, 1]], None, "symmetric"),
        (np.ones((2, 3)), None, r"shape \(2,\) or \(2, 2\)"),
        (np.eye(3), None, r"shape \(2,\) or \(2, 2\)"),
        (np.eye(2), fes.Ball(), "a Box or a Polyhedron, not a Ball"),
    ],
)
def test_bad_matrices(step, inputs, message):
    with pytest.raises(ValueError, match=message):
        controller = fes.ProximalGradient(fes.NLP(lambda y, u: y @ y, inputs), np.eye(2), step)
        fes.simulate(fes.ClosedLoop(lag(2), controller, 1.0), 1)
