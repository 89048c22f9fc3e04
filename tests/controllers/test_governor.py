"""The governor, against published runs and SciPy's dense output."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
from oracles import central_difference, held, siso_radius

import fesjax as fes
from fesjax import Status
from fesjax.controllers.governor._responses import responses_of

A, B, C = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
SISO = fes.LinearPlant(A, B, C, Bw=B)
TWO = fes.LinearPlant(scipy.linalg.block_diag(A, -1), [[0, 0], [1, 0], [0, 1]], [[1, 0, 1]])
GAMMA = "controller.controller.gamma"


def to_reference(y, u, level):
    return 0.5 * ((y - level) ** 2).sum()


def to_target(y, u, target):
    return 0.5 * ((u - target) ** 2).sum()


def seeking(level=1.5, gamma=0.8, kind=fes.ProximalGradient):
    problem = fes.NLP(fes.Parametric(to_reference, level=level), fes.Box(-10, 10))
    return kind(problem, [[1.0]], gamma)


def governed(level=1.5, plant=SISO, tau=5.0, w=0.0, x0=None, delay=None, **options):
    governor = fes.Governor(seeking(level), SISO, fes.Box(upper=1.05), 0.01, **options)
    return fes.ClosedLoop(plant, governor, tau, w, x0, delay=delay)


@pytest.mark.parametrize(
    ("level", "w", "settling", "final"),
    [(1.0, 0.0, 26.2, 1.0), (1.5, 0.0, 18.0, 1.04), (1.5, 0.3, 17.7, 1.04)],
)
def test_the_reference_runs(level, w, settling, final):
    run = fes.simulate(governed(level, w=w, x0=[w, 0], spacing=0.02), 30, substeps=250)
    t, y = run.between.t, run.between.y[:, 0]
    assert run.status == Status.OK and y.max() == pytest.approx(1.04809, abs=6e-6)
    assert y[-1] == pytest.approx(final, abs=1e-8)
    assert t[np.abs(y - final) > 0.02][-1] == pytest.approx(settling, abs=0.06)
    if (level, w) == (1.5, 0.0):
        np.testing.assert_allclose(run.u[1:4, 0], [0.72565, 0.93305, 1.02036], atol=6e-6)


def test_the_reference_runs_without_the_rows_between():
    def peak(controller):
        return fes.simulate(fes.ClosedLoop(SISO, controller, 5.0), 30, substeps=250).between.y.max()

    assert peak(seeking(1.0)) == pytest.approx(1.15548, abs=2e-5)
    at_rest_only = governed().controller.near_rest()
    assert peak(at_rest_only) == pytest.approx(1.50212, abs=2e-5)


@pytest.mark.slow
def test_a_bounded_disturbance():
    edges = 3.25 * np.arange(60)
    wave = fes.signals.Samples(edges, 0.3 + 0.02 * (-1.0) ** np.arange(60), after="hold")
    runs = [
        fes.simulate(governed(w=wave, x0=[0.32, 0], spacing=0.02, **bound), 30, substeps=250)
        for bound in ({}, {"disturbance_bound": 0.02}, {"disturbance_bound": 0.002})
    ]
    assert [run.status for run in runs] == [Status.UNGUARDED, Status.OK, Status.UNGUARDED]
    assert runs[0].between.y.max() > 1.1 and 1.02 < runs[1].between.y.max() < 1.05
    steady = governed(w=0.3, x0=[0.3, 0], disturbance_bound=0.02)
    assert fes.equilibrium(steady).y[0] == pytest.approx(1.04 - 2 * 0.0520, abs=2e-4)
    np.testing.assert_allclose(fes.simulate(steady, 30).y[-1], fes.equilibrium(steady).y, 1e-8)


CONTROLLERS = {
    "gradient": lambda problem, S: fes.ProximalGradient(problem, S, 0.5),
    "matrix": lambda problem, S: fes.ProximalGradient(problem, S, [[0.5, 0.2], [0.2, 0.3]]),
    "limited": lambda problem, S: fes.ProximalGradient(problem, S, [0.5, 0.1], max_step=0.2),
    "primal-dual": lambda problem, S: fes.PrimalDual(problem, S, 0.5, 0.5),
    "safe": lambda problem, S: fes.SafeGradient(problem, S, 0.5, solver=fes.ActiveSet()),
    "newton": lambda problem, S: fes.JosephyNewton(problem, S, solver=fes.ActiveSet(), damping=1.0),
}


@pytest.mark.parametrize(
    "kind", [k if k == "gradient" else pytest.param(k, marks=pytest.mark.slow) for k in CONTROLLERS]
)
@pytest.mark.slow
def test_two_inputs_slide_along_the_limit_to_the_optimum(kind):
    for target, optimum in ([2, 0.5], [1.245, -0.255]), ([10, 8], [1.495, -0.505]):
        problem = fes.NLP(fes.Parametric(to_target, target=target), fes.Box(-3, 3))
        controller = CONTROLLERS[kind](problem, [[1, 1]])
        governor = fes.Governor(controller, TWO, fes.Box(upper=1), 0.01, spacing=0.02)
        run = fes.simulate(loop := fes.ClosedLoop(TWO, governor, 5.0), 150, substeps=50)
        assert run.status == Status.OK and run.between.y.max() < 1
        np.testing.assert_allclose([run.u[-1], fes.equilibrium(loop).u], [optimum] * 2, atol=1e-6)
        assert kind != "limited" or np.abs(np.diff(run.u, axis=0)).max() <= 0.2 + 1e-12
        if kind == "gradient" and target[0] == 2:
            np.testing.assert_allclose(run.u[15], optimum, atol=1e-3)


def random_case(rng, nx, nu, ny):
    poles = scipy.linalg.block_diag(
        -rng.uniform(0.2, 1) * np.eye(2) + rng.uniform(0, 3) * np.array([[0, 1], [-1, 0]]),
        np.diag(-rng.uniform(0.3, 4, nx - 2)),
    )
    basis = np.eye(nx) + 0.3 * rng.normal(size=(nx, nx))
    case = {"A": basis @ poles @ np.linalg.inv(basis), "B": rng.normal(size=(nx, nu))}
    case |= {"C": rng.normal(size=(ny, nx)), "tau": rng.uniform(0.3, 5)}
    gain = np.abs(case["C"] @ np.linalg.solve(case["A"], case["B"])).sum(axis=1) + 0.3
    lower, upper = gain * rng.uniform(0.3, 1, (2, ny))
    case |= {"lower": np.where(rng.random(ny) < 0.3, -np.inf, -lower), "upper": upper}
    return case | {"margin": 0.03 * gain, "target": rng.normal(size=nu) * rng.choice([1, 8])}


@jax.jit
def random_run(case):
    plant = fes.LinearPlant(case["A"], case["B"], case["C"])
    problem = fes.NLP(fes.Parametric(to_target, target=case["target"]), fes.Box(-1.5, 2))
    controller = fes.ProximalGradient(problem, fes.ModelSensitivity(plant), 0.7)
    limits = fes.Box(case["lower"], case["upper"])
    governor = fes.Governor(controller, plant, limits, case["margin"], max_rows=4000)
    run = fes.simulate(fes.ClosedLoop(plant, governor, case["tau"]), 80)
    return run.u, run.status


def dense_outputs(case, inputs):
    x, outputs = np.zeros(len(case["A"])), []
    for u in inputs[: int(30 / case["tau"]) + 1]:
        path = scipy.integrate.solve_ivp(
            lambda t, x, u=u: case["A"] @ x + case["B"] @ u,
            *((0, case["tau"]), x, "DOP853"),
            dense_output=True,
            rtol=1e-9,
            atol=1e-11,
        )
        x = path.y[:, -1]
        outputs.append((case["C"] @ path.sol(np.linspace(0, case["tau"], 500))).T)
    return np.vstack(outputs)


@pytest.mark.parametrize(
    ("sizes", "count"),
    [
        ((3, 1, 2), 15),
        pytest.param((2, 1, 1), 150, marks=pytest.mark.slow),
        pytest.param((4, 2, 2), 80, marks=pytest.mark.slow),
        pytest.param((4, 2, 2), 200, marks=[pytest.mark.slow, pytest.mark.release]),
        pytest.param((7, 3, 2), 150, marks=[pytest.mark.slow, pytest.mark.release]),
    ],
    ids=str,
)
def test_random_plants_keep_their_limits_and_rest_at_the_optimum(sizes, count):
    rng, settled, tight = np.random.default_rng(sizes), 0, 0
    for _ in range(count):
        case = random_case(rng, *sizes)
        u, status = map(np.asarray, random_run(case))
        y = dense_outputs(case, u)
        assert status == Status.OK and np.all((case["lower"] <= y) & (y <= case["upper"]))
        assert np.all((u >= -1.5) & (u <= 2))
        tight += np.any(np.minimum(case["upper"] - y, y - case["lower"]) < 0.3 * case["margin"])
        if np.abs(u[-1] - u[-10]).max() < 1e-8:
            S, margin = -case["C"] @ np.linalg.solve(case["A"], case["B"]), case["margin"]
            best = scipy.optimize.minimize(
                lambda u, target=case["target"]: ((u - target) @ (u - target) / 2, u - target),
                0 * u[0],
                jac=True,
                method="SLSQP",
                bounds=[(-1.5, 2)] * len(u[0]),
                constraints=scipy.optimize.LinearConstraint(
                    S, case["lower"] + margin, case["upper"] - margin
                ),
                tol=1e-12,
            )
            np.testing.assert_allclose(u[-1], best.x, atol=1e-5)
            settled += 1
    assert settled > 0.8 * count and tight > 0.2 * count


@pytest.mark.slow
def test_the_bounds_on_the_responses_are_above_a_quadrature_and_close():
    rng = np.random.default_rng(0)
    for _ in range(10):
        case, t = random_case(rng, 4, 2, 2), np.linspace(0, 120, 240_001)
        case["A"][-1, -1] -= rng.choice([0, 30])  # a fast mode
        values, vectors = np.linalg.eig(case["A"])
        if values.real.max() > -0.15:
            continue
        left, right = case["C"] @ vectors, np.linalg.solve(vectors, case["B"])
        modes = np.exp(t[:, None] * values)
        area, bend = (
            np.trapezoid(np.abs(np.einsum("ik,tk,kj->tij", left, modes * factor, right)), t, axis=0)
            for factor in (1, values**2)
        )
        found = responses_of(fes.LinearPlant(case["A"], case["B"], case["C"]))
        bend += np.abs(case["C"] @ case["A"] @ case["B"])
        for ratio in found.tails[0] / area, found.curvature / bend:
            assert np.all((ratio > 1 - 1e-4) & (ratio < 1.02))


def springs(x, u, w):
    return jnp.array([x[1], u[0] + w[0] - x[0] - 0.5 * x[1] - 0.3 * x[0] ** 3])


LESS_DAMPED = fes.LinearPlant([[0, 1], [-1, -0.45]], B, C, Bw=B)
BROKEN = {
    "not at rest": lambda: governed(w=-0.3),
    "not at rest, but by the first sample": lambda: governed(w=-0.3, tau=150.0),
    "outside": lambda: governed(w=2.0, x0=[2.0, 0]),
    "another plant that settles within a period": lambda: governed(plant=LESS_DAMPED, tau=150.0),
    "dead time": lambda: governed(delay=0.01, tau=150.0),
    "a pulse between samples": lambda: governed(
        w=fes.signals.Samples([0, 160, 165], [0, 1, 0], after="hold"), tau=150.0
    ),
    "nonlinear": lambda: governed(plant=fes.Plant(springs, lambda x, w: x[0], nx=2, nu=1, nw=1)),
}


@pytest.mark.parametrize("kind", BROKEN)
def test_a_failed_assumption_is_told_and_the_loop_still_ends_within_the_limit(kind):
    run = fes.simulate(BROKEN[kind](), 60)
    assert run.status == Status.UNGUARDED and run.y[-1, 0] == pytest.approx(1.04, abs=1e-5)


@pytest.mark.slow
def test_a_simulation_is_judged_by_the_true_noise_and_the_true_load():
    loop = governed()
    noisy = fes.ClosedLoop(SISO, loop.controller, 5.0, noise=0.0)
    grid = fes.sweep(noisy, {"noise": [0.0, 1e-9, -0.1, 0.1]}, 20, "cost")
    assert grid.status.values.tolist() == [0, 0, Status.UNGUARDED, Status.UNGUARDED]
    # No sample shows this sine, nor this pulse.
    wave = governed(w=fes.signals.Sine(0.02, 2.5), disturbance_bound=0.02)
    grid = fes.sweep(wave, {"disturbance.amplitude": [0.02, 0.0202]}, 20, "cost")
    assert grid.status.values.tolist() == [0, Status.UNGUARDED]
    pulse = governed(w=lambda t: 0.05 * (jnp.abs(t - 52) < 0.01), disturbance_bound=0.02)
    assert [fes.simulate(pulse, n).status for n in (10, 11)] == [0, Status.UNGUARDED]


def test_the_same_plant_in_other_states_or_as_a_function_is_guarded():
    T = np.array([[1e6, 3], [0, 1e-4]])
    other = fes.LinearPlant(T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), Bw=T @ B)
    written = fes.Plant(lambda x, u, w: A @ x + B @ (u + w), lambda x, w: x[0], nx=2, nu=1, nw=1)
    assert [fes.simulate(governed(plant=p), 20).status for p in (other, written)] == [0, 0]


@pytest.mark.parametrize(("u", "y", "x", "t"), [(1e7, 1e-8, 1e5, 1e-6), (1e-7, 1e8, 1e-9, 1e6)])
def test_units_do_not_matter(u, y, x, t):
    T = np.diag([x, 1 / x])
    plant = fes.LinearPlant(T @ A @ np.linalg.inv(T) / t, T @ B / u / t, y * C @ np.linalg.inv(T))
    problem = fes.NLP(fes.Parametric(to_reference, level=1.5 * y), fes.Box(-10 * u, 10 * u))
    controller = fes.ProximalGradient(problem, [[y / u]], 0.8 * (u / y) ** 2)
    governor = fes.Governor(controller, plant, fes.Box(upper=1.05 * y), 0.01 * y)
    run = fes.simulate(fes.ClosedLoop(plant, governor, 5.0 * t), 20)
    assert run.status == Status.OK
    np.testing.assert_allclose(run.u / u, fes.simulate(governed(), 20).u, atol=1e-7)


@pytest.mark.slow
def test_a_step_by_hand_takes_its_period_from_the_time():
    governor, run = governed().controller, fes.simulate(governed(), 5)
    state = governor.init([0.0])
    for k in range(1, 6):
        state = governor.step(state, run.y[k], 5.0 * k)
        np.testing.assert_allclose(governor.input(state), run.u[k], atol=1e-10)
    with pytest.raises(ValueError, match="needs the time"):
        governor.step(state, run.y[-1])


@pytest.mark.slow
def test_radii_and_sweeps_are_those_of_the_loops_one_by_one():
    assert fes.spectral_radius(governed(1.0)) == pytest.approx(siso_radius(5, 0.8), rel=1e-9)
    # On the limit, u is there at once, and only the plant's own modes are left.
    plants_own = np.abs(np.linalg.eigvals(held(A, B, 5.0)[0])).max()
    assert fes.spectral_radius(governed()) == pytest.approx(plants_own, rel=1e-6)
    axes = {"tau": [1e-3, 0.015, 1.0, 5.0], "controller.margin": [0.002, 0.05]}
    grid = fes.sweep(governed(), axes, 30, ["cost", "constraint_violation"])
    assert grid.status.values.tolist() == [[Status.TOO_MANY_ROWS] * 2, *[[0, 0]] * 3]
    assert (grid.constraint_violation[1:] == 0).all()
    for tau, margin in (0.015, 0.002), (5.0, 0.05):
        by_hand = governed(tau=tau).replace({"controller.margin": margin})
        point = grid.sel({"tau": tau, "controller.margin": margin})
        assert point.cost == pytest.approx(float(fes.measure(by_hand, "cost", 30)), rel=1e-9)


@pytest.mark.slow
def test_slopes_tuning_and_the_cross_check():
    loop = governed(1.0, tau=4.9)

    def cost(point):
        return fes.measure(loop.replace({GAMMA: point[0], "tau": point[1]}), "cost", 12)

    point = np.array([0.9, 4.9])
    np.testing.assert_allclose(jax.grad(cost)(point), central_difference(cost, point), rtol=1e-5)
    best = fes.tune(loop, {GAMMA: (0.05, 1.5)}, "cost", steps=12)
    grid = fes.sweep(loop, {GAMMA: np.linspace(0.05, 1.5, 300)}, 12, "cost")
    assert best.loss <= grid.cost.min() * (1 + 1e-4)
    assert fes.cross_check(loop).passed and fes.cross_check(governed()).passed
    assert not fes.certify(loop).covers_loop


def test_a_controller_of_the_users_own_is_governed():
    class Integral(fes.AbstractController):
        def init(self, u0):
            return {"count": jnp.int32(0), "u": u0}

        def step(self, state, y, t=0.0):
            return {"count": state["count"] + 1, "u": state["u"] - 0.8 * (y - 1.5)}

        def input(self, state):
            return state["u"]

    governor = fes.Governor(Integral(), SISO, fes.Box(upper=1.05), 0.01, inputs=fes.Box(-10, 10))
    run = fes.simulate(fes.ClosedLoop(SISO, governor, 5.0), 20)
    np.testing.assert_allclose(run.u, fes.simulate(governed(), 20).u, atol=1e-12)


def test_what_cannot_be_governed_is_refused():
    def governor(controller=None, model=SISO, limits=None, **options):
        return fes.Governor(controller or seeking(), model, limits or fes.Box(upper=1), **options)

    unbounded = fes.ProximalGradient(fes.NLP(lambda y, u: y[0] ** 2), [[1.0]], 0.5)
    for cause, arguments in {
        "linear model": {"model": fes.Plant(springs, lambda x, w: x[0], nx=2, nu=1, nw=1)},
        "feedthrough": {"model": fes.LinearPlant(A, B, C, D=0.1)},
        "dead time": {"model": fes.as_plant(SISO, delays=1.0)},
        "unstable": {"model": fes.LinearPlant(-A, B, C)},
        "bound on each input": {"controller": unbounded},
        "no room": {"limits": fes.Box(0.9, 1), "margin": 0.06},
        "Pass margin": {"limits": fes.Box(upper=0)},
        "margin must be positive": {"margin": 0.0},
        "dimension 2": {"limits": fes.Box(upper=[1, 1])},
    }.items():
        with pytest.raises(ValueError, match=cause):
            governor(**arguments)
    with pytest.raises(TypeError, match="fixed bounds"):
        governor(limits=fes.Box(upper=fes.signals.Ramp(1.0)))
    with pytest.raises(ValueError, match="needs 3.,... rows"):
        governed(tau=1e-3)
