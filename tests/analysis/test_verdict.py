"""A verdict says no more than the run shows."""

import numpy as np
import pytest
from oracles import integral_radius, lag, regulated, stable_matrices

import fesjax as fes
from fesjax import Verdict


def verdicts_and_radii(count, lengths, seed=0):
    """Chains of lags and random plants, with periods from far below their time scale to above."""
    rng = np.random.default_rng(seed)
    A, B, C = map(
        np.array, zip(*(stable_matrices(rng, 3, 1, 1) for _ in range(count)), strict=True)
    )
    A[::2] = (np.eye(3, k=-1) - np.eye(3)) * rng.uniform(0.5, 2, (count // 2, 3, 1))
    B[::2], C[::2] = np.eye(3, 1), np.eye(3)[2]
    C = C / -(C @ np.linalg.solve(A, B))
    tau = 10 ** rng.uniform(-2, 0.5, count)
    gain = tau * 10 ** rng.uniform(-1.3, 0.7, count)

    def build(A, B, C, tau, gain):
        return regulated(fes.LinearPlant(A, B, C), [[1]], gain, tau, np.inf)

    axes = {"A": A, "B": B, "C": C, "tau": tau, "gain": gain}
    runs = [fes.sweep(build, axes, steps, "verdict", paired=True).verdict for steps in lengths]
    loops = zip(A, B, C, gain[:, None, None], tau, strict=True)
    return np.array(runs), np.array([integral_radius(*loop) for loop in loops])


@pytest.mark.slow
def test_short_runs_are_undecided_rather_than_wrong():
    verdicts, radii = verdicts_and_radii(1000, [10, 30, 100, 300, 20000])
    wrong = np.where(radii < 1, verdicts == Verdict.DIVERGED, verdicts <= Verdict.SETTLING)
    assert not wrong[:, radii < 1].any() and wrong.mean() < 0.004
    assert (verdicts[-1] == Verdict.UNDECIDED).mean() < 0.01
    assert (verdicts[2] == Verdict.UNDECIDED).mean() < 0.6


def test_a_run_within_the_dead_time_is_undecided():
    loop = regulated(lag(), [[1]], 0.5, 1.0, limit=2.0, delay=50.0)
    assert [fes.measure(loop, "verdict", n) for n in (40, 2000)] == [
        Verdict.UNDECIDED,
        Verdict.OSCILLATING,
    ]


def test_a_ramp_is_followed_but_a_drift_without_cause_says_nothing():
    assert fes.measure(fes.scenarios.siso(slope=0.01), "verdict", 80) == Verdict.SETTLING
    slow = regulated(lag(rate=1e-6), [[1]], 1e-3, 1.0)
    assert fes.measure(slow, "verdict", 80) == Verdict.UNDECIDED


def test_a_sweep_says_where_the_radius_and_the_verdict_disagree():
    # Far from rest the plant's gain is five times higher, and the input swings between its bounds.
    plant = fes.StaticPlant(lambda u, w: 1 + u + 4 * (u - u.clip(-0.2, 0.2)), nu=1)
    loop, axes = regulated(plant, [[1]], limit=2.0, u0=2.0), {"controller.gamma": [0.2, 0.8]}
    with pytest.warns(UserWarning, match="At 50% of the points the spectral radius is below 1"):
        grid = fes.sweep(loop, axes, 100)
    marks = {line.get_label(): line for line in fes.plot.stability_map(grid).axes[0].lines}
    assert marks["ρ < 1, but no rest"].get_xdata().tolist() == [0.8]
    # The gain of 3 is unstable only at the first level, which is over before anything has moved.
    stuck = fes.StaticPlant(lambda u, w: w * u + 1, nu=1, nw=1)
    with pytest.warns(UserWarning, match="At 50% .* above 1, but the run comes to rest"):
        fes.sweep(
            regulated(stuck, [[1]], disturbance=fes.signals.Step(0.5, 1, 0.3), u0=1.0),
            {"controller.gamma": [0.2, 3.0]},
            100,
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_sound_sweeps_get_no_warning():
    axes = {"tau": np.linspace(0.25, 8, 20), "controller.gamma": np.linspace(0.05, 1.5, 20)}
    fes.sweep(fes.scenarios.siso(), axes, 60)
    fes.sweep(regulated(lag(), noise=fes.signals.Noise(0.1, 1.0)), axes, 60)
    fes.sweep(
        fes.scenarios.siso(),
        {"tau": [1, 2.5, 3]},
        None,
        fes.metrics.Integral(lambda s: 1),
        duration=200,
    )
