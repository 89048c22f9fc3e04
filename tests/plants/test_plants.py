import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, held, spring_plant, stable_matrices

import fesjax as fes


@given(st.integers(0, 2**32 - 1))
def test_linear_steady_state_is_at_rest(seed):
    rng = np.random.default_rng(seed)
    A, B, C = stable_matrices(rng, 4, 2, 3)
    Bw, Dw, u, w = rng.normal(size=(4, 1)), rng.normal(size=(3, 1)), rng.normal(size=2), [0.7]
    plant = fes.LinearPlant(A, B, C, Bw, Dw)
    x = np.linalg.solve(A, -B @ u - Bw @ w)
    np.testing.assert_allclose(plant.steady_state(u, w), x, atol=1e-10)
    np.testing.assert_allclose(plant.steady_output(u, w), C @ x + Dw @ w, atol=1e-10)
    np.testing.assert_allclose(plant.sensitivity(u), -C @ np.linalg.solve(A, B), atol=1e-10)


@pytest.mark.parametrize("touched", [2, 5])
def test_bilinear_plant_against_its_dense_formula(touched):
    rng = np.random.default_rng(touched)
    A, B, C = stable_matrices(rng, 5, 2, 3)
    Bw, Bxu, Bwu = rng.normal(size=(5, 3)), np.zeros((2, 5, 5)), np.zeros((2, 5, 3))
    Bxu[1, :touched, :touched] = 0.2 * rng.normal(size=(touched, touched))
    Bwu[:, :touched] = rng.normal(size=(2, touched, 3))
    plant = fes.BilinearPlant(A, B, C, Bw, Bxu=Bxu, Bwu=Bwu)
    x, u, w = rng.normal(size=5), np.array([0.3, -0.4]), rng.normal(size=3)

    def rate(x, u):
        return A @ x + B @ u + Bw @ w + u @ (Bxu @ x + Bwu @ w)

    def output(u):
        return C @ np.linalg.solve(A + np.tensordot(u, Bxu, 1), -rate(np.zeros(5), u))

    np.testing.assert_allclose(plant.term.vf(0, x, (u, w)), rate(x, u), atol=1e-12)
    np.testing.assert_allclose(plant.steady_output(u, w), output(u), atol=1e-11)
    np.testing.assert_allclose(plant.sensitivity(u, w), central_difference(output, u), atol=1e-7)
    np.testing.assert_array_equal(plant.Bxu, Bxu)
    np.testing.assert_array_equal(plant.Bwu, Bwu)


@pytest.mark.slow
def test_nonlinear_sensitivity_and_its_derivative_match_finite_differences():
    def output(u):
        return scipy.optimize.brentq(lambda x: x + 0.3 * x**3 - u - 0.5, -9, 9, xtol=1e-14)

    def sensitivity(u):
        return spring_plant().sensitivity(u, 0.5)[0, 0]

    assert spring_plant().steady_output(2.0, 0.5)[0] == pytest.approx(output(2.0), abs=1e-12)
    assert sensitivity(2.0) == pytest.approx(central_difference(output, 2.0), abs=1e-8)
    assert jax.grad(sensitivity)(2.0) == pytest.approx(
        central_difference(sensitivity, 2.0), abs=1e-8
    )


@pytest.mark.parametrize(
    ("f", "guess", "u", "expected"),
    [
        (lambda x, u, w: u - x**3, 0.0, 8.0, 2.0),  # singular Jacobian at the guess
        (lambda x, u, w: u - jnp.arctan(x), 30.0, 0.5, np.tan(0.5)),  # Newton overshoots
        (lambda x, u, w: u + x - x**3, 0.01, 0.0, 1.0),  # the nearest root is unstable
        (lambda x, u, w: 1e-7 * (u - x), 0.0, 3e6, 3e6),  # slow, and far away
        (lambda x, u, w: u - jnp.tanh(x), 0.0, 2.0, np.nan),  # there is none
    ],
)
def test_steady_state_search_follows_the_dynamics(f, guess, u, expected):
    plant = fes.Plant(f, lambda x, w: x, nx=1, nu=1, guess=guess)
    np.testing.assert_allclose(plant.steady_state(u), [expected], rtol=1e-10)


def test_term_works_in_diffrax():
    plant = fes.LinearPlant([[-1, 2], [0, -3]], [[1], [1]], [[1, 0]])
    args = jnp.ones(1), None
    solution = diffrax.diffeqsolve(plant.term, diffrax.Tsit5(), 0, 1, 0.01, jnp.zeros(2), args)
    np.testing.assert_allclose(solution.ys[0], held(plant.A, plant.B, 1)[1][:, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"B": np.ones((3, 1))},
            r"B must have 2 rows to match A \(2, 2\), but has shape \(3, 1\)\.",
        ),
        ({"C": np.ones((1, 3))}, "C must have 2 columns"),
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"A": [[1, 2], [3]]}, "A must be numbers in rows of equal length"),
        ({"A": [[0, np.nan], [1, 1]]}, r"A\[0, 1\] is nan"),
        ({"A": 1j * np.eye(2)}, "A must be real"),
        ({"Bw": np.ones((2, 2)), "Dw": np.ones((1, 1))}, "Dw must have 2 columns to match Bw"),
        ({"names": {"y": ["a", "b"]}}, r"names\['y'\] must hold 1"),
    ],
)
def test_bad_matrices(changes, message):
    with pytest.raises(ValueError, match=message):
        fes.LinearPlant(**{"A": -np.eye(2), "B": [1, 1], "C": [1, 0]} | changes)


def test_bad_functions():
    with pytest.raises(ValueError, match=r"f must return shape \(3,\)"):
        fes.Plant(lambda x, u, w: x[:2], lambda x, w: x, nx=3, nu=1)
    with pytest.raises(TypeError, match=r"f\(x, u, w\) cannot be traced.*jax.numpy"):
        fes.Plant(lambda x, u, w: np.array([-x[0]]), lambda x, w: x, nx=1, nu=1)
    with pytest.raises(ValueError, match=r"f\(x, u, w\) fails.*w \(0,\)"):
        fes.Plant(lambda x, u, w: w[0] - x, lambda x, w: x, nx=1, nu=1)
    with pytest.raises(ValueError, match=r"f\(x, u, w\) fails.*u \(1,\)"):
        fes.Plant(lambda x, u, w: u[1] - x, lambda x, w: x, nx=1, nu=1)
    with pytest.raises(ValueError, match="Did you mean 'damping'"):
        fes.Parametric(lambda x, damping: x, dampnig=1.0)
