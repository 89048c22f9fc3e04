"""A sensitivity from a log."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
from oracles import regulated

import fesjax as fes

GAIN = np.array([[1.0, 0.5], [-0.3, 2.0], [0.4, 0.1]])


@pytest.mark.parametrize(("of_u", "of_y"), [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_one_input_against_scipy(of_u, of_y):
    rng = np.random.default_rng(0)
    u = of_u * (300 + rng.normal(size=40))
    y = of_y * (2 * u / of_u + rng.normal(size=40))
    fit, expected = fes.estimate_sensitivity(u, y), scipy.stats.linregress(u, y)
    np.testing.assert_allclose(
        [fit.matrix, fit.standard_errors], [[[expected.slope]], [[expected.stderr]]], rtol=1e-9
    )


@pytest.mark.parametrize(("differences", "drift"), [(False, 0.0), (True, 0.0), (True, 0.1)])
@pytest.mark.slow
def test_the_standard_errors_are_the_scatter_of_the_fits(differences, drift):
    rng, scores = np.random.default_rng(1), []
    for _ in range(400):
        u = rng.normal(size=(150, 2)) @ [[1, 0.8], [0, 0.01]]
        y = (
            u @ GAIN.T
            + 0.1 * rng.normal(size=(150, 3))
            + drift * rng.normal(size=(150, 3)).cumsum(axis=0)
        )
        fit = fes.estimate_sensitivity(u, y, differences=differences)
        scores.append((fit.matrix - GAIN) / fit.standard_errors)
    assert np.std(scores) == pytest.approx(1, abs=0.06) and abs(np.mean(scores)) < 0.1


def test_logs_from_files_and_from_a_run(tmp_path):
    (tmp_path / "u.csv").write_text("t,valve\n0,1\n10,3\n20,2\n30,2\n")
    (tmp_path / "y.csv").write_text("t,flow\n5,2.5\n15,6.5\n25,4.5\n35,99\n")
    u, y = (fes.io.read_signal(tmp_path / f"{own}.csv", interpolation="hold") for own in "uy")
    assert fes.estimate_sensitivity(u, y).matrix == pytest.approx(2)
    plant = fes.StaticPlant(lambda u, w: GAIN @ u, nu=2)
    run = fes.simulate(regulated(plant, fes.LearnedSensitivity(GAIN, 0.1), 0.1), 20)
    np.testing.assert_allclose(fes.estimate_sensitivity(run.u, run.y, lag=1).matrix, GAIN)


@pytest.mark.parametrize("differences", [False, True])
def test_rows_that_are_not_at_rest_are_refused_and_those_that_are_are_not(differences):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(1, 2, (12, 2)), 30, axis=0)
    y = scipy.signal.lfilter([0, 0.1], [1, -0.9], u @ GAIN.T, axis=0)
    with pytest.raises(ValueError, match="not at rest.*identify"):
        fes.estimate_sensitivity(u, y + 0.05 * rng.normal(size=y.shape), differences=differences)
    for _ in range(50):  # a curved plant, with noise that lasts
        noise = scipy.signal.lfilter([0.01], [1, -0.9], rng.normal(size=y.shape), axis=0)
        fit = fes.estimate_sensitivity(u, (u**2 / 3) @ GAIN.T + noise, differences=differences)
        assert np.all(np.abs(fit.matrix - GAIN) < 0.2)
        fit = fes.estimate_sensitivity(u, u @ GAIN.T + noise, differences=differences)
        assert np.all(np.abs(fit.matrix - GAIN) < 6 * fit.standard_errors)


RAMP = np.arange(9.0)


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (np.c_[RAMP, 0 * RAMP + 0.1], RAMP, r"u\[1\] never changes"),
        (np.c_[RAMP, RAMP**2, 1 - 3 * RAMP], RAMP, r"u\[0\] and u\[2\] only move together"),
        (RAMP[:2], RAMP[:2], "at least 3 rows"),
        (RAMP, RAMP[1:], "9 rows, but y has 8"),
        (RAMP, RAMP * np.nan, "y must be finite"),
    ],
)
def test_bad_input(u, y, message):
    with pytest.raises(ValueError, match=message):
        fes.estimate_sensitivity(u, y)
