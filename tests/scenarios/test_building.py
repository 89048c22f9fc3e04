import daqp
import jax
import numpy as np
import pytest
from oracles import central_difference, outside_data, scipy_loop

import fesjax as fes
from fesjax.scenarios import building

FAN_ON = np.zeros(8)
AREAS = np.array([84, 84, 84, 132, 36])
LIMITS, POWER = np.r_[1, 1000, 1000, [25] * 5], np.r_[1000, 1, 1 / 3, AREAS]


@pytest.mark.slow
def test_one_day_matches_a_scipy_and_daqp_loop():
    # A narrow band, so that the fan, and with it the bilinear term, works as well as the radiators.
    loop = building(high=20.8)
    A, B, Bw, Bxu, Bwu = (np.array(getattr(loop.plant, n)) for n in ("A", "B", "Bw", "Bxu", "Bwu"))
    gains, sun = (np.array(part.values) for part in loop.disturbance.parts[2:])

    def w(t):
        light = [np.interp(t, 3600 * np.arange(24), facade, period=86400) for facade in sun.T]
        return np.r_[15 - 5 * np.cos(2 * np.pi * t / 86400), 10, gains[int(t // 900)], light]

    def update(u, y, t):
        known, vented = np.r_[y[5:], np.zeros(8)], A + u[0] * Bxu[0]
        S = -np.linalg.solve(vented, B + (Bxu[..., :5] @ y[:5] + Bwu @ known).T)[:5]
        # The subproblem in (d_ξ, d_u, σ) as the paper has it, with the constraint on d_ξ kept.
        H, c = np.diag([1e-5] * 13 + [0] * 5), np.r_[1e-5 * y[:5], POWER + 1e-5 * u, [2.5e4] * 5]
        one, no, big = np.eye(5), np.zeros((5, 8)), np.full(5, 1e30)
        rows = np.block([[one, -S, 0 * one], [one, no, one], [one, no, -one]])
        upper = np.r_[big, LIMITS - u, big, 0 * big, big, 20.8 - y[:5]]
        lower = np.r_[-big, -u, 0 * big, 0 * big, 20 - y[:5], -big]
        step, _, flag, _ = daqp.solve(
            H, c, rows, upper, lower, np.where(upper == lower, 5, 0).astype(np.intc)
        )
        assert flag == 1
        return u + step[5:13]

    x, u = scipy_loop(
        lambda x, u, w: A @ x + B @ u + Bw @ w + u[0] * (Bxu[0] @ x + Bwu[0] @ w),
        lambda x, w: np.r_[x[:5], w[:2]],
        update,
        *(loop.x0, np.zeros(8), 180.0, 480, w),
    )
    run = fes.simulate(loop, duration=86400)
    assert not run.state.status.any() and u[:, 0].max() > 0.1 and u[:, 3:].max() > 5
    np.testing.assert_allclose(run.x, x, atol=1e-4, rtol=0)
    assert (run.u >= 0).all() and (run.u <= LIMITS).all()


def test_the_models_own_sensitivity_uses_measured_weather_alone():
    loop, u = building(sensitivity="model"), np.array([0.3, 200, 50, 5, 6, 7, 8, 9])
    expected = central_difference(
        lambda u: loop.plant.steady_output(u, np.r_[3, 10, [0] * 8]), u, 1e-5
    )
    np.testing.assert_allclose(
        loop.controller.sensitivity(u, np.r_[[22.0] * 5, 3, 10]), expected, atol=1e-6
    )


def test_the_fan_cools_warm_rooms():
    y = np.r_[[26.0] * 5, 18, 10]
    models = (building(sensitivity=own).controller.sensitivity for own in ("measured", "model"))
    measured, cold = (float(own(FAN_ON, y)[0, 0]) for own in models)
    assert (measured, cold) == pytest.approx((-19.1, 5.2), abs=0.05)


def banded(low=20.0, high=25.0, start_temperature=20.0):
    return building(low=low, high=high, start_temperature=start_temperature)


@pytest.mark.slow
def test_the_reference_figures_for_four_bands():
    cases = [20, 20, 21, 21.5], [25, 25, 24, 23.5], [20, 26, 21, 26]
    axes, metrics = {("low", "high", "start_temperature"): cases}, fes.scenarios.BUILDING_METRICS
    grid = fes.sweep(banded, axes, duration=4 * 86400, metrics=metrics, progress=False)
    assert [float(f"{own:.3g}") for own in grid.violation.values] == [6.00, 2.13, 8.03, 28.9]
    assert grid.total_cost.round().values.tolist() == [230, 66, 309, 772]


def test_fifteen_people_keep_office_hours():
    heads = (
        jax.vmap(lambda seed: building(seed=seed).disturbance.parts[2].values)(np.arange(8))
        * AREAS
        / 100
    )
    present = heads.sum(axis=-1).reshape(32, 24, 4)
    assert (
        present.max() == pytest.approx(15)
        and not present[:, :8].any()
        and not present[:, 18:].any()
    )
    assert present[:, 9:12].mean() > 13 and present[:, 12].mean() < 5
    assert not np.array_equal(heads[0], heads[1])


def test_the_thermostat_follows_the_papers_rule():
    thermostat = building(controller="thermostat").controller
    state, heated, cooled = (
        thermostat.init(np.zeros(8)),
        [0, 1000, 0, 25, 0, 0, 0, 0],
        [1, 0, 1000, *[0] * 5],
    )
    for room, outside, expected in [
        (20.6, 15, 0), (20.5, 15, heated), (22.4, 15, heated), (22.5, 15, 0), (24.4, 15, 0),
        (24.5, 15, cooled), (22.6, 30, [0, *cooled[1:]]), (22.5, 15, 0),
    ]:  # fmt: skip
        state = thermostat.step(state, [room, 22, 22, 22, 22, outside, 10])
        np.testing.assert_array_equal(thermostat.input(state), expected)


@pytest.mark.slow
def test_real_weather_reaches_the_disturbance():
    path = outside_data("weather/pvgis-45N-8E.epw")
    w = building(weather=path, start="01-01").disturbance
    assert w(3600.0)[0] == pytest.approx(2.04) and not w(3600.0)[7:].any()
    morning, evening = (
        building(weather=path, start="07-02").disturbance(3600.0 * h) for h in (7, 17)
    )
    assert morning[8] > morning[9] and evening[9] > evening[8]
