"""Claims that a proof must not take on trust."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated

import fesjax as fes


def with_cost(extra, size=1, goal=1.0):
    problem = fes.NLP(lambda y, u: ((y - goal) ** 2).sum() / 2 + extra(y).sum(), fes.Box(-900, 900))
    return fes.ClosedLoop(lag(size), fes.ProximalGradient(problem, np.eye(size), 0.3), 6.0)


FALSE = {
    "a hinge far from rest": (lambda y: 0.01 * jnp.maximum(y - 77.7, 0), 1),
    "a where": (lambda y: jnp.where(y < -3.3, -0.5 * (y + 3.3), 0.0), 1),
    "a kink between two outputs": (lambda y: 0.1 * jnp.abs(y[0] - 2 * y[1] - 40), 2),
    "the root of a square": (lambda y: jnp.sqrt((y - 5.5) ** 2), 1),
    "a ball": (lambda y: jnp.maximum((y**2).sum() - 1e4, 0) / 4, 2),
    "a steep wall": (lambda y: jax.nn.softplus(300 * (y - 123.4)) / 10, 1),
}
TRUE = {
    "a squared hinge": lambda y: jnp.maximum(y - 2, 0) ** 2 / 2,
    "Huber's": lambda y: jnp.where(jnp.abs(y - 3) < 1, (y - 3) ** 2 / 2, jnp.abs(y - 3) - 0.5),
    "a soft wall": lambda y: jax.nn.softplus(y - 2),
}


def slow_but_first(names):
    return [n if i == 0 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(names)]


@pytest.mark.parametrize("name", slow_but_first(FALSE))
def test_a_kink_or_a_wall_refutes_the_range(name):
    certificate = fes.certify(with_cost(*FALSE[name]), curvature=(1, 2))
    assert not certificate.covers_loop and "kink" in str(certificate)


@pytest.mark.parametrize("name", slow_but_first(TRUE))
def test_a_slope_that_only_bends_is_proven(name):
    assert fes.certify(with_cost(TRUE[name]), curvature=(1, 2)).covers_loop


@pytest.mark.slow
def test_a_map_tests_the_range_too():
    claim, axes = fes.metrics.Certified(curvature=(1, 2)), {"controller.gamma": [0.3, 3.0]}
    assert fes.sweep(with_cost(TRUE["Huber's"]), axes, metrics=claim).certified.values.tolist() == [
        1,
        0,
    ]
    assert not fes.sweep(with_cost(*FALSE["a where"]), axes, metrics=claim).certified.any()


def test_supplied_constants_do_not_stand_against_the_radius():
    wrong = {"alpha3": 1, "alpha4": 1, "alpha5": 2, "eta": 0.5, "L_T": 0.5, "L_g": 1, "L_p": 1}
    certificate = fes.certify(regulated(lag(), gamma=2.5, tau=9.0), fes.theory.Constants(**wrong))
    assert not certificate.covers_loop and "spectral radius at tau = 9 is 1.499" in str(certificate)


@pytest.mark.slow
def test_one_cell_that_is_too_large_leaves_the_others_their_proofs():
    loop = regulated(lag(), gamma=0.1, delay=3.0)
    grid = fes.sweep(loop, {"tau": [0.005, 6.0]}, metrics="certified")
    assert grid.certified.values.tolist() == [0, 1]


def test_a_controller_that_never_rests_has_no_contraction_rate():
    loop = regulated(lag())
    blind = fes.ClosedLoop(loop.plant, fes.ModelFree(loop.controller.problem, 0.1, 0.05), 5.0)
    with pytest.raises(ValueError, match="never lets it rest"):
        fes.theory.contraction_rate(blind)
