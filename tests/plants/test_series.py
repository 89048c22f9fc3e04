"""Plants from several parts."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from oracles import central_difference, integral_radius, lag, regulated, scipy_loop, stable_matrices

import fesjax as fes
from fesjax.integrators import Adaptive, Exponential


def bend(v, w=0.0):
    return v + 0.3 * v**3 + w


def static():
    return fes.StaticPlant(bend, nu=1, nw=1)


def implicit():
    def residual(z, u, w):
        return jnp.sinh(z) - jnp.sinh(bend(u, w))

    return fes.AlgebraicPlant(residual, lambda z, u, w: z, nz=1, nu=1, nw=1)


def integral(u, y, t):
    return u - 0.3 * (y - 1)


@pytest.mark.slow
def test_linear_parts_give_python_controls_series():
    rng = np.random.default_rng(0)
    one, other = (
        control.ss(*stable_matrices(rng, nx, 2, 2), rng.normal(size=(2, 2))) for nx in (2, 3)
    )
    plant, both = fes.series(fes.as_plant(one), fes.as_plant(other)), control.series(one, other)
    loops = [fes.scenarios.regulation(own, gamma=0.2) for own in (plant, fes.as_plant(both))]
    assert plant.is_linear and isinstance(loops[0].integrator, Exponential)
    np.testing.assert_allclose(*(fes.simulate(loop, 20).y for loop in loops), atol=1e-10)
    assert fes.spectral_radius(loops[0]) == pytest.approx(float(fes.spectral_radius(loops[1])))


def test_each_part_keeps_its_disturbances():
    one = fes.LinearPlant([[-1]], [[1]], [[1]], Bw=[[2]], Dw=[[0.5]])
    other = fes.LinearPlant([[-3]], [[3]], [[1]], Bw=[[1]], Dw=[[-1]])
    w = fes.signals.Stack(fes.signals.Ramp(0.01), fes.signals.Sine(0.1, 7.0), 0.2)
    loop = regulated(fes.series(one, other, static()), [[1]], 0.3, disturbance=w)
    x, u = scipy_loop(
        lambda x, u, w: [u[0] - x[0] + 2 * w[0], 3 * (x[0] + 0.5 * w[0] - x[1]) + w[1]],
        lambda x, w: bend(x[1] - w[1], w[2]),
        integral, [0, 0], [0], 2.0, 10, lambda t: [0.01 * t, 0.1 * np.sin(2 * np.pi * t / 7), 0.2],
    )  # fmt: skip
    run = fes.simulate(loop, 10)
    assert isinstance(loop.integrator, Exponential)
    np.testing.assert_allclose(np.c_[run.x, run.u], np.c_[x, u], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("middle", [static, implicit])
def test_lag_map_and_sensor(middle):
    plant = fes.series(lag(rate=2.0), middle(), lag(rate=0.7))
    loop = regulated(plant, [[1]], 0.3, disturbance=lambda t: 0.1 * jnp.sin(t))
    x, u = scipy_loop(
        lambda x, u, w: [2 * (u[0] - x[0]), 0.7 * (bend(x[0], w) - x[1])],
        lambda x, w: x[1], integral, [0, 0], [0], 2.0, 10, lambda t: 0.1 * np.sin(t),
    )  # fmt: skip
    run = fes.simulate(loop, 10)
    np.testing.assert_allclose(np.c_[run.y, run.u], np.c_[x[:, 1], u], atol=1e-7)
    rest = scipy.optimize.brentq(lambda u: bend(u) - 1, 0, 1, xtol=1e-15)
    A = [[-2, 0], [0.7 * (1 + 0.9 * rest**2), -0.7]]
    radius = integral_radius(A, [[2], [0]], [[0, 1]], [[0.3]], 2.0)
    assert fes.spectral_radius(loop, t=0) == pytest.approx(radius, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("middle", [static, implicit])
@pytest.mark.parametrize("lag_first", [True, False])
def test_a_stiff_lag_beside_a_map_stays_exact(middle, lag_first):
    parts = (lag(rate=1e12), middle())[:: 1 if lag_first else -1]
    loop = regulated(fes.series(*parts), gamma=0.3, disturbance=0.1)
    alone = regulated(static(), gamma=0.3, disturbance=0.1)
    assert isinstance(loop.integrator, Exponential)
    np.testing.assert_allclose(*(fes.simulate(own, 9).u for own in (loop, alone)), rtol=1e-12)
    grids = [
        fes.sweep(own, {"controller.gamma": [0.1, 0.3]}, 9, progress=False) for own in (loop, alone)
    ]
    for name in ("spectral_radius", "tracking_error", "status"):
        np.testing.assert_allclose(grids[0][name], grids[1][name], rtol=1e-9)


def test_a_map_under_a_changing_disturbance_is_integrated_with_its_sensor():
    loop = regulated(fes.series(static(), lag()), [[1]], 0.3, disturbance=fes.signals.Ramp(0.05))
    x, _ = scipy_loop(
        lambda x, u, w: bend(u, w) - x, lambda x, w: x, integral, [0], [0], 2.0, 8, lambda t: t / 20
    )
    assert isinstance(loop.integrator, Adaptive)
    np.testing.assert_allclose(fes.simulate(loop, 8).x, x, atol=1e-7)


@pytest.mark.slow
def test_the_numbers_of_a_part_can_be_tuned():
    loop = regulated(fes.series(lag(), implicit()), [[1]], 0.6, tau=1.0)

    def radius(pole):
        return fes.spectral_radius(loop.replace({"plant.first.A": pole}))

    assert jax.grad(radius)(-1.3) == pytest.approx(central_difference(radius, -1.3), rel=1e-6)
    best = fes.tune(loop, {"plant.first.A": (-2, -0.5)}, iterations=60, progress=False)
    assert best.loss <= min(map(radius, np.linspace(-2, -0.5, 31))) + 1e-3


@pytest.mark.slow
def test_a_run_on_another_branch_has_no_tracking_error():
    # From x0 the equilibrium is sought at x = -1, but u0 throws the run over to x = 1.
    well = fes.Plant(lambda x, u, w: x - x**3 + u, lambda x, w: x, nx=1, nu=1)
    controller = fes.ProximalGradient(fes.NLP(lambda y, u: (u**2).sum()), [[1]], 0.25)
    loop = fes.ClosedLoop(fes.series(lag(), well), controller, 5.0, x0=[0, -1])
    grid = fes.sweep(loop, {"x0[0]": [0.0, 9.0]}, 40, "tracking_error", progress=False)
    assert grid.status.values.tolist() == [fes.Status.OK, fes.Status.OTHER_BRANCH]


def test_bad_input():
    with pytest.raises(ValueError, match="2 outputs cannot drive one with 1 inputs"):
        fes.series(lag(2), lag())
    with pytest.raises(TypeError, match="got a TransferFunction. See as_plant"):
        fes.series(lag(), control.tf(1, [1, 1]))
    with pytest.raises(ValueError, match="unstable"):
        regulated(fes.series(static(), lag(rate=-1.0)), [[1]])
