"""MixedInteger, against SciPy's optimum at every level and against closed forms."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from feeders import (
    GAIN,
    LOAD,
    LOWER,
    PRICES,
    STARTS,
    UPPER,
    WEAK,
    WEIGHT,
    by_scipy,
    feeder,
    objective,
    program,
    smooth,
)

import fesjax as fes
from fesjax.signals import Noise, Samples, Step


def release(test):
    return pytest.mark.slow(pytest.mark.release(test))


def switch_times(run, integers=(2, 3)):
    return (
        np.flatnonzero(np.diff(np.asarray(run.u)[:, integers], axis=0).any(axis=1)) + 1
    ).tolist()


def on_sum(problem, integers, *, inner=fes.JosephyNewton, gain=None, u0=None, w=0.0, **settings):
    """On the static plant y = gain u + w."""
    gain = np.ones((1, problem.inputs.size)) if gain is None else np.array(gain, float)
    plant = fes.StaticPlant(lambda u, w: gain @ u + w, nu=gain.shape[1], nw=1)
    controller = fes.MixedInteger(inner(problem, gain), integers, **{"dwell": 2} | settings)
    return fes.ClosedLoop(plant, controller, 1.0, w, u0=u0)


@pytest.mark.parametrize("S", [GAIN, WEAK], ids=["exact", "weak"])
def test_every_start_ends_at_the_enumerated_optimum(S):
    best, loop = by_scipy()[0], feeder(S)
    np.testing.assert_allclose(best, [1.054732, 0.833767, 0.802157, 0, 1], atol=1e-6)
    for start in STARTS:
        run = fes.simulate(loop.replace({"u0": start}), 300)
        assert run.status == fes.Status.OK and max(switch_times(run), default=0) <= 200
        assert all(k % 10 == 0 for k in switch_times(run))
        np.testing.assert_allclose(run.u[-1], best[1:], atol=1e-6)


def test_a_switch_sets_the_continuous_inputs_too_and_pairs_move_together():
    run = fes.simulate(feeder(), 300)
    assert switch_times(run) == [10, 20, 30]
    seen = np.asarray(run.y[30] - GAIN @ run.u[29])  # the load, and what is left of the lag
    np.testing.assert_allclose(run.u[30], by_scipy(w=seen)[0, 1:], atol=1e-6)
    # Here no single move from (1, 1) gains anything.
    load = np.array([-2.0, -3.0, -3.0])
    run = fes.simulate(feeder(w=load, u0=[0, 0, 1, 1]), 300)
    assert switch_times(run) == [10]
    np.testing.assert_allclose(run.u[-1], by_scipy(w=load)[0, 1:], atol=1e-6)


@pytest.mark.slow
def test_a_broken_promise_bars_its_move_until_the_load_changes():
    other = np.array([-2.0, -3.0, -3.0])
    load = Samples([0, 600], [LOAD, other], after="hold")
    run = fes.simulate(feeder(WEAK, load, u0=[0, 0, 0, 1]), 600)
    bars, times = np.asarray(run.state.record.bars), switch_times(run)
    assert times[0] < 100 and bars[290].any() and not any(200 < k < 300 for k in times)
    assert not bars[300:321].any(axis=(1, 2)).all()
    np.testing.assert_allclose(run.u[-1], by_scipy(w=other)[0, 1:], atol=1e-6)


@pytest.mark.slow
def test_a_slow_controllers_own_transient_clears_no_bars():
    inner = fes.PrimalDual(program(hard=True), WEAK * [1.25, 0.8, 1, 1])
    run = fes.simulate(feeder(inner=inner, threshold=None), 1000)
    assert max(switch_times(run)) < 400 and run.u[-1, 2:].tolist() == [0, 1]


@pytest.mark.parametrize("count", [5, pytest.param(100, marks=pytest.mark.release)])
@pytest.mark.slow
def test_random_feeders_with_a_wrong_model_and_noise_stop_switching(count):
    rng, gaps = np.random.default_rng(0), []
    for seed in range(count):
        gain = GAIN * rng.uniform(0.7, 1.3, GAIN.shape)
        load = LOAD * rng.uniform(0, 1.2) + 0.5 * rng.normal(size=3)
        wrong = gain * np.r_[rng.uniform(0.8, 1.25, 2), 2.5 ** rng.uniform(-1, 1, 2)]
        # Through the band's weight, this is up to 0.01 in the cost.
        noise = Noise(np.full(3, 2e-4), 2.0, seed=seed)
        loop = feeder(wrong, load, rng.choice(STARTS), noise=noise).replace({"plant.B": gain})
        run = fes.simulate(loop, 600)
        assert max(switch_times(run), default=0) <= 300
        u = np.asarray(run.u[-1])
        gaps.append(objective(gain @ u + load, u) - by_scipy(gain, load)[0, 0])
    assert min(gaps) > -1e-6 and np.mean(np.array(gaps) <= 0.05) >= 0.85


@release
@pytest.mark.parametrize("S", [GAIN, WEAK], ids=["exact", "weak"])
@pytest.mark.parametrize(
    "inner",
    [fes.JosephyNewton, fes.PrimalDual, lambda problem, S: fes.SafeGradient(problem, S, 0.1)],
    ids=["newton", "primal-dual", "safe-gradient"],
)
def test_hard_limits_are_reached_from_levels_that_cannot_meet_them(inner, S):
    load = np.array([-1.0, -3.0, -1.0])
    best = by_scipy(w=load, hard=True)
    assert len(best) < 6 and np.abs(GAIN @ best[0, 1:] + load).max() > 1 - 1e-7
    loop = feeder(S, load, inner=inner(program(hard=True), S), threshold=None, dwell=40)
    for start in STARTS:
        run = fes.simulate(loop.replace({"u0": start}), 2000)
        assert run.status in (fes.Status.OK, fes.Status.SOFTENED)
        assert max(switch_times(run), default=0) <= 1500
        np.testing.assert_allclose(run.u[-1], best[0, 1:], atol=1e-5)


@release
@pytest.mark.parametrize("hard", [False, True])
def test_the_default_threshold_suits_any_units(hard):
    def run(cost, y_unit, u_unit, offset):
        units = np.array([u_unit, 1 / u_unit, 1, 1])
        fn = fes.Parametric(
            lambda y, u, a, b, c, d: a * (smooth(y / b, u / c) + d),
            a=cost, b=y_unit, c=units, d=offset,
        )  # fmt: skip
        band = fes.Box(-y_unit, y_unit) if hard else None
        penalty = None if hard else fes.Band(-y_unit, y_unit, WEIGHT * cost / y_unit)
        problem = fes.NLP(fn, fes.Box(LOWER * units, UPPER * units), band, penalty)
        plant = fes.LinearPlant(-np.eye(3), GAIN / units, y_unit * np.eye(3), Bw=np.eye(3))
        controller = fes.MixedInteger(fes.JosephyNewton(problem, y_unit * WEAK / units), [2, 3])
        loop = fes.ClosedLoop(plant, controller, 2.0, LOAD, u0=[0, 0, 4, 0])
        return fes.simulate(loop, 300).u / units, fes.equilibrium(loop).u / units

    plain = run(1.0, 1.0, 1.0, 0.0)[0]
    for units in [*itertools.product([1e-6, 1e6], [1e-6, 1e6], [1e-6, 1e6], [0.0]), (1, 1, 1, 1e4)]:
        u, optimum = run(*map(float, units))
        np.testing.assert_array_equal(u[:, 2:], plain[:, 2:])
        np.testing.assert_allclose([u[-1], optimum], by_scipy()[[0, 0], 1:], atol=1e-6)


@release
def test_a_steep_band_does_not_raise_the_default_threshold():
    problem = fes.NLP(smooth, fes.Box(LOWER, UPPER), penalty=fes.Band(-1, 1, 1e5))
    loop = feeder(u0=[0, 0, 1, 1], inner=fes.JosephyNewton(problem, GAIN), threshold=None)
    np.testing.assert_allclose(fes.simulate(loop, 50).u[-1], by_scipy()[0, 1:], atol=1e-6)


@release
@pytest.mark.parametrize("demand, best", [(0.5, [0.5, 0, 1, 0]), (3.0, [0, 3, 0, 1])])
def test_units_that_are_on_or_off_under_a_polyhedron(demand, best):
    # Two boilers, each between a least and a most power while it is on. Only one may be on.
    rows = [[1, 0, -2, 0], [-1, 0, 0.3, 0], [0, 1, 0, -4], [0, -1, 0, 1], [0, 0, 1, 1]]
    inputs = fes.Polyhedron(rows, [0, 0, 0, 0, 1], within=fes.Box(0, [2, 4, 1, 1]))
    prices = np.array([1.0, 1.5, 0.2, 0.4])
    problem = fes.NLP(lambda y, u: prices @ u, inputs, fes.Box(lower=0.0))
    loop = on_sum(problem, [2, 3], gain=[[1, 1, 0, 0]], w=-demand)
    for start in [0, 0, 0, 0], [1, 0, 1, 0], [0, 2, 0, 1]:
        np.testing.assert_allclose(
            fes.simulate(loop.replace({"u0": start}), 20).u[-1], best, atol=1e-9
        )
    np.testing.assert_allclose(fes.equilibrium(loop).u, best, atol=1e-9)


@pytest.mark.slow
def test_levels_that_the_inputs_rule_out_are_left_at_once():
    def inner(problem, S):
        return fes.ProximalGradient(problem, S, 0.01)

    # Of three units exactly two are on, and later one. Then an odd half is asked for.
    count = fes.signals.Step(20.5, [2.0, -2.0], [1.0, -1.0])
    inputs = fes.Polyhedron([[1, 1, 1], [-1, -1, -1]], count, within=fes.Box([0] * 3, [1] * 3))
    problem = fes.NLP(lambda y, u: (y[0] - 10) ** 2, inputs)
    loop = on_sum(problem, [0, 1, 2], gain=[[2, 3, 5]], inner=inner).replace({"tau": 1.0})
    for start in [0, 0, 0], [1, 1, 1]:
        run = fes.simulate(loop.replace({"u0": start}), 40)
        np.testing.assert_array_equal(run.u.sum(axis=1), 1 + (run.t < 20.5))
        assert run.status == fes.Status.OK and run.u[20].tolist() == [0, 1, 1]
        assert run.u[-1].tolist() == [0, 0, 1]
    never = loop.replace({"controller.controller.problem.inputs.b.after": [1.5, -1.5]})
    assert fes.simulate(never, 40).status == fes.Status.QP_INFEASIBLE


@release
def test_a_cost_that_is_not_quadratic_with_no_value_at_some_levels():
    def cost(y, u):
        return jnp.cosh(y[0] - 6.3) + jnp.exp(u[0]) - u[0] - 0.1 * jnp.log(u[1] - 0.5)

    def inner(problem, S):
        return fes.ProximalGradient(problem, S, 0.01, max_step=0.2)

    loop = on_sum(fes.NLP(cost, fes.Box([-3, 1], [3, 9])), [1], inner=inner, u0=[0, 1])
    run, fine = fes.simulate(loop, 1000), np.linspace(-3, 3, 600_001)
    values = np.array([cost([fine + n], [fine, n]) for n in range(1, 10)])
    level, place = np.unravel_index(values.argmin(), values.shape)
    assert run.status == fes.Status.OK and np.abs(np.diff(run.u[:, 0])).max() < 0.2 + 1e-12
    np.testing.assert_allclose(run.u[-1], [fine[place], level + 1], atol=1e-4)


@release
def test_bounds_that_move_take_the_levels_along():
    inputs = fes.Box(0, Step(10.5, 5.0, 2.5))
    problem = fes.NLP(lambda y, u: (y[0] - 3.8) ** 2, inputs)
    plant = fes.StaticPlant(lambda u, w: u, nu=1)
    controller = fes.MixedInteger(fes.JosephyNewton(problem, [[1.0]]), [0], dwell=2)
    loop = fes.ClosedLoop(plant, controller, 1.0, u0=0.4)
    assert fes.simulate(loop, 13).u[:, 0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 4, 2, 2, 2]
    assert fes.reference(loop, [0, 12]).u[:, 0].tolist() == [4, 2]


@pytest.mark.slow
def test_the_radius_is_that_of_the_held_loop_where_the_run_stays():
    def radius(free):
        """Of the gradient step on the inverters that are off their bounds."""
        a, S = np.exp(-2.0), GAIN[:, free]
        plant = np.hstack([a * np.eye(3), (1 - a) * S])
        step = np.hstack([0 * S.T, np.diag(1 - 0.1 * PRICES[free])]) - 0.1 * S.T @ plant
        return np.abs(np.linalg.eigvals(np.vstack([plant, step]))).max()

    inner = fes.ProximalGradient(fes.NLP(smooth, fes.Box(LOWER, UPPER)), GAIN, 0.1)
    loop = feeder(inner=inner, u0=[0, 0, -4, 0])
    assert fes.spectral_radius(loop) == pytest.approx(radius([0, 1]), abs=1e-9)
    # It never leaves the lowest tap, where both inverters are at their most.
    stuck = loop.replace({"controller.threshold": 1e3})
    assert fes.spectral_radius(stuck) == pytest.approx(np.exp(-2.0), abs=1e-9)
    np.testing.assert_allclose(fes.equilibrium(stuck).u, by_scipy()[0, 1:], atol=1e-6)


@release
@pytest.mark.parametrize(
    "inner, radius",
    [
        (lambda problem, S: fes.JosephyNewton(problem, S, damping=2.0), 0.5),
        (lambda problem, S: fes.SafeGradient(problem, S, 0.1), 0.8),
        (lambda problem, S: fes.PrimalDual(problem, S, 0.1, 0.1), 0.8),
        (lambda problem, S: fes.PrimalDual(problem, S, 0.1, 0.1, regularisation=1.0), 0.8),
    ],
    ids=["newton", "safe-gradient", "primal-dual", "regularised"],
)
def test_a_level_that_nothing_pushes_on_adds_no_mode_and_ties_cost_no_error(inner, radius):
    problem = fes.NLP(lambda y, u: (u[0] - 1) ** 2, fes.Box([-2, -9], [2, 9]), fes.Box(-3.5, 3.5))
    loop = on_sum(problem, [1], inner=inner, u0=[0, 9], dwell=20)
    assert fes.spectral_radius(loop) == pytest.approx(radius, abs=1e-9)
    assert fes.measure(loop, "final_error", 2000) < 1e-6


@release
def test_a_sweep_has_the_numbers_of_single_runs():
    metrics = ["switches", "reversals", "last_switch", "regret", "verdict", "final_spectral_radius"]
    axes = {"controller.dwell": [10, 150], "controller.threshold": [0.05, 1e3]}
    each = {"each": fes.metrics.Switches(per_input=True)}
    grid, best = fes.sweep(feeder(WEAK), axes, 290, [*metrics, each]), by_scipy()[0, 0]
    for (i, dwell), (j, threshold) in itertools.product(*map(enumerate, axes.values())):
        run = fes.simulate(feeder(WEAK, dwell=dwell, threshold=threshold), 290)
        y, u, moves = np.asarray(run.y), np.asarray(run.u), np.diff(run.u[:, 2:], axis=0).T
        assert grid.each[i, j].values.tolist() == np.count_nonzero(moves, axis=1).tolist()
        assert grid.switches[i, j] == np.count_nonzero(moves)
        assert grid.reversals[i, j] == sum(np.count_nonzero(np.diff(m[m != 0])) for m in moves)
        assert grid.last_switch[i, j] == 2 * max(switch_times(run), default=0)
        regret = np.mean(list(map(objective, y[1:], u[1:]))) - best
        assert grid.regret.values[i, j] == pytest.approx(regret, rel=1e-6)
    assert grid.reversals[0, 0] > 0 and (grid.final_spectral_radius < 1).all()
    assert grid.verdict.values.tolist() == [[0, 0], [fes.Verdict.UNDECIDED, 0]]


@pytest.mark.slow
def test_a_pending_switch_is_undecided_and_hunting_oscillates():
    def verdict(noise, steps, **settings):
        loop = feeder(WEAK, noise=Noise(np.full(3, noise), 2.0), **settings)
        return fes.Verdict(fes.measure(loop, "verdict", steps))

    assert switch_times(fes.simulate(feeder(WEAK, dwell=150), 300)) == [150, 300]
    assert verdict(0.0, 290, dwell=150) == fes.Verdict.UNDECIDED
    assert verdict(0.0, 600) == fes.Verdict.CONVERGED
    # Noise above the threshold keeps clearing the bars.
    assert verdict(0.1, 600, threshold=1e-3) == fes.Verdict.OSCILLATING


@release
def test_errors_follow_the_best_levels_as_the_load_moves():
    loads = np.array([LOAD, [-2.0, -3.0, -3.0], [-1.0, -3.0, -1.0]])
    loop = feeder(w=Samples([0, 200, 400], loads, after="hold"))
    best = np.array([by_scipy(w=load)[0, 1:] for load in loads])
    np.testing.assert_allclose(fes.reference(loop, [0, 200, 400]).u, best, atol=1e-6)
    run = fes.simulate(loop, 300)
    errors = run.u - best[np.minimum(np.arange(301) // 100, 2)]
    expected = np.sqrt((errors[1:] ** 2).sum(axis=1).mean())
    assert fes.measure(loop, "input_error", 300) == pytest.approx(expected, rel=1e-6)
    radii = [float(fes.spectral_radius(feeder(w=load))) for load in loads]
    assert fes.spectral_radius(loop) == pytest.approx(max(radii), abs=1e-8)


@release
def test_too_many_levels_give_a_local_optimum_that_is_named():
    rng = np.random.default_rng(3)
    gain, goal = np.eye(5) + 0.6 * rng.normal(size=(5, 5)), 3 * rng.normal(size=5)
    loop = on_sum(
        fes.NLP(lambda y, u: ((y - goal) ** 2).sum(), fes.Box(-5, 5)), range(5), gain=gain
    )
    with pytest.warns(UserWarning, match="local optimum.*161,051"):
        found = np.asarray(fes.equilibrium(loop).u)
    moves = np.array([m for m in itertools.product([-1, 0, 1], repeat=5) if np.abs(m).sum() <= 2])
    ends = np.asarray(fes.simulate(loop.replace({"controller.threshold": 0.0}), 100).u[-1])
    for u in found, ends:
        costs = ((np.clip(u + moves, -5, 5) @ gain.T - goal) ** 2).sum(axis=1)
        assert np.array_equal(u, u.round()) and ((gain @ u - goal) ** 2).sum() <= costs.min() + 1e-9


@release
def test_cross_check_passes():
    report = fes.cross_check(feeder(WEAK))
    assert report.passed and str(report).count("passed") == 7


@release
def test_tune_searches_within_a_limit_on_the_switches():
    problem = fes.NLP(lambda y, u: (y[0] - 4) ** 2, fes.Box([0], [9]))
    loop, bounds = on_sum(problem, [0]), {"controller.threshold": (0.1, 10)}
    best = fes.tune(loop, bounds, "cost", steps=20, subject_to={"switches": 2}, progress=False)
    # The steps from 0 gain 7, 5, 3 and 1.
    assert best.feasible and 3 <= best.params["controller.threshold"] < 5


@pytest.mark.slow
def test_a_live_run_is_the_simulated_one_across_a_save(tmp_path):
    loop = feeder(WEAK)
    run, live = fes.simulate(loop, 300), fes.live.Controller(loop.controller, loop.u0)
    for k in range(1, 120):
        np.testing.assert_allclose(live.step(run.y[k]), run.u[k], atol=1e-9)
        if k == 55:
            assert np.any(live.state.record.bars)
            live.save(tmp_path / "state.npz")
            live = fes.live.Controller.load(loop.controller, tmp_path / "state.npz")
    # The next sample is a review. A missing one, or an operator's move of the tap, puts that off.
    held = live.input
    assert np.array_equal(live.step(None), held) and live.state.clock == 9
    assert live.step(run.y[120], applied=held + [0, 0, 2, 0])[2] == held[2] + 2
    assert live.status == fes.Status.OVERRIDDEN and live.state.clock == 0


def test_proofs_and_gradients_are_refused_with_a_way_on():
    loop = feeder()
    for certificate in fes.certify(loop), fes.certify(loop, starts="largest"):
        assert not certificate.covers_loop and "'reversals'" in certificate.statement
    with pytest.warns(UserWarning, match="switches of MixedInteger"):
        assert fes.measure(loop, "certified") == 0
    with pytest.raises(ValueError, match="method='search'"):
        fes.tune(loop, {"tau": (1, 3)}, "cost", steps=9, method="gradient", progress=False)
    state = loop.controller.init(loop.u0)
    with pytest.raises(ValueError, match="method='search'"):
        jax.eval_shape(jax.jacfwd(lambda y: loop.controller.step(state, y).inner.u), jnp.zeros(3))


def mixed(inputs, integers=(2, 3), **settings):
    inner = fes.ProximalGradient(fes.NLP(smooth, inputs), GAIN, 0.1)
    return fes.MixedInteger(inner, integers, **settings)


BOX = fes.Box(LOWER, UPPER)
REFUSED = {
    "finite bounds": lambda: mixed(fes.Box(lower=0)),
    "whole number between": lambda: mixed(fes.Box(0.2, 0.8)),
    "must be a Box": lambda: mixed(fes.Ball()),
    "index 4": lambda: mixed(BOX, [4]),
    "different inputs": lambda: mixed(BOX, [2, 2]),
    "integers must be a whole number": lambda: mixed(BOX, [False, False, True, True]),
    "threshold must": lambda: mixed(BOX, threshold=-1),
    "dwell must be a whole": lambda: mixed(BOX, dwell=2.5),
    "dwell must be at least": lambda: feeder().replace({"controller.dwell": 0}),
    "an NLP and a sensitivity": lambda: fes.MixedInteger(fes.Thermostat(20, [[1]]), [0]),
    "fractions": lambda: fes.Governor(mixed(BOX), feeder().plant, fes.Box(-9, 9)),
    "no integer inputs": lambda: fes.measure(fes.scenarios.siso(), "switches", 3),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()
