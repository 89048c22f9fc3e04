"""The default integrator on stiff plants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import stiff
from oracles import held
from stiff import by_scipy, regulated

import fesjax as fes
from fesjax._numerics.banded import Band
from fesjax.simulation._attempts import first_attempt, next_attempt
from fesjax.simulation.integrators import _rodas, _switching

slow = pytest.mark.slow
TIGHT = {"rtol": 1e-9, "atol": 1e-22}


def test_rodas_has_order_five_and_four_within_a_step():
    def errors(h):
        t, x = 0.3, np.array([1 / (1 + 0.3**2)])  # x' = -2 t x²
        W = 1 + _rodas.GAMMA * h * 4 * t * x
        moves = _rodas.increments(lambda t, x: -2 * t * x**2, lambda b: b / W, t, h, x, -2 * x**2)
        return np.array(
            [
                abs(x + _rodas.weights_after(s) @ moves - 1 / (1 + (t + s * h) ** 2))[0]
                for s in (0.4, 1)
            ]
        )

    np.testing.assert_allclose(np.log2(errors(0.04) / errors(0.02)), [5, 6], atol=0.35)


@pytest.mark.parametrize(
    ("size", "width"), [(23, 2), pytest.param(9, 1, marks=slow), pytest.param(50, 7, marks=slow)]
)
def test_a_shuffled_band_is_found_and_solved(size, width):
    rng = np.random.default_rng(size)
    A = np.triu(np.tril(rng.normal(size=(size, size)), width), -width) + 4 * width * np.eye(size)
    A, b = A[np.ix_(*[rng.permutation(size)] * 2)], rng.normal(size=(size, 2))
    band = Band.of(scipy.sparse.csr_array(A != 0))

    @jax.jit
    def solved(b):
        matrix = band.matrix(lambda x: A @ x, b[:, 0])
        matrix = matrix._replace(diagonal=matrix.diagonal + np.eye(band.width))
        return band.from_blocks(matrix.factorised()(band.into_blocks(b)))

    assert band.width <= 2 * width
    np.testing.assert_allclose(solved(b), np.linalg.solve(A + np.eye(size), b), atol=1e-13)


@pytest.mark.parametrize(
    ("f", "x0", "tau", "gamma"),
    [
        (stiff.robertson, [1, 0, 0], 100.0, 0.3),
        (stiff.dimerisation, [5.0], 0.5, 0.3),
        pytest.param(stiff.oregonator, [1, 2, 3], 30.0, 1e-5, marks=slow),
    ],
)
def test_stiff_kinetics_agree_with_radau(f, x0, tau, gamma):
    run = fes.simulate(regulated(f, x0, tau, gamma), 2)
    assert run.status == fes.Status.OK
    np.testing.assert_allclose(run.x, by_scipy(f, x0, tau, 2, gamma, **TIGHT), rtol=1e-6)


def test_a_plant_that_is_not_stiff_compiles_no_implicit_step(monkeypatch):
    monkeypatch.setattr("fesjax.simulation.integrators._switching.SwitchingSteps.over", None)
    loop = regulated(lambda p, x, u: u - 1.7 * x**3, [0.2], 2.0)
    assert fes.simulate(loop, 3).status == fes.Status.OK
    assert jax.grad(lambda tau: fes.simulate(loop.replace({"tau": tau}), 3).y.sum())(2.0) != 0


@slow
def test_extreme_units_and_a_jump_within_the_period():
    units, time = np.array([1e-6, 1e6, 1e3]), 1e-5

    def scaled(x, u, w):
        return stiff.robertson(jnp, x / units, u + w) * units / time

    plant = fes.Plant(scaled, lambda x, w: x[:1], nx=3, nu=1, nw=1)
    controller = fes.ProximalGradient(fes.NLP(lambda y, u: 0 * u.sum()), [[1.0]], 0.1)
    jump = fes.signals.Step(30 * time, 0.0, 1.0)
    run = fes.simulate(fes.ClosedLoop(plant, controller, 100 * time, jump, [1e-6, 0, 0], 1.0), 1)
    before = by_scipy(stiff.robertson, [1, 0, 0], 30.0, 1, **TIGHT)[-1]
    after = by_scipy(lambda p, x, u: stiff.robertson(p, x, 2 * u), before, 70.0, 1, **TIGHT)[-1]
    np.testing.assert_allclose(run.x[-1] / units, after, rtol=1e-6)


@slow
def test_a_stiff_reactor_through_sweep_tune_and_cross_check():
    loop, axes = regulated(stiff.reactor, [0.1, 0, 0.1], 2.0), {"controller.gamma": [0.3, 1.0]}
    metrics = {
        "last": fes.metrics.Final(lambda s: s.y[0]),
        "peak": fes.metrics.Continuous(fes.metrics.Max(lambda s: s.y[0])),
    }
    grid = fes.sweep(loop, axes, 4, metrics)
    assert grid.engine == "kernel" and not grid.status.any()
    fine = [
        fes.simulate(loop.replace({"controller.gamma": g}), 4, substeps=200).between.y.max()
        for g in (0.3, 1.0)
    ]
    last = [
        by_scipy(stiff.reactor, [0.1, 0, 0.1], 2.0, 4, g, method="LSODA", rtol=1e-10, atol=1e-16)[
            -1, -1
        ]
        for g in (0.3, 1.0)
    ]
    np.testing.assert_allclose(grid["last"], last, rtol=1e-6)
    np.testing.assert_allclose(grid.peak, fine, rtol=3e-5)
    assert fes.cross_check(loop, 3).passed

    dense = fes.sweep(loop, {"controller.gamma": np.linspace(0.2, 3, 57)}, 8, "tracking_error")
    best = fes.tune(
        loop, {"controller.gamma": (0.2, 3)}, "tracking_error", steps=8, margin=None, starts=2
    )
    assert best.loss == pytest.approx(float(dense.tracking_error.min()), rel=1e-3)


@slow
@pytest.mark.parametrize(
    "transform", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))], ids=["grad", "jit"]
)
def test_the_slope_from_rest_is_that_of_the_tangent(transform):
    A, B = np.array([[0, 1, 0], [-9, -0.2, 1], [0, 0, -1e7]]), np.array([[0], [0], [1e7]])
    loop = regulated(lambda p, x, u: A @ x + B @ u - x**3, [0, 0, 0], 20.0, u0=0.0)
    slope = transform(lambda u0: fes.simulate(loop.replace({"u0": u0}), 1).x[1, 0])(0.0)
    assert slope == pytest.approx(held(A, B, 20.0)[1][0, 0], rel=1e-4)


@slow
def test_two_fields_on_a_rod_are_solved_in_their_band():
    loop = regulated(stiff.two_fields, np.zeros(120), 0.3)
    assert next_attempt(loop, first_attempt(loop))._band.width <= 3
    expected = by_scipy(
        stiff.two_fields, np.zeros(120), 0.3, 2, method="LSODA", rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(fes.simulate(loop, 2).x, expected, rtol=1e-6)


@slow
@pytest.mark.release
def test_a_branch_outside_the_band_and_the_slope_within_it():
    def bridged(p, x, u):  # from some temperature on, the two ends touch
        return (
            stiff.rod(p, x, u) + 1e4 * p.maximum(x[0] - 5, 0) * (x[0] - x[-1]) * p.eye(len(x))[-1]
        )

    def hot(p, x, u):
        return bridged(p, x, 8 * u)

    expected = by_scipy(hot, np.full(40, 0.1), 0.5, 1, method="LSODA", rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(
        fes.simulate(regulated(hot, np.full(40, 0.1), 0.5), 1).x, expected, rtol=1e-6
    )

    def last(x0):
        return fes.simulate(regulated(stiff.rod, np.zeros(40), 0.5).replace({"x0": x0}), 1).y[1, 0]

    x0 = np.full(40, 0.3)
    difference = (last(x0 + 1e-4) - last(x0 - 1e-4)) / 2e-4
    assert jax.grad(last)(x0).sum() == pytest.approx(float(difference), rel=1e-4)


@slow
def test_beyond_its_limit_a_stiff_plant_fails_at_once():
    loop = regulated(lambda p, x, u: 1e9 * (u + 0.5 * x.mean() - x) - x**3, np.zeros(1100), 1.0)
    assert fes.simulate(loop, 1).status == fes.Status.MAX_STEPS


@slow
@pytest.mark.release
def test_the_slope_through_a_mode_that_rings_at_rest_is_right_or_nan():
    def slope(plant):
        loop = fes.ClosedLoop(plant, regulated(stiff.dimerisation, [0], 2.0).controller, 2.0)
        return jax.grad(lambda a: fes.simulate(loop.replace({"x0[1]": a}), 1).y[-1, 0])(0.0)

    for omega in 1e3, 1e4:
        A = np.array([[-1e7, 0, 0], [0, -0.02, omega], [0, -omega, -0.02]])
        f = fes.Parametric(lambda x, u, w, A: A @ (x - jnp.array([u[0], 0, 0])), A=A)
        found = slope(fes.Plant(f, lambda x, w: x[:1] + x[1], nx=3, nu=1))
        exact = np.exp(-0.04) * np.cos(2 * omega)
        assert found == pytest.approx(exact, abs=1e-3) or omega > 1e3 and np.isnan(found)


@slow
def test_a_jacobian_that_moves_does_not_keep_the_steps_short():
    few = fes.integrators.Adaptive(max_steps=1300)
    loop = regulated(stiff.robertson, [1, 0, 0], 100.0, integrator=few)
    assert fes.simulate(loop, 2).status == fes.Status.OK


@slow
def test_under_jit_only_a_plant_that_may_be_stiff_gets_implicit_steps(monkeypatch):
    def status(loop, tau):
        return jax.jit(lambda tau: fes.simulate(loop.replace({"tau": tau}), 1).status)(tau)

    assert status(regulated(stiff.robertson, [1, 0, 0], 1.0), 100.0) == fes.Status.OK
    monkeypatch.setattr(_switching, "increments", None)
    assert status(regulated(lambda p, x, u: u - x - x**3, [0.3], 1.0), 2.0) == fes.Status.OK
