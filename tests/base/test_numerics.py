import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference

from fesjax._numerics.expm import expm, is_hurwitz
from fesjax._numerics.solve import solve

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.floats(-6, 2))
def test_expm_matches_scipy(seed, exponent):
    matrix = np.random.default_rng(seed).normal(size=(5, 5)) * 10**exponent
    expected = scipy.linalg.expm(matrix)
    np.testing.assert_allclose(expm(matrix), expected, atol=1e-11 * max(np.abs(expected).max(), 1))


def test_expm_keeps_the_slow_mode_of_a_very_stiff_matrix():
    assert expm(jnp.diag(jnp.array([-1e12, -1e-3])))[1, 1] == pytest.approx(
        np.exp(-1e-3), abs=1e-14
    )


@pytest.mark.parametrize(("real_part", "stable"), [(-1e-6, True), (0.0, False), (1e-6, False)])
def test_hurwitz_test_near_the_axis(real_part, stable):
    assert is_hurwitz(jnp.array([[real_part, 3.0], [-3.0, real_part]])) == stable


@pytest.mark.parametrize("size", [1, 2, 7, 45])
def test_solve_matches_numpy_and_differentiates(size):
    rng = np.random.default_rng(size)
    matrices, rhs = rng.normal(size=(6, size, size)), rng.normal(size=size)
    matrices[0, 0, 0] *= size == 1  # needs a pivot
    solved = jax.jit(jax.vmap(solve, (0, None)))(matrices, rhs)
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, rhs), rtol=1e-10)
    shifted = jax.jit(lambda s: solve(matrices[1] + s * matrices[2], rhs).sum())
    assert jax.grad(shifted)(0.0) == pytest.approx(central_difference(shifted, 0.0, 1e-7), rel=1e-5)
