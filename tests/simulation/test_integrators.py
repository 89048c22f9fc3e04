import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, regulated, scipy_loop, spring_plant, stable_matrices

import fesjax as fes
from fesjax import signals as s
from fesjax.integrators import Adaptive, FixedStep

KNOTS, VALUES = np.array([0.0, 0.3, 0.5, 2.0, 4.1, 4.2]), np.array([0, 1, -1, 2, 0.5, -0.5])

# Each signal, the same in NumPy, and its jumps.
DISTURBANCES = {
    "step": (s.Step(2.7, 0.2, -1), lambda t: 0.2 if t < 2.7 else -1, [2.7]),
    "mixture": (
        s.Sine(0.5, 1.3, 0.2) + s.Ramp(0.1, start=3.3) + s.Samples(KNOTS, VALUES),
        lambda t: (
            0.5 * np.sin(2 * np.pi * t / 1.3 + 0.2)
            + 0.1 * max(t - 3.3, 0)
            + VALUES[np.searchsorted(KNOTS, t, "right") - 1]
        ),
        [3.3, *KNOTS],
    ),
    "lines": (
        s.Samples(KNOTS, VALUES, interpolation="linear"),
        lambda t: np.interp(t, KNOTS, VALUES),
        KNOTS,
    ),
    "function": (
        lambda t: jnp.sin(t**2) + (t > 2.7),
        lambda t: np.sin(t**2) + (t > 2.7),
        [2.7],
    ),
    "pulse": (
        s.Function(lambda t: 1e3 * ((t > 2.5) & (t < 2.501)), jumps=[2.5, 2.501]),
        lambda t: 1e3 * (2.5 < t < 2.501),
        [2.5, 2.501],
    ),
}


def spring_by_scipy(cubic, name, steps=5):
    _, w, jumps = DISTURBANCES[name]
    return scipy_loop(
        lambda x, u, w: [x[1], u[0] + w - x[0] - 0.5 * x[1] - cubic * x[0] ** 3],
        lambda x, w: x[:1],
        lambda u, y, t: u - 0.5 * (y - 1),
        *([0, 0], [0], 2.0, steps, w, jumps),
    )


@pytest.mark.parametrize("name", DISTURBANCES)
def test_exponential_follows_a_disturbance_within_periods(name):
    loop = regulated(fes.scenarios.siso().plant, disturbance=DISTURBANCES[name][0])
    run = fes.simulate(loop, 5)
    assert run.status == fes.Status.OK
    np.testing.assert_allclose(run.x, spring_by_scipy(0, name)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("integrator", "name"),
    [
        (None, "mixture"),
        (None, "function"),
        (None, "pulse"),
        (FixedStep(40), "mixture"),
        (diffrax.Dopri8(), "step"),
    ],
)
def test_nonlinear_plant_matches_scipy(integrator, name):
    loop = regulated(
        spring_plant(), [[1]], disturbance=DISTURBANCES[name][0], integrator=integrator
    )
    run, (x, u) = fes.simulate(loop, 5), spring_by_scipy(0.3, name)
    assert run.status == fes.Status.OK
    np.testing.assert_allclose(np.c_[run.x, run.u], np.c_[x, u], atol=1e-6)


@pytest.mark.slow
def test_stiff_multi_input_plant_matches_scipy():
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    A = basis @ np.diag(-np.geomspace(0.5, 1e5, 8)) @ basis.T
    B, C, Bw, Dw = (rng.normal(size=shape) for shape in [(8, 2), (2, 8), (8, 2), (2, 2)])
    gain, plant = -C @ np.linalg.solve(A, B), fes.LinearPlant(A, B, C, Bw, Dw)
    x, u = scipy_loop(
        lambda x, u, w: A @ x + B @ u + Bw @ w,
        lambda x, w: C @ x + Dw @ w,
        lambda u, y, t: np.clip(u - 0.02 * gain.T @ (y - 1), -0.1, 0.1),
        *(np.zeros(8), [0, 0], 2.0, 3, lambda t: np.array([t >= 2.7, np.sin(t)]), [2.7], "LSODA"),
    )
    for wave in (s.Sine(), jnp.sin):
        loop = regulated(plant, gamma=0.02, limit=0.1, disturbance=s.Stack(s.Step(2.7), wave))
        run = fes.simulate(loop, 3)
        np.testing.assert_allclose(np.c_[run.x, run.u], np.c_[x, u], atol=1e-7)


