"""What an integrator cannot see at its steps: pulses in t, and jumps of f in x."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

import fesjax as fes

HOLD = fes.ProximalGradient(fes.NLP(lambda y, u: (y**2).sum()), [[1.0]], gamma=0.0)
LAG = fes.Plant(lambda x, u, w: w - 0.2 * x, lambda x, w: x, nx=1, nu=1, nw=1)
LINEAR_LAG = fes.LinearPlant([[-0.2]], [[1.0]], [[1.0]], Bw=[[1.0]])
TABLE = np.array([0.0, 13.3, 13.31, 13.33, 50.0])

# Each with the stretches outside which it is zero, up to t = 20.
PULSES = {
    "two comparisons": (lambda t: jnp.where((t > 13.3) & (t <= 13.32), 5.0, 0.0), [(13.3, 13.32)]),
    "a distance": (lambda t: 1.0 * (jnp.abs(t - 7.7) < 0.01), [(7.69, 7.71)]),
    "a square": (lambda t: 1.0 * ((t - 7.7) ** 2 < 1e-4), [(7.69, 7.71)]),
    "a remainder": (lambda t: 1.0 * ((t + 1) % 9 < 0.02), [(8, 8.02), (17, 17.02)]),
    "a whole number": (lambda t: 1.0 * ((50 * t).astype(int) == 333), [(6.66, 6.68)]),
    "a sine's top": (
        lambda t: 1.0 * (jnp.sin(0.2 * t) > np.cos(0.002)),
        [(2.5 * np.pi - 0.01, 2.5 * np.pi + 0.01)],
    ),
    "a triangle": (
        lambda t: jnp.maximum(1 - 100 * jnp.abs(t - 3.3), 0),
        [(3.29, 3.3), (3.3, 3.31)],
    ),
    "a table": (
        lambda t: jnp.interp(t, TABLE, np.array([0, 0, 1.0, 0, 0])),
        [(13.3, 13.31), (13.31, 13.33)],
    ),
    "a bell": (lambda t: jnp.exp(-(((t - 12.34) / 0.003) ** 2)), [(12.3, 12.38)]),
    "two edges": (lambda t: jnp.tanh(2e3 * (t - 6.1)) - jnp.tanh(2e3 * (t - 6.12)), [(6.08, 6.14)]),
    "a parabola": (lambda t: jnp.maximum(0, 1e4 * (t - 3.7) * (3.72 - t)), [(3.7, 3.72)]),
    "a bell written out": (lambda t: jnp.exp(1e5 * (5 * t - t * t - 6.25)), [(2.46, 2.54)]),
    "a bell of a cosine": (lambda t: jnp.exp(1e6 * (jnp.cos(0.3 * t - 2) - 1)), [(6.6, 6.73)]),
    "the top of two sines": (
        lambda t: 1e4 * jnp.maximum(0, jnp.cos(0.2 * (t - 7)) + jnp.cos(0.5 * (t - 7)) - 1.9999),
        [(6.97, 7.03)],
    ),
    "a branch": (
        lambda t: jax.lax.cond(t > 5, lambda: 1.0 * (t < 5.01), lambda: 0.0),
        [(5, 5.01)],
    ),
}


@pytest.mark.parametrize("plant", [LAG, pytest.param(LINEAR_LAG, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "name",
    [n if i in (3, 10) else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(PULSES)],
)
def test_no_pulse_is_stepped_over(name, plant):
    pulse, stretches = PULSES[name]
    at = jax.jit(pulse)
    true = sum(
        quad(lambda t: np.exp(0.2 * (t - 20)) * at(jnp.asarray(t)), *ends, epsrel=1e-10)[0]
        for ends in stretches
    )
    run = fes.simulate(fes.ClosedLoop(plant, HOLD, 10.0, pulse), 2)
    assert run.status == fes.Status.OK
    np.testing.assert_allclose(run.y[-1, 0], true, rtol=1e-5)


def test_jumps_that_cannot_be_found_must_be_declared():
    def beats(t):
        return 1.0 * (jnp.sin(t) + jnp.sin(1.1 * t) > 1.99)

    with pytest.raises(ValueError, match=r"'gt' is not monotone.*jumps=\["):
        fes.ClosedLoop(LAG, HOLD, 10.0, beats)
    fes.ClosedLoop(LAG, HOLD, 10.0, fes.signals.Function(beats, jumps=[1.43, 1.56]))
    fes.ClosedLoop(LAG, HOLD, 10.0, noise=beats)  # which is only sampled
    assert fes.signals.Function(lambda t: t * jnp.sin(t) ** 2).jump_count == 0


def test_the_slope_in_the_time_of_a_jump():
    def last(start):
        step = fes.Parametric(lambda t, start: 1.0 * (2 * t > start), start=start)
        return fes.simulate(fes.ClosedLoop(LAG, HOLD, 10.0, step), 1).y[-1, 0]

    np.testing.assert_allclose(jax.grad(last)(6.0), -0.5 * np.exp(-0.2 * 7), rtol=1e-6)


STEPS_AT = {
    "a table": lambda x, at: jnp.array([0.0, 1, 3])[jnp.searchsorted(jnp.array([at, 9]), x)],
    "a choice": lambda x, at: jnp.argmax(jnp.array([at, x[0]])),
    "a copied sign": lambda x, at: 0.5 + jnp.copysign(0.5, x - at),
    "a quotient": lambda x, at: 0.5 + 0.5 * (x - at) / jnp.abs(x - at),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEPS_AT)
def test_the_slope_across_a_jump_that_is_no_comparison(name):
    def last(point):
        f = fes.Parametric(lambda x, u, w, at: u - x + STEPS_AT[name](x, at), at=point[1])
        plant = fes.Plant(f, lambda x, w: x, nx=1, nu=1)
        return fes.simulate(fes.ClosedLoop(plant, HOLD, 2.0, u0=point[0]), 1).y[1, 0]

    def exact(point):
        u, at = point
        return u + 1 + (at - u - 1) * jnp.exp(-2) / (1 - at / u)

    point = jnp.array([1.0, 0.5])
    np.testing.assert_allclose(jax.jacfwd(last)(point), jax.grad(exact)(point), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("plant", [LAG, LINEAR_LAG])
def test_a_metric_sees_a_short_window_and_a_narrow_band(plant):
    loop = fes.ClosedLoop(plant, HOLD, 100.0, 0.2)  # y = 1 - exp(-t / 5)
    window = fes.metrics.Integral(lambda s: 1.0 * ((s.t > 127) & (s.t < 127.5)))
    band = fes.metrics.Integral(lambda s: 1.0 * (jnp.abs(s.y[0] - 0.3) < 0.001))
    assert fes.measure(loop, window, 2) == pytest.approx(0.5, rel=1e-6)
    assert fes.measure(loop, band, 2) == pytest.approx(5 * np.log(0.701 / 0.699), rel=1e-5)


def stop(x, u, w):
    """A mass that meets a preloaded spring, whose force jumps."""
    return jnp.array([x[1], u[0] - x[0] - 0.3 * x[1] - jnp.where(x[0] > 0.8, 0.5 + x[0], 0.0)])


def by_events(u, end=6.0):
    t, x, touches = 0.0, np.zeros(2), False
    while t < end:

        def wall(t, x):
            return x[0] - 0.8

        wall.terminal, wall.direction = True, -1 if touches else 1

        def rate(t, x, touches=touches):
            return [x[1], u - x[0] - 0.3 * x[1] - touches * (0.5 + x[0])]

        part = solve_ivp(rate, (t, end), x, "DOP853", events=wall, rtol=1e-12, atol=1e-13)
        t, x, touches = part.t[-1], part.y[:, -1], not touches
    return x[0]


@pytest.mark.parametrize(
    "integrator, derivative",
    [
        (None, jax.jacfwd),
        pytest.param(None, jax.grad, marks=pytest.mark.slow),
        pytest.param(diffrax.Dopri5(), jax.grad, marks=pytest.mark.slow),
    ],
)
def test_the_slope_across_jumps_in_x(integrator, derivative):
    plant = fes.Plant(stop, lambda x, w: x[:1], nx=2, nu=1)

    def last(u):
        loop = fes.ClosedLoop(plant, HOLD, 3.0, u0=u[None], integrator=integrator)
        return fes.simulate(loop, 2).y[-1, 0]

    true = (by_events(1 + 1e-5) - by_events(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(derivative(last)(jnp.array(1.0)), true, rtol=1e-5)


@pytest.mark.parametrize(
    "integrator", [None, pytest.param(diffrax.Tsit5(), marks=pytest.mark.slow)]
)
def test_a_narrow_band_of_x_is_not_stepped_over(integrator):
    def rate(x, u, w):
        return jnp.where(jnp.abs(x - 0.4) < 1e-4, 1e-3, 1.0) * (u - x)

    plant = fes.Plant(rate, lambda x, w: x, nx=1, nu=1)
    run = fes.simulate(fes.ClosedLoop(plant, HOLD, 2.0, u0=1.0, integrator=integrator), 1)
    held_up = 999 * np.log(0.6001 / 0.5999)
    np.testing.assert_allclose(run.y[-1, 0], 1 - np.exp(held_up - 2), rtol=1e-4)


@pytest.mark.slow
def test_two_surfaces_at_once_give_no_slope():
    plant = fes.Plant(
        lambda x, u, w: jnp.where(x < 0.5, 0.2, 2.0) * (u - x), lambda x, w: x[1:], nx=2, nu=1
    )

    def last(x0):
        return fes.simulate(fes.ClosedLoop(plant, HOLD, 4.0, x0=x0, u0=1.0), 1).y[-1, 0]

    assert np.isnan(jax.grad(last)(jnp.zeros(2))).any()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Kvaerno5()])
def test_a_diffrax_solver_has_the_right_slope_at_rest(solver):
    plant = fes.Plant(
        lambda x, u, w: jnp.array([3 * x[1], u[0] - jnp.sin(x[0]) - 0.1 * x[1]]),
        lambda x, w: x[:1],
        nx=2,
        nu=1,
    )

    def last(u):
        loop = fes.ClosedLoop(plant, HOLD, 15.0, u0=u[None], integrator=solver)
        return fes.simulate(loop, 1).y[-1, 0]

    true = expm(15 * np.array([[0, 3, 0], [-1, -0.1, 1], [0, 0, 0]]))[0, 2]
    np.testing.assert_allclose(jax.grad(last)(jnp.array(0.0)), true, rtol=1e-5)
