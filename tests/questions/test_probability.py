"""Chances, against closed forms. Under a long period, a lag is stable while its gain is below 2."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracles import lag, regulated
from scipy import stats

import fesjax as fes

GAIN = {"controller.gamma": stats.lognorm(0.5)}
CHANCE = stats.lognorm(0.5).sf(2)


def quick_lag():
    return regulated(lag(), [[1.0]], tau=50.0)


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    plt.close("all")


@pytest.mark.slow
def test_the_interval_covers_as_often_as_it_claims():
    loop = quick_lag()
    risks = [fes.probability(loop, GAIN, 512, seed=seed) for seed in range(200)]
    covered = sum(risk.interval[0] <= CHANCE <= risk.interval[1] for risk in risks)
    assert 183 <= covered <= 198
    risk = risks[0]
    np.testing.assert_array_equal(risk.is_bad, risk.grid["controller.gamma"] > 2)
    expected = stats.binomtest(risk.is_bad.sum(), 512).proportion_ci()
    np.testing.assert_allclose(risk.interval, expected, rtol=1e-9)
    with pytest.warns(UserWarning, match="within rounding"):
        tiny = fes.probability(loop, {"controller.gamma": (1e-17, 1e-3, "log")}, 512)
    assert tiny.interval[0] == 0
    safe = fes.probability(loop, {"controller.gamma": (0.1, 1)}, 512)
    assert safe.value == 0 and safe.interval == pytest.approx((0, 1 - 0.025 ** (1 / 512)))


@pytest.mark.slow
def test_failed_draws_widen_the_interval_and_the_driver_is_named():
    laws = {"x0": stats.norm([0.0], 1), "plant.A": stats.uniform(-1.8, 2)}
    with pytest.warns(UserWarning, match="draws have no answer.*not asymptotically stable"):
        risk = fes.probability(quick_lag(), laws, 1024)
    rates = risk.grid["plant.A"].values
    assert risk.failed == np.sum(rates >= 0) and risk.value == pytest.approx(0.225, abs=0.04)
    assert risk.interval[0] < 0.125 and risk.interval[1] > 0.225
    assert risk.drivers["plant.A"] > 0.8 and risk.drivers["x0[0]"] < 0.02
    assert [ax.get_xlabel() for ax in risk.plot().axes] == ["A", "x0[0]"]


@pytest.mark.slow
def test_other_metrics_and_tuning_over_the_same_draws():
    loop, laws = quick_lag(), {"plant.B": stats.uniform(1, 2)}
    risk = fes.probability(loop, laws, 256, metric="decay_rate", level=np.log(4) / 50)
    gains = risk.grid["plant.B"].values
    np.testing.assert_array_equal(risk.is_bad, abs(1 - gains / 2) > 0.25)
    best = fes.tune(loop, {"controller.gamma": (0.1, 1)}, over=risk.draws, reduce="worst")
    assert best.params["controller.gamma"] == pytest.approx(2 / (gains.min() + gains.max()), 1e-3)
    restless = fes.probability(loop, {"controller.gamma": (2.5, 3)}, 8, metric="verdict", steps=80)
    assert restless.value == 1 and restless.failed == 0


@pytest.mark.parametrize("independent", [False, True])
def test_each_kind_of_distribution_is_drawn(independent):
    laws = {
        "scalar": stats.norm(1e-9, 1e-10),
        "vector": stats.norm([0, 5], [1, 2]),
        "list": [stats.expon(), (2, 3)],
        "new": stats.Normal(mu=3, sigma=2),
        "whole": stats.randint(0, 9),
        ("a", "b"): stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]]),
    }
    ((names, columns),) = fes.sample(laws, 2048, independent=independent).items()
    drawn = dict(zip(names, columns, strict=True))
    marginals = [
        (drawn["scalar"], stats.norm(1e-9, 1e-10)),
        (drawn["vector"][:, 1], stats.norm(5, 2)),
        (drawn["list"][:, 0], stats.expon()),
        (drawn["list"][:, 1], stats.uniform(2, 1)),
        (drawn["new"], stats.norm(3, 2)),
    ]
    assert all(stats.kstest(values, law.cdf).pvalue > 1e-3 for values, law in marginals)
    assert drawn["whole"].dtype.kind == "i" and {*drawn["whole"]} == {*range(9)}
    assert np.corrcoef(drawn["a"], drawn["b"])[0, 1] == pytest.approx(0.9, abs=0.02)
    assert abs(np.corrcoef(drawn["vector"].T)[0, 1]) < 0.08


def test_bad_distributions():
    with pytest.raises(ValueError, match="gives NaN"):
        fes.sample({"tau": stats.norm(1, -1)}, 4)
    with pytest.raises(TypeError, match="needs its parameters"):
        fes.sample({"tau": stats.gamma}, 4)
    with pytest.raises(TypeError, match="each name by itself"):
        fes.sample({("a", "b"): [(0, 1), (10, 20)]}, 4)
    with pytest.raises(ValueError, match="needs 2 entries"):
        fes.sample({("a", "b"): stats.norm()}, 4)
    with pytest.raises(TypeError, match=r"Draw from it with fesjax\.sample"):
        fes.tune(quick_lag(), {"tau": (1, 2)}, over=GAIN)


def test_drawn_points_are_scattered_and_seeds_are_counted():
    grid = fes.sweep(quick_lag(), fes.sample(GAIN, 512), metrics="spectral_radius", paired=True)
    dots = fes.plot.stability_map(grid).axes[0].lines[0]
    np.testing.assert_allclose(dots.get_ydata(), abs(1 - dots.get_xdata()), atol=1e-9)
    assert dots.get_linestyle() == "None"
    idle = np.random.default_rng(0).random((512, 3))
    idle[:, 2] = grid["controller.gamma"]
    wide = grid.drop_vars("controller.gamma").assign_coords(w_values=(("point", "w_0"), idle))
    assert fes.plot.stability_map(wide).axes[0].get_ylabel() == "w[2]"
    seeded = grid.drop_vars("controller.gamma").rename(point="noise.seed")
    assert sum(bar.get_height() for bar in fes.plot.stability_map(seeded).axes[0].patches) == 512