@pytest.mark.slow
def test_explicit_steps_give_up_on_a_stiff_plant_and_an_implicit_solver_does_not():
    def f(x, u, w):
        return [u[0] - x[1] - x[0] ** 3, 1e6 * (x[0] - x[1])]

    plant = fes.Plant(f, lambda x, w: x[1:], nx=2, nu=1)
    explicit = fes.simulate(regulated(plant, [[1]], u0=1, integrator=Adaptive(stiff=False)), 3)
    assert explicit.status == fes.Status.MAX_STEPS and np.isnan(explicit.x[1:]).all()
    run = fes.simulate(regulated(plant, [[1]], u0=1, integrator=diffrax.Kvaerno5()), 3)
    x, _ = scipy_loop(
        f, plant.g, lambda u, y, t: u - 0.5 * (y - 1), [0, 0], [1], 2.0, 3, method="LSODA"
    )
    assert run.status == fes.Status.OK
    np.testing.assert_allclose(run.x, x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("touched", "integrator"), [(8, Adaptive), (2, fes.integrators.Exponential)]
)
def test_bilinear_plant_matches_scipy(touched, integrator):
    rng = np.random.default_rng(1)
    (A, B, C), Bw = stable_matrices(rng, 8, 2, 2), rng.normal(size=(8, 1))
    Bxu, Bwu = np.zeros((2, 8, 8)), np.zeros((2, 8, 1))
    Bxu[:, -touched:, -touched:] = rng.normal(size=(2, touched, touched))
    Bwu[0, -1] = 1
    plant, (signal, w, jumps) = (
        fes.BilinearPlant(A, B, C, Bw, Bxu=Bxu, Bwu=Bwu),
        DISTURBANCES["mixture"],
    )
    for tau in (0.07, 1.0):  # collocation resolves the first, and hands the second over
        x, _ = scipy_loop(
            lambda x, u, w: A @ x + B @ u + Bw @ [w] + u @ (Bxu @ x + Bwu @ [w]),
            lambda x, w: C @ x,
            lambda u, y, t: np.clip(u - 0.1 * (y - 1), -0.3, 0.3),
            *(np.ones(8), [0, 0], tau, 12, w, jumps),
        )
        loop = regulated(plant, np.eye(2), 0.1, tau, 0.3, disturbance=signal, x0=1)
        assert isinstance(loop.integrator, integrator)
        np.testing.assert_allclose(fes.simulate(loop, 12).x, x, atol=1e-6)


def test_too_few_fixed_steps_are_reported():
    run = fes.simulate(regulated(spring_plant(), [[1]], integrator=FixedStep(2)), 5)
    assert run.status == fes.Status.INACCURATE


def test_fixed_steps_have_order_five():
    plant = fes.Plant(lambda x, u, w: -2 * w * x**2, lambda x, w: x, nx=1, nu=1, nw=1)

    def solve(h):
        flow = FixedStep(round(2 / h)).flow(plant, fes.signals.Ramp(1.0), jnp.array(2.0))
        return flow(jnp.ones(1), jnp.zeros(1), jnp.array(0.0), jnp.array(2.0))[0][0]

    coarse, fine = (abs(solve(h) - 0.2) for h in (1 / 16, 1 / 32))
    assert 4.7 < np.log2(coarse / fine) < 6.3


@pytest.mark.slow
def test_derivative_at_rest_is_that_of_the_flow():
    def reached(u0):
        return fes.simulate(regulated(spring_plant(), [[1]], tau=8.0, u0=u0), 1).x[1, 0]

    assert jax.grad(reached)(0.0) == pytest.approx(central_difference(reached, 0.0, 1e-3), abs=1e-4)


def test_float32_works_or_says_that_it_cannot():
    with jax.enable_x64(False):
        plant = spring_plant()
        nominal = fes.ModelSensitivity(plant, w=0)
        run = fes.simulate(regulated(plant, nominal, disturbance=s.Step(2.7, 0.2, -1)), 100)
        assert run.x.dtype == np.float32 and run.status == fes.Status.OK
        assert run.y[-1, 0] == pytest.approx(1, abs=1e-3)
        with pytest.raises(ValueError, match="float32 cannot reach rtol = 1e-09.*jax_enable_x64"):
            Adaptive(rtol=1e-9)


def ventilated(unit=1.0, second=1.0):
    """A chain of lags, whose first is cooled by a fan u, with its last state in another `unit`."""
    A, scale = (-np.eye(8) + 0.4 * np.eye(8, k=1) + 0.4 * np.eye(8, k=-1)), np.r_[[1] * 7, unit]
    B, Bxu = np.eye(8, 1), -0.5 * np.diag(np.eye(8)[0])[None]
    Bw, C = B + np.eye(8, 1, -7), np.eye(1, 8)
    plant = fes.BilinearPlant(
        A * scale[:, None] / scale / second,
        B / second,
        C,
        Bw * scale[:, None] / second,
        Bxu=Bxu / second,
    )
    return plant, scale, lambda x, u, w: A @ x + B @ u + Bw @ [w] + u @ (Bxu @ x)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "second"), [(1, 1), (1e-8, 1e6)])
def test_a_bilinear_plant_is_cut_at_the_jumps_without_adaptive(unit, second, monkeypatch):
    def refuse(self, plant, disturbance, period):
        return lambda x, u, t0, t1: (x * np.nan, fes.Status.MAX_STEPS)

    monkeypatch.setattr(Adaptive, "flow", refuse)
    (plant, scale, f), times, values = ventilated(unit, second), [0, 0.1, 0.13, 0.7], [0, 2, -1, 1]

    def w(t):
        return values[np.searchsorted(times, t, "right") - 1] + np.sin(t)

    def final(tau):
        def update(u, y, t):
            return u - 0.1 * (y - 1)

        return scipy_loop(f, lambda x, w: x[:1], update, np.ones(8), [0], tau, 5, w, times)[0][-1]

    signal = fes.signals.Samples(np.multiply(times, second), values, after="hold")
    signal += fes.signals.Sine(1.0, 2 * np.pi * second)
    loop = regulated(plant, [[1]], 0.1, 0.2 * second, disturbance=signal, x0=scale)
    last = {"x": fes.metrics.Final(lambda sample: sample.x / scale)}
    grid = fes.sweep(loop, {"tau": np.array([0.17, 0.2]) * second}, 5, last)
    np.testing.assert_allclose(grid.x, [final(0.17), final(0.2)], rtol=1e-8)
    monkeypatch.undo()  # derivatives do go through it
    slope = jax.jacfwd(lambda tau: fes.simulate(loop.replace({"tau": tau * second}), 5).x[-1])(0.2)
    np.testing.assert_allclose(slope / scale, (final(0.2001) - final(0.1999)) / 2e-4, rtol=1e-5)
