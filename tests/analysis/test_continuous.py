"""Metrics over continuous time, against SciPy's dense output."""

import itertools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, lag, regulated, spring_plant, stable_matrices, to_one
from scipy.integrate import simpson, solve_ivp

import fesjax as fes
from fesjax import signals
from fesjax.metrics import Continuous, Final, Integral, Max, Mean, RootMeanSquare


def dense_run(f, g, x0, tau, end, gain, delay=0.0, w=lambda t: 0 * t, jumps=(), points=4001):
    """For each smooth stretch: t, y, u and w on a fine grid, under u ← u - gain (y - 1)."""
    x, inputs, stretches = np.array(x0, float), [0.0], []
    samples = tau * np.arange(np.ceil(end / tau - 1e-9))
    edges = np.unique(np.round([*samples, *samples + delay, *jumps, end], 12))
    for a, b in itertools.pairwise(edges[edges <= end]):
        middle, t = (a + b) / 2, np.linspace(a, b, points)
        u, v = inputs[-1], inputs[max(int((middle - delay) // tau), 0)]

        def inside(t, a=a, b=b):
            return w(np.clip(t, a + 1e-12, b - 1e-12))

        states = solve_ivp(
            lambda t, x, v=v, inside=inside: f(x, v, inside(t)),
            *((a, b), x, "DOP853", t),
            rtol=1e-12,
            atol=1e-13,
        ).y
        x = states[:, -1]
        stretches.append((t, g(states, v, inside(t)), u + 0 * t, inside(t)))
        if abs(b / tau - round(b / tau)) < 1e-9:
            inputs.append(u - gain * (g(x, v, w(b)) - 1))
    return stretches


def integral(stretches, fn):
    return sum(simpson(fn(*stretch), x=stretch[0]) for stretch in stretches)


def peak(stretches, fn):
    return max(fn(*stretch).max() for stretch in stretches)


def error(s):
    return s.y[0] - 1


SQUARE = {"square": Continuous(Integral(lambda s: error(s) ** 2))}
OTHERS = {
    "absolute": Continuous(Integral(lambda s: s.t * abs(error(s)))),
    "peak": Continuous(Max(lambda s: s.y[0])),
    "excess": Continuous(Max(lambda s: jnp.maximum(error(s), 0))),
    "last": Continuous(Final(error)),
}


def assert_as_scipy(results, stretches):
    swing = peak(stretches, lambda t, y, *_: y) + peak(stretches, lambda t, y, *_: -y)
    expected = {
        "square": pytest.approx(integral(stretches, lambda t, y, *_: (y - 1) ** 2), rel=1e-6),
        "absolute": pytest.approx(integral(stretches, lambda t, y, *_: t * abs(y - 1)), rel=1e-6),
        "peak": pytest.approx(peak(stretches, lambda t, y, *_: y), abs=2e-5 * swing),
        "excess": pytest.approx(max(peak(stretches, lambda t, y, *_: y - 1), 0), abs=1e-4 * swing),
        "last": pytest.approx(stretches[-1][1][-1] - 1, abs=1e-6 * swing),
    }
    assert results["status"] == fes.Status.OK
    for name in results.keys() - {"status"}:
        assert float(results[name]) == expected[name], name


def bent(x, u, w, A, B, bend):
    return A @ x + B @ u + B[::-1] @ w - bend * x**3


@pytest.mark.parametrize("count", [2, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.slow
def test_random_loops_agree_with_scipy(is_linear, count):
    rng = np.random.default_rng(int(is_linear))
    A, B, C = map(
        np.array, zip(*(stable_matrices(rng, 3, 1, 1) for _ in range(count)), strict=True)
    )
    C = C / -(C @ np.linalg.solve(A, B))
    axes = {"A": A, "B": B, "C": C, "tau": rng.uniform(0.3, 6, count)}
    axes |= {"gain": rng.uniform(0.05, 0.5, count), "jump": rng.uniform(1, 11, count)}
    axes["delay"] = rng.uniform(0, 4, count) * (rng.random(count) < 0.7)
    bend = 0.0 if is_linear else 0.4

    def build(A, B, C, tau, gain, jump, delay):
        plant = fes.LinearPlant(A, B, C, Bw=B[::-1])
        if not is_linear:
            f = fes.Parametric(bent, A=A, B=B, bend=bend)
            plant = fes.Plant(f, lambda x, w: C @ x, nx=3, nu=1, nw=1)
        w = signals.Step(jump, 0.0, 0.3) + signals.Sine(0.1, 2.3)
        return regulated(plant, [[1]], gain, tau, np.inf, disturbance=w, delay=delay)

    groups = [SQUARE, OTHERS] if is_linear else [SQUARE | OTHERS]
    grids = [fes.sweep(build, axes, None, group, duration=12.0, paired=True) for group in groups]
    for i, (A, B, C, tau, gain, jump, delay) in enumerate(zip(*axes.values(), strict=True)):
        stretches = dense_run(
            lambda x, u, w, A=A, B=B: bent(x, [u], [w], A, B, bend),
            lambda x, u, w, C=C: C[0] @ x,
            *(np.zeros(3), tau, 12.0, gain, delay),
            lambda t, jump=jump: 0.3 * (t >= jump) + 0.1 * np.sin(2 * np.pi * t / 2.3),
            [jump],
        )
        for grid in grids:
            assert_as_scipy(grid.isel(point=i), stretches)


def spring_run(cubic, tau, end, gain=0.4, **options):
    def f(x, u, w):
        return [x[1], u + w - x[0] - 0.5 * x[1] - cubic * x[0] ** 3]

    return dense_run(f, lambda x, u, w: x[0], [0, 0], tau, end, gain, **options)


class Own(fes.integrators.AbstractIntegrator):
    def flow(self, plant, disturbance, period):
        return fes.integrators.Adaptive(rtol=1e-10).flow(plant, disturbance, period)


@pytest.mark.parametrize(
    "integrator",
    [
        fes.integrators.FixedStep(64),
        pytest.param(diffrax.Kvaerno5(), marks=pytest.mark.slow),
        pytest.param(Own(), marks=pytest.mark.slow),
    ],
)
def test_every_integrator_serves(integrator):
    loop = regulated(spring_plant(), [[1]], 0.4, integrator=integrator)
    grid = fes.sweep(loop, {"tau": [3.0, 4.4]}, None, SQUARE | OTHERS, duration=21.0)
    for i, tau in enumerate(grid.tau.values):
        assert_as_scipy(grid.isel(tau=i), spring_run(0.3, tau, 21.0))


@pytest.mark.slow
def test_each_period_covers_the_whole_duration_and_the_sampled_metrics_stay():
    loop, axes = fes.scenarios.siso(gamma=0.4), {"tau": [0.3, 2.1, 4.0, 7.0]}
    sampled = ["tracking_error", "verdict", "final_violation"]
    metrics = [
        *sampled,
        Continuous("tracking_error"),
        {"time": Continuous(Integral(lambda s: 1.0))},
    ]
    grid = fes.sweep(loop, axes, None, metrics, duration=6.3)
    alone = fes.sweep(loop, axes, None, sampled, duration=6.3)
    assert all(np.allclose(grid[name], alone[name], 1e-14) for name in sampled)
    np.testing.assert_allclose(grid.time, 6.3, rtol=1e-14)
    squares = [
        integral(spring_run(0, tau, 6.3), lambda t, y, *_: (y - 1) ** 2) for tau in axes["tau"]
    ]
    np.testing.assert_allclose(grid.continuous_tracking_error**2 * 6.3, squares, rtol=1e-11)


@pytest.mark.parametrize(
    ("unit", "second", "offset", "fast"), [(1e-9, 1e7, 0, 1e7), (1e9, 1e-6, 0, 1e7), (1, 1, 1e6, 9)]
)
@pytest.mark.slow
def test_a_stiff_plant_keeps_its_digits_in_any_units(unit, second, offset, fast):
    """From rest at the offset, y is 2 - exp(-t) - exp(-fast t) above it."""
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    A = turn @ np.diag([-1, -fast]) @ turn.T / second
    plant = fes.LinearPlant(A, -A @ turn.sum(1), turn.sum(1)[None] * unit)
    loop = regulated(plant, [[1]], 0.0, 3 * second, np.inf, x0=offset * turn.sum(1), u0=offset + 1)

    def left(s):
        return 2 * (offset + 1) - s.y[0] / unit

    square = (1 - np.exp(-12)) / 2 + 2 / (1 + fast) + 0.5 / fast
    assert fes.measure(loop, Continuous(Mean(lambda s: left(s) ** 2)), 2) == pytest.approx(
        square / 6, 2e-8
    )
    spike = Continuous(Max(lambda s: jnp.abs((turn.T @ s.x) @ np.array([-1.0, 1.0]))))
    assert fes.measure(loop, spike, 2) == pytest.approx(
        (1 - 1 / fast) * fast ** (1 / (1 - fast)), abs=2e-5
    )


@pytest.mark.slow
def test_the_reference_and_the_problem_change_between_samples():
    cost = fes.Parametric(lambda y, u, r: ((y - r) ** 2).sum(), r=signals.Step(2.5, 0.0, 3.0))
    loop = fes.ClosedLoop(lag(), fes.ProximalGradient(fes.NLP(cost), [[1]], 0.0), 2.0)
    grid = fes.sweep(
        loop, {"tau": [2.0, 2.5]}, 2, [Continuous("cost"), Continuous("tracking_error")]
    )
    np.testing.assert_allclose(grid.continuous_cost, [9 * 1.5 / 4, 9 / 2], rtol=1e-12)
    np.testing.assert_allclose(grid.continuous_tracking_error**2, grid.continuous_cost, rtol=1e-9)
    # At rest u* = 1 - w, while u stays at zero.
    ramp = fes.scenarios.siso(gamma=0.0, slope=0.5, tau=3.0)
    assert fes.measure(ramp, Continuous("input_error"), 2) == pytest.approx(1, rel=1e-7)


@pytest.mark.slow
def test_a_plant_without_dynamics_and_a_wave_that_the_samples_miss():
    plant = fes.AlgebraicPlant(
        lambda z, u, w: z**3 - 8 - w, lambda z, u, w: z**3, nz=1, nu=1, nw=1, guess=2
    )
    loop = regulated(plant, [[1]], 0.0, 6.0, disturbance=signals.Sine(2.0, 1.0))
    metrics = {
        "above": Continuous(Mean(lambda s: s.y[0] > 9)),
        "rms": Continuous(RootMeanSquare(lambda s: s.y - 8)),
        "peaks": Continuous(Max(lambda s: jnp.array([s.y[0], -s.y[0]]))),
    }
    grid = fes.sweep(loop, {"tau": [6.0]}, 2, metrics).isel(tau=0)
    np.testing.assert_allclose([grid.above, grid.rms], [1 / 3, 2**0.5], rtol=1e-6)
    np.testing.assert_allclose(grid.peaks, [10, -6], atol=1e-4)


@pytest.mark.slow
def test_feedthrough_behind_a_dead_time_peaks_only_with_inputs_that_it_gets():
    plant = fes.LinearPlant([[-1]], [[1]], [[-0.5]], Bw=[[0]], Dw=[[1]], D=[[1.5]])
    loop = regulated(plant, [[1]], 0.5, 0.1, disturbance=signals.Step(0.3, 0.0, -0.4), delay=0.2)
    grid = fes.sweep(loop, {"delay": [0.2, 0.27]}, None, SQUARE | OTHERS, duration=1.5)
    for i, delay in enumerate(grid.delay.values):
        stretches = dense_run(
            *(lambda x, u, w: u - x, lambda x, u, w: 1.5 * u - 0.5 * x[0] + w, [0], 0.1, 1.5, 0.5),
            *(delay, lambda t: -0.4 * (t >= 0.3), [0.3]),
        )
        assert_as_scipy(grid.isel(delay=i), stretches)


@pytest.mark.slow
def test_rounding_at_rest_and_a_run_that_overflows_end_at_once():
    loop = fes.scenarios.siso(limit=np.inf).replace({"x0": [1.0, 0.0], "u0": 1.0})
    axes = {"x0[0]": [1.0, 1 + 1e-15, 3.0], "controller.gamma": [0.3, 1e3]}
    size = {"size": Continuous(Integral(lambda s: jnp.abs(s.x - s.reference.x).sum()))}
    grid = fes.sweep(loop, axes, 300, size)
    assert (grid.status[:, 0] == fes.Status.OK).all() and (grid["size"][:2, 0] < 1e-11).all()
    assert grid.status[2, 1] == fes.Status.NONFINITE and np.isnan(grid["size"][2, 1])


@pytest.mark.parametrize("cubic", [0.0, pytest.param(0.3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["square", pytest.param("peak", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gradients_in_the_period_the_gain_the_delay_and_a_jump(name, cubic):
    plant = spring_plant() if cubic else fes.scenarios.siso().plant
    loop = regulated(plant, [[1]], disturbance=signals.Step(1.0, 0.0, 0.6), delay=0.5)

    def ours(point):
        changes = dict(
            zip(["tau", "controller.gamma", "delay", "disturbance.time"], point, strict=True)
        )
        return fes.measure(loop.replace(changes), (SQUARE | OTHERS)[name], 4)

    def scipys(point):
        tau, gain, delay, jump = point
        options = {
            "delay": delay,
            "w": lambda t: 0.6 * (t >= jump),
            "jumps": [jump],
            "points": 40001,
        }
        stretches = spring_run(cubic, tau, round(4 * tau, 12), gain, **options)
        if name == "peak":
            return peak(stretches, lambda t, y, *_: y)
        return integral(stretches, lambda t, y, *_: (y - 1) ** 2)

    point = np.array([3.0, 0.4, 0.7, 4.1])
    np.testing.assert_allclose(
        jax.grad(ours)(point),
        central_difference(scipys, point, 1e-4),
        atol=2e-4 if name == "peak" else 1e-6,
    )


@pytest.mark.slow
def test_tuning_the_period_over_a_duration_finds_the_least_of_a_map():
    loop, bounds = fes.scenarios.siso(gamma=0.4), {"tau": (1.0, 6.0)}
    best = fes.tune(loop, bounds, SQUARE["square"], duration=30.0, margin=None, progress=False)
    grid = fes.sweep(loop, {"tau": np.linspace(1, 6, 2001)}, None, SQUARE, duration=30.0)
    assert best.loss == pytest.approx(grid.square.min().item(), rel=1e-5)


@pytest.mark.slow
def test_a_large_sweep_and_single_precision_give_the_same():
    axes = {"tau": np.linspace(1, 8, 64), "controller.gamma": np.linspace(0.05, 0.5, 40)}
    for make, metrics in itertools.product(
        [fes.scenarios.siso, lambda: regulated(spring_plant(), [[1]])], [SQUARE, OTHERS]
    ):
        large = fes.sweep(make(), axes, None, metrics, duration=40.0)[
            {name: slice(None, None, 13) for name in axes}
        ]
        few = {name: values[::13] for name, values in axes.items()}
        small = fes.sweep(make(), few, None, metrics, duration=40.0)
        with jax.enable_x64(False):
            single = fes.sweep(make(), few, None, metrics, duration=40.0)
        for name in [*metrics, "status"]:
            np.testing.assert_allclose(large[name], small[name], 1e-6, 1e-6)
            np.testing.assert_allclose(single[name], small[name], 1e-3, 1e-3)


@pytest.mark.slow
def test_what_is_no_reduction_is_refused():
    with pytest.raises(TypeError, match="Continuous takes an Integral.*'verdict'"):
        Continuous("verdict")
    data = signals.Samples([0, 4.5], [0, 1], after="error")
    loop = fes.ClosedLoop(
        spring_plant(), fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.1), 2.0, data
    )
    grid = fes.sweep(loop, {"tau": [2.0]}, None, SQUARE, duration=5.0)
    assert grid.status == fes.Status.PAST_DATA


@pytest.mark.parametrize("offset", [1.0, 1e9])
def test_the_peak_of_a_function_that_starts_as_a_constant(offset):
    loop = regulated(spring_plant(), [[1.0]])
    plain, shifted = (
        fes.measure(loop, fes.metrics.Continuous(fes.metrics.Max(fn)), 10)
        for fn in (lambda s: s.y[0], lambda s: s.y[0] - offset)
    )
    assert shifted + offset == pytest.approx(float(plain), rel=1e-5)
