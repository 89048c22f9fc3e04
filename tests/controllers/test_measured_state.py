"""A model that is linearised at an estimate of the state, instead of at its own steady state."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import lag, regulated, spring_plant, stable_matrices

import fesjax as fes


def at_rest(y):
    return jnp.pad(y, (0, 1))


@pytest.mark.slow
def test_it_finds_the_optimum_under_a_disturbance_that_it_does_not_know():
    # At rest u = y + 0.3 y³ - w, so the slope depends on y alone.
    def slope(y):
        return y - 1 + 0.5 * (y + 0.3 * y**3 - 2) * (1 + 0.9 * y**2)

    plant, best = spring_plant(), scipy.optimize.brentq(slope, 0, 3, xtol=1e-14)
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum() + 0.5 * u @ u)
    measured, nominal, exact = (
        fes.ClosedLoop(plant, fes.JosephyNewton(problem, own, damping=1.0), 12.0, 2.0)
        for own in (
            fes.ModelSensitivity(plant, state=at_rest),
            fes.ModelSensitivity(plant, 0.0),
            lambda u, y: 1 / (1 + 0.9 * y[None] ** 2),
        )
    )
    assert fes.simulate(measured, 80).y[-1, 0] == pytest.approx(best, abs=1e-7)
    assert abs(fes.simulate(nominal, 80).y[-1, 0] - best) > 0.05
    grids = [fes.sweep(own, {"tau": [4.0, 12.0]}, 20, progress=False) for own in (measured, exact)]
    for name in ("spectral_radius", "tracking_error"):
        np.testing.assert_allclose(grids[0][name], grids[1][name], rtol=1e-8)


@pytest.mark.parametrize("touched", [2, 5])
@pytest.mark.slow
def test_a_bilinear_plant_against_its_jacobians(touched):
    rng = np.random.default_rng(0)
    (A, B, C), Bw, estimate = stable_matrices(rng, 5, 2, 3), *rng.normal(size=(2, 5, 3))
    Bxu, Bwu, u, y = (
        np.zeros((2, 5, 5)),
        np.zeros((2, 5, 3)),
        rng.normal(size=2),
        rng.normal(size=3),
    )
    Bxu[:, :touched, :touched], Bwu[:, :touched] = 0.1 * rng.normal(size=(2, touched, touched)), 0.3
    plant = fes.BilinearPlant(A, B, C, Bw, Bxu=Bxu, Bwu=Bwu)
    model = fes.ModelSensitivity(plant, lambda y: y, lambda y: estimate @ y)
    by_input = B + (Bxu @ estimate @ y + Bwu @ y).T
    expected = -C @ np.linalg.solve(A + np.tensordot(u, Bxu, 1), by_input)
    np.testing.assert_allclose(model(u, y), expected, rtol=1e-10)
    np.testing.assert_allclose(model.step(model.init(u), u, y)[1], expected, rtol=1e-10)


def test_bad_input_and_a_disturbance_that_still_matters():
    with pytest.raises(ValueError, match=r"state\(y\) must return shape \(2,\)"):
        fes.ModelSensitivity(spring_plant(), state=lambda y: y)
    assert fes.ModelSensitivity(lag(), state=lambda y: y)(np.ones(1), np.ones(1)) == 1
    plant = fes.Plant(lambda x, u, w: u * (1 + w) - x, lambda x, w: x, nx=1, nu=1, nw=1)
    with pytest.raises(ValueError, match="assumes w = 0"):
        regulated(plant, fes.ModelSensitivity(plant, state=lambda y: y), disturbance=-2.0)
