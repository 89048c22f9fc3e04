"""Dead time at the inputs."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, delayed_loop, lag, regulated, spring, spring_plant

import fesjax as fes

RADII = {0.5: 1.03622235, 1: 0.98759888, 2: 0.86520523, 2.5: 0.81287079, 4: 0.63306441}


def process(tau=1.0, delay=2.5, unit=1.0):
    """2 exp(-2.5 s) / (3 s + 1) under u ← u - 0.2 (y - 1)."""
    plant = fes.LinearPlant([[-1 / 3 / unit]], [[2 / 3 / unit]], [[1]])
    return regulated(plant, [[1]], 0.2, tau * unit, delay=None if delay is None else delay * unit)


def integral(u, y):
    return u - 0.2 * (y - 1)


@pytest.mark.slow
def test_reference_radii():
    expected = list(RADII.values())
    np.testing.assert_allclose(
        [fes.spectral_radius(process(t)) for t in RADII], expected, atol=1e-8
    )
    for target in (process, process(delay=None)):
        axes = {"tau": list(RADII), "delay": [0.0, 2.5]}
        grid = fes.sweep(target, axes, metrics="spectral_radius", progress=False).spectral_radius
        np.testing.assert_allclose(grid[:, 1], expected, atol=1e-8)
        assert grid[1, 0] == pytest.approx(
            float(fes.spectral_radius(process(delay=None))), rel=1e-12
        )


@pytest.mark.slow
@given(st.floats(-9, 9), st.sampled_from(list(RADII)))
def test_the_unit_of_time_does_not_matter(power, tau):
    assert fes.spectral_radius(process(tau, unit=10**power)) == pytest.approx(RADII[tau], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "integrator", ["exact", None, fes.integrators.FixedStep(24), diffrax.Kvaerno5()]
)
def test_trajectories_match_scipy(integrator):
    cubic, w = 0.0 if integrator == "exact" else 0.3, fes.signals.Sine(0.2, 2 * np.pi)
    plant = spring_plant(cubic) if cubic else fes.scenarios.siso().plant
    options = {"integrator": integrator if cubic else None, "disturbance": w, "u0": 0.3}
    for delay in (0.0, 0.4, 1.1, 1.7, 2.2, 3.3, 7.0)[:: 1 if integrator == "exact" else 2]:
        run = fes.simulate(regulated(plant, [[1]], 0.2, 1.1, delay=delay, **options), 12)
        y, u = delayed_loop(
            lambda x, v, w: np.asarray([x[1], v[0] + w - x[0] - 0.5 * x[1] - cubic * x[0] ** 3]),
            lambda x, v, w: x[:1], integral, [0, 0], [0.3], 1.1, 12, delay,
            w=lambda t: 0.2 * np.sin(t),
        )  # fmt: skip
        assert run.status == fes.Status.OK
        np.testing.assert_allclose(np.c_[run.y, run.u], np.c_[y, u], atol=1e-7)


def coupled(x, v, w):
    return jnp.array([v[0] * (1 + 0.3 * v[1]) - x[0], v[1] - 2 * x[1] + 0.2 * x[0]])


@pytest.mark.parametrize("delays", [[0.25, 0.05], [0.3, 0.0], [0.17, 0.17]])
def test_each_input_has_its_own_with_feedthrough(delays):
    def output(x, v, w):
        return x + 0.5 * v

    plant = fes.Plant(coupled, output, nx=2, nu=2, feedthrough=True)
    run = fes.simulate(regulated(plant, np.eye(2), 0.2, 0.1, delay=delays), 9, substeps=3)
    y, u = delayed_loop(jax.jit(coupled), output, integral, [0, 0], [0, 0], 0.1, 9, delays)
    np.testing.assert_allclose(np.c_[run.y, run.u], np.c_[y, u], atol=1e-7)
    np.testing.assert_allclose(run.between.x[::3], run.x, atol=1e-9)


def test_points_between_the_samples():
    plant = fes.LinearPlant([[-1]], [[1]], [[1]], D=0.5)
    run = fes.simulate(regulated(plant, [[1]], 0.2, 1.0, delay=1.4), 4, substeps=4)
    t, steps = np.asarray(run.between.t)[:, None], np.diff(run.u[:, 0])
    since = t - np.arange(1, 5) - 1.4
    expected = ((since > 0) * (1.5 - np.exp(-since)) * steps).sum(axis=1)
    np.testing.assert_allclose(run.between.y[:, 0], expected, atol=1e-14)


@pytest.mark.slow
def test_maps_and_bilinear_plants():
    def bend(v):
        return v + 0.3 * v**3

    static = fes.StaticPlant(lambda u, w: bend(u), nu=1)
    implicit = fes.AlgebraicPlant(lambda z, u, w: z - bend(u), lambda z, u, w: z, nz=1, nu=1)
    bilinear = fes.BilinearPlant([[-1]], [[1]], [[1]], Bxu=[[[-0.2]]])
    for plant, f, g in [
        (static, lambda x, v, w: 0 * x, lambda x, v, w: bend(v)),
        (fes.series(implicit, lag()), lambda x, v, w: bend(v) - x, lambda x, v, w: x),
        (bilinear, lambda x, v, w: v - x - 0.2 * v * x, lambda x, v, w: x),
    ]:
        loop = regulated(
            plant, [[1]], 0.2, 1.0, delay=1.6, integrator=fes.integrators.Exponential()
        )
        y, _ = delayed_loop(f, g, integral, [0], [0], 1.0, 9, 1.6)
        np.testing.assert_allclose(fes.simulate(loop, 9).y, y, atol=1e-7)
    # u[k+1] = u[k] - 0.2 u[k-1], for one whole period of dead time.
    radius = fes.spectral_radius(
        regulated(fes.StaticPlant(lambda u, w: u, nu=1), gamma=0.2, delay=3)
    )
    assert radius == pytest.approx(np.roots([1, -1, 0.2]).max())


@pytest.mark.slow
@pytest.mark.parametrize("linear", [True, False])
def test_gradients_in_the_delay(linear):
    nonlinear = fes.Plant(lambda x, u, w: coupled(x, u, w) + w, lambda x, w: x, nx=2, nu=2, nw=1)
    plant = fes.LinearPlant([[-1, 0.4], [0.2, -2]], np.eye(2), np.eye(2), Bw=[[1], [1]])
    options = {"disturbance": fes.signals.Step(2.5, after=0.1), "delay": [3, 3]}
    loop = regulated(plant if linear else nonlinear, np.eye(2), 0.3, 1.0, **options)

    @jax.jit
    def both(delay):
        own = eqx.tree_at(lambda own: own.delay, loop, delay)
        return jnp.stack([fes.measure(own, "cost", 8), fes.spectral_radius(own)])

    slopes = jax.jit(jax.jacfwd(both))
    for delay in np.array([[0.3, 1.6], [1.4, 1.4], [2.0, 0.0]]):
        # At a whole number of periods the slope jumps, and the one to the right counts.
        ahead = central_difference(both, delay + 2e-6 * (delay % 1 == 0), 1e-6)
        # Inputs that multiply each other and arrive together have a slope only together.
        along = np.ones(2) if delay[0] % 1 == delay[1] % 1 and not linear else np.eye(2)
        np.testing.assert_allclose(slopes(delay) @ along, ahead @ along, rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_a_delay_can_be_tuned_and_differentiated_through_replace():
    loop = regulated(
        fes.Plant(fes.Parametric(spring, cubic=0.0), lambda x, w: x[:1], nx=2, nu=1, nw=1)
    )
    loop = loop.replace({"controller.gamma": 0.3, "tau": 1.0})
    best = fes.tune(loop, {"delay": (0, 6)}, iterations=60, progress=False)
    grid = fes.sweep(loop, {"delay": np.linspace(0, 6, 241)}, metrics="spectral_radius")
    assert best.loss == pytest.approx(float(grid.spectral_radius.min()), abs=1e-3)
    assert fes.spectral_radius(best.loop) == pytest.approx(best.loss)

    def error(delay):
        return fes.measure(process().replace({"delay": delay}), "tracking_error", 30)

    assert jax.grad(error)(7.3) == pytest.approx(central_difference(error, 7.3), rel=1e-6)


@pytest.mark.slow
def test_a_long_delay_is_refused_or_gets_a_status():
    with pytest.raises(ValueError, match="spans 2,500,000 periods .* limit of 1,000"):
        process(tau=1e-6)
    grid = fes.sweep(process(), {"tau": [1e-6, 1.0]}, 5, progress=False)
    assert grid.status.values.tolist() == [fes.Status.DELAY_TOO_LONG, fes.Status.OK]
    # Changed behind the loop's back, it gets more room if its numbers are known.
    longer = eqx.tree_at(lambda own: own.delay, process(), jnp.array(30.0))
    assert fes.spectral_radius(longer) == fes.spectral_radius(process(delay=30.0))
    assert jax.jit(lambda own: fes.simulate(own, 3).status)(longer) == fes.Status.DELAY_TOO_LONG
    with pytest.warns(UserWarning, match="2,048"):
        assert np.isnan(fes.spectral_radius(regulated(lag(8), delay=600.0)))


@pytest.mark.parametrize(
    ("delay", "message"),
    [(-1, "not negative"), (np.nan, "finite"), (np.inf, "finite"), ([1, 2], r"shape \(1,\)")],
)
def test_bad_input(delay, message):
    with pytest.raises(ValueError, match=message):
        regulated(lag(), delay=delay)
    with pytest.raises(ValueError, match=message):
        regulated(lag()).replace({"delay": delay})
