"""Long runs, missing values and limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated, to_one

import fesjax as fes
from fesjax.metrics import Integral, Mean, RootMeanSquare

YEAR = 525_600  # minutes


def at_its_bound(tau=1.0):
    controller = fes.ProximalGradient(fes.NLP(to_one, fes.Box(0, 0.3)), [[1]], 0.5)
    return fes.ClosedLoop(lag(), controller, tau, x0=0.3, u0=0.3)


@pytest.mark.slow
def test_sums_over_a_year_of_minutes_keep_their_digits_in_float32():
    metrics = {kind.__name__: kind(lambda s: s.u[0]) for kind in (Mean, Integral, RootMeanSquare)}
    with jax.enable_x64(False):
        grids = [
            fes.sweep(at_its_bound(), {"tau": [1.0]}, YEAR, metrics),
            fes.sweep(lambda n: at_its_bound(n / 60), {"n": [60.0]}, None, metrics, duration=YEAR),
        ]
        mean = fes.measure(at_its_bound(), metrics["Mean"], YEAR)
        bound = "controller.problem.inputs.upper"
        slope = jax.grad(
            lambda b: fes.measure(at_its_bound().replace({bound: b}), metrics["Mean"], 2000)
        )(0.25)
    assert [mean, slope] == pytest.approx([0.3, 1], rel=3e-5)
    for grid in grids:
        found = [grid.Mean.item(), grid.Integral.item() / YEAR, grid.RootMeanSquare.item()]
        assert found == pytest.approx([0.3] * 3, rel=3e-7)


def test_only_a_long_run_compensates_and_infinity_stays_infinite():
    seen = set()
    infinite = Mean(lambda s: seen.add(s.is_long) or jnp.where(s.k == 2, jnp.inf, 1.0))
    assert fes.measure(at_its_bound(), infinite, 10_000) == np.inf and seen == {False}
    assert fes.measure(at_its_bound(), infinite, 2**21) == np.inf and True in seen


def test_a_long_run_has_the_verdict_of_a_short_one():
    with jax.enable_x64(False):
        grid = fes.sweep(fes.scenarios.siso(), {"tau": [1.0, 5.0]}, 100_000, "verdict")
    assert grid.verdict.values.tolist() == [fes.Verdict.OSCILLATING, fes.Verdict.CONVERGED]


GAP = np.ma.masked_equal([1.0, -999.0, 1.0], -999.0)


class Holding(fes.AbstractController):
    levels: np.ndarray

    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        return state * 0 + self.levels.sum()

    def input(self, state):
        return state


@pytest.mark.parametrize(
    "use",
    [
        lambda: fes.signals.Samples([0, 1, 2], GAP),
        lambda: fes.signals.Samples([0, 1, 2], [[value] for value in GAP]),
        lambda: fes.LinearPlant(-np.eye(3), np.eye(3), [GAP, GAP]),
        lambda: fes.Box(GAP, 2.0),
        lambda: fes.Parametric(lambda y, u, k: k, k=GAP),
        lambda: fes.signals.Noise(0.1, 1.0, seed=np.ma.masked_equal(3, 3)),
        lambda: regulated(lag()).replace({"controller.gamma": GAP[1]}),
        lambda: fes.sweep(regulated(lag()), {"u0": GAP}, 2),
        lambda: fes.tune(regulated(lag()), {"u0": (GAP[1:2], 2)}),
        lambda: fes.reference(regulated(lag()), GAP),
        lambda: fes.estimate_sensitivity([0, 1, 2], GAP),
        lambda: fes.simulate(fes.ClosedLoop(lag(), Holding(GAP), 1.0), 2),
    ],
)
def test_a_masked_entry_is_a_missing_value(use):
    with pytest.raises(ValueError, match="nan|masked"):
        use()


def test_a_mask_that_hides_nothing_is_no_fault():
    assert fes.signals.Samples([0, 1], np.ma.array([2, 3], mask=False))(1.5) == 3


def test_a_trajectorys_limit_counts_the_controllers_state():
    learned = fes.LearnedSensitivity(np.eye(40), dither=0.01)
    loop = regulated(fes.StaticPlant(lambda u, w: u, nu=40), learned)
    with pytest.raises(ValueError, match="needs 27 GiB"):
        fes.simulate(loop, 10**6)


@pytest.mark.parametrize(
    "run",
    [
        lambda loop: fes.simulate(loop, 2**31),
        lambda loop: fes.measure(loop, "cost", 2**31),
        lambda loop: fes.measure(loop, "cost", duration=1e30),
        lambda loop: fes.sweep(loop, {"tau": [1.0]}, 2**40, "cost"),
        lambda loop: fes.sweep(loop, {"tau": [1e-9, 1.0]}, None, "cost", duration=10),
        lambda loop: fes.sweep(at_its_bound, {"tau": [1e-9, 1.0]}, None, "cost", duration=10),
        lambda loop: fes.tune(loop, {"tau": (1, 2)}, "cost", steps=2**31),
        lambda loop: fes.tune(loop, {"tau": (1e-9, 2)}, "cost", duration=10),
    ],
)
def test_too_many_steps_get_a_clear_error(run):
    with pytest.raises(ValueError, match="at most 2,147,483,646 steps"):
        run(at_its_bound())


def test_a_grid_is_refused_before_any_work_on_it(compiled):
    axes = dict.fromkeys(["tau", "delay"], np.linspace(0.5, 2, 100_000))
    loop = at_its_bound()
    compiled.clear()
    with pytest.raises(ValueError, match="above the limit of 2 GiB"):
        fes.sweep(loop, axes, 20)
    assert not compiled.traced
    with pytest.raises(ValueError, match="has 10,000,000,000 values"):
        fes.sweep(loop, {"u0": range(10**10)}, 20)
    with pytest.raises(ValueError, match="10,000,000,000 points"):
        fes.sample({"tau": (1, 2)}, 10**10)
