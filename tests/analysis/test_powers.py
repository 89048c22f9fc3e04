"""The spectral radius from powers of the matrix, against NumPy's eigenvalues."""

import jax
import numpy as np
import pytest
import scipy.linalg

from fesjax._kernel.call import in_kernel
from fesjax.analysis._powers import Provisional, by_growth, by_subspace, modulus_in_sweep


def radii(matrices):
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def by_kernel_and_host(matrices):
    batch = jax.vmap(lambda matrix: in_kernel(lambda: Provisional.of(matrix, np.True_)))
    return jax.jit(batch)(matrices).mended()


def rescaled(rng, matrices):
    units = 2.0 ** rng.integers(-40, 40, matrices.shape[:-1])
    return matrices * units[..., None, :] / units[..., None]


def turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize("n", [2, 3, 6])
def test_small_matrices_in_any_units(n):
    rng = np.random.default_rng(n)
    matrices = rng.normal(size=(2000, n, n)) * 10 ** rng.uniform(-3, 3, (2000, 1, 1))
    scaled = rescaled(rng, matrices)
    assert jax.jit(jax.vmap(by_growth))(scaled)[1].mean() > 0.9
    ours = by_kernel_and_host(scaled)
    np.testing.assert_allclose(ours, radii(matrices), rtol=1e-10)


def test_small_matrices_that_defeat_powers():
    cases = [
        (np.zeros((3, 3)), 0),
        (np.eye(3, k=1), 0),
        (np.eye(3), 1),
        (0.9 * np.eye(3) + np.eye(3, k=1), 0.9),
        (0.5 * np.roll(np.eye(3), 1, 0), 0.5),
        (scipy.linalg.block_diag(0.7 * turn(np.pi / 4), 0.1), 0.7),
        (np.diag([0.3, -0.3, 0.3 - 1e-9]), 0.3),
        (1e200 * np.eye(3), 1e200),
        (1e-200 * np.eye(3), 1e-200),
    ]
    matrices, expected = map(np.array, zip(*cases, strict=True))
    ours = by_kernel_and_host(matrices)
    np.testing.assert_allclose(ours, expected, rtol=1e-11)
    assert ours[2] == 1


def test_large_matrices():
    rng, n = np.random.default_rng(0), 130

    def similar(*blocks):
        basis = np.eye(n) + rng.normal(size=(n, n)) / (4 * n**0.5)
        return basis @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(basis)

    fast = np.exp(-rng.uniform(0.1, 30, n))
    usual = np.array([similar(0.99 * turn(0.3), *fast[2:]), similar(1.2, -1.2, *fast[2:])])
    hard = [
        similar(*(0.9 * turn(angle) for angle in rng.uniform(0, 3, n // 2))),
        0.5 * np.eye(n) + 0.4 * np.eye(n, k=-1),
        rng.normal(size=(n, n)),
        np.zeros((n, n)),
    ]
    assert jax.jit(jax.vmap(by_subspace))(usual)[1].all()
    matrices = np.concatenate([usual, rescaled(rng, usual), hard])
    ours = jax.jit(jax.vmap(modulus_in_sweep))(matrices)
    np.testing.assert_allclose(ours, [0.99, 1.2, 0.99, 1.2, *radii(hard)], rtol=1e-10)
