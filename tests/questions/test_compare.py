"""Comparisons, against runs by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from oracles import lag, regulated, siso_run

import fesjax as fes
from fesjax.questions._statistics import quantiles

siso = fes.scenarios.siso


def test_loops_of_different_periods_share_their_times():
    loops = {"$fast$": siso(tau=2.0, gamma=0.3), "slow": siso(tau=5.0, gamma=0.8)}
    found = fes.compare(loops, "cost", duration=21, curves=["error", "cumulative_regret"])
    np.testing.assert_allclose(found.time, [*range(0, 21, 2), 21])
    for name, (tau, gamma) in zip(loops, [(2, 0.3), (5, 0.8)], strict=True):
        errors, own = abs(siso_run(tau, gamma, 21 // tau)[0] - 1), found.sel(loop=name)
        latest = (found.time.values // tau).astype(int)
        np.testing.assert_allclose(own.error_curve, errors[latest], atol=1e-10)
        regret = np.cumsum(np.r_[0, np.repeat(errors**2 / 2, tau)])[found.time.values.astype(int)]
        np.testing.assert_allclose(own.cumulative_regret_curve, regret, atol=1e-10)
        assert own.summary.sel(metric="cost", statistic="mean") == own.cost
    figure = fes.plot.comparison(found)
    figure.canvas.draw()
    assert [ax.get_yscale() for ax in figure.axes] == ["log", "linear"]
    plt.close(figure)
    with pytest.raises(ValueError, match="Give duration"):
        fes.compare(loops, steps=10)


@pytest.mark.slow
def test_a_long_run_is_averaged_in_extreme_units():
    loop = regulated(lag(rate=1e9), [[1.0]], 1e-3, tau=1e-6)
    curves = {"u": lambda sample: sample.u[0]}
    found = fes.compare({"one": loop}, "cost", 3000, curves=curves)
    inputs = 1 - 0.999 ** np.arange(1, 3001)
    np.testing.assert_allclose(found.u_curve[0, 1:], inputs.reshape(-1, 3).mean(axis=1))
    np.testing.assert_allclose(found.time, 3e-6 * np.arange(1001))


@pytest.mark.slow
def test_seeds_are_shared_and_failures_are_never_averaged_away(tmp_path):
    def noisy(gamma, seed):
        noise = fes.signals.Noise(0.1, 50.0, seed=seed)
        return regulated(lag(), [[1.0]], gamma, tau=50.0, noise=noise)

    loops = {"a/b": noisy(0.5, 7), "built": lambda seed: noisy(0.5, seed)}
    loops["calm"] = regulated(lag(), [[1.0]], 0.5, tau=50.0)
    over = {"seed": range(3), "plant.A": [-1.0, 20.0]}
    with pytest.warns(UserWarning, match="3 of 6 runs of .* end badly"):
        found = fes.compare(loops, "cost", 20, over=over, curves="cost", store=tmp_path / "store")
    costs = found.cost.sel({"plant.A": -1})
    np.testing.assert_allclose(
        costs[:2], [[fes.measure(noisy(0.5, s), "cost", 20) for s in range(3)]] * 2
    )
    assert np.ptp(costs.values[2]) == 0 and found.failed.values.tolist() == [3, 3, 3]
    row = found.summary.sel(loop="built", metric="cost")
    assert row.sel(statistic="min") == costs[1].min()
    assert row.sel(statistic=["mean", "std", "median", "max"]).isnull().all()
    found.to_netcdf(tmp_path / "found.nc", engine="h5netcdf")
    figure = fes.plot.curves(xr.load_dataset(tmp_path / "found.nc"))
    assert figure.legends[0].texts[0].get_text() == "a/b (3 of 6 end badly)"
    plt.close(figure)


@pytest.mark.slow
def test_a_run_that_diverges_is_counted_and_a_radius_needs_no_run():
    loops = {str(gamma): regulated(lag(), [[1.0]], gamma, 50.0, np.inf) for gamma in (0.5, 3)}
    with pytest.warns(UserWarning, match="1 of 1 runs of '3' end badly. They diverge"):
        found = fes.compare(loops, steps=200)
    assert found.failed.values.tolist() == [0, 1]
    assert fes.plot.curves(found, "error").axes[0].get_ylim()[1] < 1e5
    np.testing.assert_allclose(fes.compare(loops, "spectral_radius").spectral_radius, [0.5, 2])


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=9), st.floats(0, 1), st.integers(0, 3))
def test_a_failed_run_ranks_as_the_worst(values, share, failed):
    runs = np.r_[[np.nan] * failed, values]
    for sign in 1, -1:
        expected = [
            np.quantile(np.r_[values, [sign * worst] * failed], share) for worst in (1e7, 1e8)
        ]
        (found,) = quantiles(runs, [share], is_better_high=sign < 0)
        assert np.isnan(found) and failed or found == pytest.approx(expected[0], abs=1e-6)
        assert np.isnan(found) or expected[0] == pytest.approx(expected[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 5, "over": {"seed": [0, 1]}}, "no loop has any noise"),
        ({"steps": 5, "over": {"controller.gama": [1]}}, "In the loop 'one'.*gamma"),
        ({"steps": 5, "over": {"tau": [1, 2]}}, "Give duration"),
        ({"steps": 5, "metrics": {"failed": "cost"}}, "'failed' is taken"),
        ({"steps": 5, "curves": "eror"}, "Did you mean 'error'"),
        ({"duration": 1}, "shorter than the period"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fes.compare({"one": siso()}, **options)
