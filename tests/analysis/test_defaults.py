"""What fesjax says by default, against a plain simulation in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import held, lag, regulated
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fesjax as fes
from fesjax import Status, Verdict
from fesjax.metrics import Integral, Max, Sampled, SettlingTime

STEPS = 160


def rates(x, u, w, damping, knee, xp=jnp):
    """An oscillator whose actuator gets stronger beyond a knee, and with its load."""
    force = (1 + w[0]) * (u[0] + xp.maximum(u[0] - knee, 0.0))
    return xp.array([x[1], force - x[0] - damping * x[1]])


def miss(y, u, goal):
    return 0.5 * ((y - goal) ** 2).sum()


def drawn_loop(gamma, tau, damping, knee, load, goal, limit, load_time, goal_time):
    plant = fes.Plant(fes.Parametric(rates, damping=damping, knee=knee), _first, nx=2, nu=1, nw=1)
    cost = fes.Parametric(miss, goal=fes.signals.Step(goal_time, 0.4, goal))
    controller = fes.PrimalDual(
        fes.NLP(cost, fes.Box(-3, 3), fes.Box(upper=limit)), [[1.0]], gamma, 0.3
    )
    return fes.ClosedLoop(plant, controller, tau, fes.signals.Step(load_time, 0.0, load))


def _first(x, w):
    return x[:1]


def draw(seed, count):
    ranges = {"gamma": (0.05, 1.0), "tau": (2, 6), "damping": (0.6, 2), "knee": (0.2, 1.2)}
    ranges |= {"load": (-0.4, 0.8), "goal": (0.6, 2), "limit": (0.8, 1.8)}
    ranges |= {"load_time": (3, 30), "goal_time": (3, 30)}
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(*ends, count) for name, ends in ranges.items()}


@np.errstate(invalid="ignore")  # SciPy divides 0 by 0 at rest
def by_scipy(gamma, tau, damping, knee, load, goal, limit, load_time, goal_time):
    """The peak violation, how far u still moves in the end, and the largest radius."""
    x, u, dual, peak, inputs = np.zeros(2), 0.0, 0.0, 0.0, []
    for k in range(STEPS):
        edges = np.unique(np.clip([k * tau, load_time, (k + 1) * tau], k * tau, (k + 1) * tau))
        for ends in zip(edges, edges[1:], strict=False):
            args = [u], [load * (ends[0] >= load_time)], damping, knee, np
            part = solve_ivp(
                lambda t, x, *args: rates(x, *args), ends, x, "DOP853", args=args,
                events=lambda t, x, *_: x[1] if abs(x[1]) > 1e-13 else 1e-13, rtol=1e-9, atol=1e-11,
            )  # fmt: skip
            x, peak = (
                part.y[:, -1],
                max(peak, part.y[0].max(), *part.y_events[0].reshape(-1, 2)[:, 0]),
            )
        dual = max(dual + 0.3 * (x[0] - limit), 0)
        target = goal if (k + 1) * tau >= goal_time else 0.4
        inputs.append(u := np.clip(u - gamma * (x[0] - target + dual), -3, 3))

    def radius(t):
        w, target = load * (t >= load_time), goal if t >= goal_time else 0.4
        gain = (1 + w) * (1 + (min(target, limit) / (1 + w) > knee))
        free, forced = held(np.array([[0, 1], [-1, -damping]]), np.array([[0.0], [gain]]), tau)
        plant = np.c_[free, forced, np.zeros(2)]
        price = (target > limit) * (np.eye(4)[3] + 0.3 * plant[0])
        return abs(
            np.linalg.eigvals([*plant, np.eye(4)[2] - gamma * (plant[0] + price), price])
        ).max()

    return max(peak - limit, 0), np.ptp(inputs[-30:]), max(map(radius, (0, load_time, goal_time)))


@pytest.mark.filterwarnings("ignore:At .* of the points")
@pytest.mark.parametrize("seed, count", [(0, 8), pytest.param(1, 48, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_random_loops_with_steps_limits_and_kinks(seed, count):
    points, names = draw(seed, count), ["spectral_radius", "constraint_violation", "verdict"]
    grid = fes.sweep(drawn_loop, points, STEPS, names, paired=True, progress=False)
    violation, swing, radius = np.transpose(
        [by_scipy(*row) for row in zip(*points.values(), strict=True)]
    )
    np.testing.assert_allclose(grid.spectral_radius, radius, rtol=1e-7)
    np.testing.assert_allclose(grid.constraint_violation, violation, rtol=1e-4, atol=2e-4)
    is_sound, is_restless = (swing < 1e-5) & (radius < 1), swing > 0.1
    assert is_sound.sum() >= count // 4 and is_restless.any() and violation.any()
    flagged = (grid.status != Status.OK) | (grid.verdict != Verdict.CONVERGED)
    assert np.count_nonzero(flagged.values & is_sound) == 0
    assert not np.any(grid.verdict.values[is_restless] == Verdict.CONVERGED)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_random_loops_come_to_rest_within_their_limits_once_they_are_tuned():
    for row in zip(*draw(2, 4).values(), strict=True):
        loop, bounds = drawn_loop(*row), {"controller.gamma": (0.02, 1.0)}
        best = fes.tune(loop, bounds, progress=False)
        _, swing, radius = by_scipy(best.params["controller.gamma"], *row[1:])
        assert best.margin_reached and best.radius == pytest.approx(radius, rel=1e-6)
        assert swing < 10 * radius ** (STEPS - 45) + 1e-7
        assert radius <= min(
            by_scipy(f * best.params["controller.gamma"], *row[1:])[2] for f in (0.9, 1.1)
        )


# A stiff plant that rings: an actuator of 0.1 ms before a lightly damped mode.
A, B = np.array([[0, 3, 0], [-3, -0.3, 3], [0, 0, -1e4]]), np.array([[0], [0], [1e4]])


def ringing(kind, unit=1.0):
    scales = np.array([unit, 1, 1 / unit])
    plant = fes.LinearPlant(A * scales[:, None] / scales, B * scales[:, None], [[1 / unit, 0, 0]])
    if kind == "nonlinear":
        plant = fes.Plant(lambda x, u, w: A[:2] @ jnp.append(x, u), _first, nx=2, nu=1)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), penalty=fes.Band(-9, 1.1, 1e-30))
    return fes.ClosedLoop(plant, fes.PrimalDual(problem, [[1.0]], 0.3, 0.1), 2.1, u0=0.8)


@pytest.mark.parametrize(
    "kind, unit",
    [
        ("linear", 1.0),
        *(pytest.param(*c, marks=pytest.mark.slow) for c in [("linear", 1e8), ("nonlinear", 1.0)]),
    ],
)
def test_metrics_of_time_see_the_plant_between_the_samples(kind, unit):
    loop, count, size = ringing(kind, unit), 20_000, 3 if kind == "linear" else 2
    matrices = (A, B) if size == 3 else (A[:2, :2], A[:2, 2:])
    steps = [held(*matrices, 2.1 * j / count) for j in (1, count // 100)]
    x, rows = np.zeros((size, 1)), []
    for u in np.asarray(fes.simulate(loop, 30).u)[:-1, 0]:
        for _ in range(100):
            x = np.c_[x, steps[1][0] @ x[:, -1:] + steps[1][1] * u]
        fine, x = x[:, :-1], x[:, -1:]
        rows.append(
            np.ravel(
                [(fine := steps[0][0] @ fine + steps[0][1] * u)[0] for _ in range(count // 100)],
                "F",
            )
        )
    y = np.r_[0, np.ravel(rows)]
    t = np.linspace(0, 63, len(y))
    error, excess = np.abs(y - 1), np.maximum(y - 1.1, 0)
    true = {
        "iae": (Integral(lambda s: jnp.abs(s.y[0] - 1)), np.trapezoid(error, t), 2e-6),
        "peak": ("constraint_violation", excess.max(), 2e-4),
        "mean": ("mean_violation", np.trapezoid(excess, t) / 63, 1e-5),
        "settling": (SettlingTime(0.05), t[np.flatnonzero(error > 0.05 * error.max())[-1]], 1e-4),
        "sampled": (Sampled("constraint_violation"), excess[count::count].max(), 1e-6),
        "nearest": (fes.metrics.Continuous(Max(lambda s: -jnp.abs(s.y[0] - 0.5))), 0.0, 1e-4),
    }
    grid = fes.sweep(loop, {"tau": [2.1]}, 30, {n: own[0] for n, own in true.items()}).squeeze()
    for name, (_, value, tolerance) in true.items():
        assert grid[name] == pytest.approx(value, rel=tolerance, abs=tolerance * (value == 0)), name
    assert grid.sampled < 0.5 * grid.peak


def test_a_static_plant_settles_when_its_input_changes():
    loop = regulated(fes.StaticPlant(lambda u, w: u, nu=1), gamma=0.5, tau=3.0)
    assert fes.measure(loop, "settling_time", 20) == pytest.approx(18)  # 2⁻⁶ < 0.02 < 2⁻⁵


@pytest.mark.slow
def test_the_settling_time_has_a_slope():
    def settling(rate):
        loop = regulated(lag(), gamma=0.0, tau=1.0, u0=1.0)
        return fes.measure(loop.replace({"plant.A": -rate, "plant.B": rate}), "settling_time", 30)

    value, slope = jax.value_and_grad(settling)(0.7)
    assert (value, slope) == pytest.approx((np.log(50) / 0.7, -np.log(50) / 0.49), rel=1e-3)


def test_a_run_that_never_moved_shows_nothing():
    loop = regulated(lag(), [[1.0]], x0=1.0, u0=1.0)
    grid = fes.sweep(loop, {"controller.gamma": [0.5, 9.0], "u0": [1.0, 0.9]}, 100, "verdict")
    assert grid.verdict.values.tolist() == [
        [Verdict.UNDECIDED, Verdict.CONVERGED],
        [Verdict.UNDECIDED, Verdict.OSCILLATING],
    ]


@pytest.mark.slow
def test_a_slow_creep_from_a_large_offset_has_not_converged():
    cost = fes.NLP(lambda y, u: 0.5 * ((y - 1e9 - 900) ** 2).sum())
    loop = fes.ClosedLoop(lag(), fes.ProximalGradient(cost, [[1]], 1e-3), 20.0, x0=1e9, u0=1e9)
    assert fes.measure(loop, "verdict", 200) != Verdict.CONVERGED


@pytest.mark.slow
def test_lost_messages_make_no_oscillation_and_hide_none():
    costs = [fes.Parametric(lambda y, u, r: ((y - r) * u + u**2).sum(), r=r) for r in (3, 4, 5, 6)]
    game = fes.Game(costs, fes.Box(0, 2), fes.Polyhedron(np.ones(4), 2.0))
    plant = fes.LinearPlant([[-1.0]], np.ones((1, 4)), [[1.0]])
    players = fes.DistributedForwardBackward(game, np.ones((1, 4)), "ring", loss=0.85, sleep=0.3)
    loop, seeds = fes.ClosedLoop(plant, players, 2.0), {"controller.seed": range(64)}
    for steps in (60, 200, 600):
        verdicts = fes.sweep(loop, seeds, steps, "verdict").verdict
        assert not verdicts.isin([Verdict.OSCILLATING, Verdict.DIVERGED]).any()
    bold = loop.replace({"controller.gamma": 3.0, "controller.sleep": 0.05})
    assert np.ptp(fes.simulate(bold, 400).u[-50:, -1]) > 1
    verdicts = fes.sweep(bold, seeds, 400, "verdict").verdict
    assert verdicts.isin([Verdict.OSCILLATING, Verdict.UNDECIDED]).all()
    assert (verdicts == Verdict.OSCILLATING).mean() > 0.5


@pytest.mark.slow
def test_a_softened_limit_leaves_the_multiplier_of_the_problems_size():
    plant = fes.StaticPlant(lambda u, w: jnp.exp(u) + w, nu=1, nw=1)
    problem = fes.NLP(lambda y, u: ((u - 1) ** 2).sum(), fes.Box(-2, 2), fes.Box(upper=2.0))
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant))
    run = fes.simulate(fes.ClosedLoop(plant, controller, 1.0, fes.signals.Step(300, 5, 0)), 340)
    assert run.status == Status.SOFTENED and np.abs(run.state.dual).max() < 1e9
    assert run.u[-1, 0] == pytest.approx(brentq(lambda u: np.exp(u) - 2, 0, 1))
