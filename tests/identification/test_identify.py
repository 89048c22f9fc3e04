"""Fits to logs, against the plants that made them."""

import contextlib

import numpy as np
import pytest
import scipy.signal
from logged import gains_of, judged, system_of

import fesjax as fes
from fesjax.identification._response import Response

RNG = np.random.default_rng(0)
STEPS = np.repeat(RNG.uniform(1, 3, 14), RNG.integers(20, 50, 14))
LAG = [0, 0, 0, 0, 0.2], [1, -0.9]  # a gain of 2, after a dead time of three ticks
CLEAN = 5 + scipy.signal.lfilter(*LAG, STEPS)
NOISY = CLEAN + 0.02 * RNG.normal(size=len(STEPS))


def assert_is_the_lag(fit, most=0.03):
    assert abs(gains_of(fit).item() / 2 - 1) <= fit.error < most
    assert np.abs(np.linalg.eigvals(system_of(fit)[0])).max() == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("order", range(1, 8))
def test_the_basis_is_orthonormal_and_its_three_forms_agree(order):
    response = Response(np.random.default_rng(order).uniform(-1.5, 1.5, order))
    (A, b), states = response.matrices(), response.states(np.eye(1, 20_000)[0])
    np.testing.assert_allclose(states.T @ states, np.eye(order), atol=1e-9)
    np.testing.assert_allclose(states[4], np.linalg.matrix_power(A, 3) @ b, atol=1e-12)
    np.testing.assert_allclose(response.gains(), states.sum(axis=0), rtol=1e-7)
    again = Response.with_poles(np.linalg.eigvals(A) + 0j).poles()
    np.testing.assert_allclose(np.poly(again), np.poly(A), atol=1e-9)


@pytest.mark.slow
def test_random_plants_are_covered_and_their_loops_have_the_true_radius():
    covered, close, errors = np.transpose([judged(seed) for seed in range(8)])
    assert covered.mean() >= 0.95 and close.mean() >= 0.9 and np.median(errors) < 0.05


@pytest.mark.parametrize(("u", "y", "t"), [(1, 1, 1), (1e-9, 1e7, 1e-5)])
def test_a_cold_start_with_a_dead_time_in_any_units(u, y, t):
    fit = fes.identify(u * STEPS, y * CLEAN, t)
    assert fit.plant.nx == 4 and fit.error < 1e-6 and fit.plant.dt == t
    np.testing.assert_allclose([gains_of(fit).item() * u / y, fit.offset[0] / y], [2, 5], 1e-7)
    np.testing.assert_allclose(fit.fitted[:, 0] / y, CLEAN, 1e-7)


@pytest.mark.slow
def test_a_start_in_motion_and_a_drift_add_no_pole():
    assert_is_the_lag(fit := fes.identify(STEPS[45:], NOISY[45:], 1.0))
    assert fit.offset[0] == pytest.approx(5, abs=0.03)
    warming = NOISY + 1 - np.exp(-np.arange(len(STEPS)) / 150)
    assert_is_the_lag(fit := fes.identify(STEPS, warming, 1.0))
    assert fit.offset[0] == pytest.approx(5.96, abs=0.03)


def test_gaps_in_y_and_in_the_whole_log():
    u, y = STEPS.copy(), np.where(np.arange(len(STEPS)) % 7 == 3, np.nan, NOISY)
    u[150:230] = y[150:230] = np.nan  # with steps in between
    y[300] = 1e308
    assert_is_the_lag(fit := fes.identify(u, y, 1.0))
    assert np.isnan(fit.fitted[150:230]).all()


@pytest.mark.slow
def test_signals_with_jitter_a_gap_and_inputs_that_are_logged_on_change():
    t = 3.0 * np.arange(len(STEPS))
    kept, changes = (t < 450) | (t > 700), np.flatnonzero(np.diff(STEPS, prepend=0))
    stamps = t + np.random.default_rng(0).uniform(0, 0.02, len(t))
    y = fes.signals.Samples(stamps[kept], NOISY[kept])
    for u in (stamps[kept], STEPS[kept]), (t[changes], STEPS[changes]):
        assert_is_the_lag(fit := fes.identify(fes.signals.Samples(*u), y))
        assert fit.plant.dt == 3
    coarse = fes.identify(fes.signals.Samples(t, STEPS), fes.signals.Samples(t, NOISY), 6.0)
    assert abs(gains_of(coarse).item() / 2 - 1) <= coarse.error < 0.05


@pytest.mark.slow
def test_a_fit_goes_through_the_analysis_and_the_plot():
    fit = fes.identify(STEPS, NOISY, 0.5, names={"u": "valve $", "y": "_flow [l/s]"})
    loop = fes.scenarios.regulation(
        fit.plant, tau=5.0, gamma=0.1, reference=9.0, disturbance=fit.offset
    )
    assert fes.simulate(loop, 80).u[-1, 0] == pytest.approx(2, abs=0.01)
    best = fes.tune(loop, {"controller.gamma": (0.01, 1.0)}, progress=False)
    assert fes.certify(best.loop, gain_error=fit.error).covers_loop and fes.cross_check(loop).passed
    figure = fit.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_ylabel().strip() == "_flow [l/s]" and len(figure.axes) == 3


@pytest.mark.slow
def test_a_slow_mode_within_the_noise_and_a_coarse_sensor_are_covered_or_refused():
    shares = []
    for rng in map(np.random.default_rng, range(10)):
        u = np.repeat(rng.normal(size=75), 8)
        fast, slow = (scipy.signal.lfilter([0, 1 - p], [1, -p], u) for p in np.exp([-1, -1 / 60]))
        for y in 0.7 * fast + 0.3 * slow + 0.2 * rng.normal(size=600), np.round(3 * fast) / 3:
            with contextlib.suppress(ValueError):
                fit = fes.identify(u, y, 1.0)
                shares.append(abs(gains_of(fit).item() - 1) / fit.bounds.item())
    assert len(shares) >= 15 and np.mean(np.less(shares, 1)) >= 0.9


@pytest.mark.slow
def test_rows_that_hold_the_input_which_led_up_to_them():
    y = scipy.signal.lfilter([0.2], [1, -0.9], STEPS) + NOISY - CLEAN
    with pytest.raises(ValueError, match="same row.*lag=0"):
        fes.identify(STEPS, y, 1.0)
    assert_is_the_lag(fes.identify(STEPS, y, 1.0, lag=0))


@pytest.mark.parametrize(
    ("u", "y", "cause"),
    [
        (np.c_[STEPS, 0 * STEPS + 1], NOISY, r"u\[1\] never changes.*Record"),
        (np.c_[STEPS, 3 - STEPS], NOISY, "only move together.*one at a time"),
        (STEPS, NOISY - CLEAN, "No output has responded.*Record larger"),
        (STEPS, np.cumsum(STEPS - 2) / 50 + NOISY - CLEAN, "not settled.*Record for longer"),
        (STEPS[::40], NOISY[::40], "samples, and a fit needs at least 20"),
        (STEPS, np.where(np.arange(len(STEPS)) == 77, -999, NOISY), "-999 at tick 77"),
        (STEPS, NOISY[1:], "rows, but y has"),
        (np.zeros(200_000), np.zeros(200_000), "above the limit of 100,000"),
        (STEPS, ["warm"] * len(STEPS), "y must hold real numbers"),
    ],
    ids=range(9),
)
def test_what_cannot_tell_is_refused(u, y, cause):
    with pytest.raises(ValueError, match=cause):
        fes.identify(u, y, 1.0)
