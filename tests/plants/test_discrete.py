"""Discrete plants, against their continuous originals and against loops written in NumPy."""

import control
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.signal

import fesjax as fes
from fesjax.cli import main

DT = 0.1
A, B = np.array([[-1.0, 2, 0], [-2, -0.7, 0.3], [0, 0, -0.4]]), np.array([[1.0, 0], [0, 1], [1, 1]])
C, BW = np.array([[1.0, 0, 1], [0, 1, 0.2]]), np.array([[0.3], [0], [-0.5]])
D = np.array([[0.1, 0], [0, -0.2]])


def pair(D=None, x=(1, 1, 1), t=1.0, delays=None):
    """A plant and its exact discretisation, with states and time in the given units."""
    x = np.array(x, float)
    a, b, c = A * x[:, None] / x / t, np.c_[B, BW] * x[:, None] / t, C / x
    ad, bd = scipy.signal.cont2discrete((A, np.c_[B, BW], C, 0), DT)[:2]
    ad, bd = ad * x[:, None] / x, bd * x[:, None]
    plants = (
        fes.LinearPlant(a, b[:, :2], c, Bw=b[:, 2:], D=D),
        fes.DiscreteLinearPlant(ad, bd[:, :2], c, Bw=bd[:, 2:], D=D, dt=DT * t),
    )
    return plants if delays is None else [fes.as_plant(p, delays=delays) for p in plants]


def closed(plant, tau=0.3, gamma=0.01, **options):
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum() + 0.05 * u @ u, fes.Box(-0.6, 2))
    controller = fes.ProximalGradient(problem, plant.sensitivity(0.0), gamma)
    return fes.ClosedLoop(plant, controller, tau, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plant", "loop"),
    [
        ({}, {"disturbance": 0.5}),
        ({"D": D}, {"disturbance": fes.signals.Step(0.7, 0.0, 1.0), "delay": [0.6, 0.1]}),
        ({"delays": [[0.0, 0.4], [0.3, 0.7]]}, {}),
        ({"x": (1e9, 1, 1e-9), "t": 1e-6}, {"tau": 1.7e-6}),
    ],
)
def test_a_discretised_plant_has_the_runs_and_radii_of_its_original(plant, loop):
    loops = [closed(each, **loop) for each in pair(**plant)]
    original, discrete = (fes.simulate(each, 30) for each in loops)
    assert discrete.status == fes.Status.OK
    np.testing.assert_allclose(discrete.u, original.u, atol=1e-13)
    np.testing.assert_allclose(discrete.x, original.x, rtol=1e-10)
    np.testing.assert_allclose(*map(fes.spectral_radius, loops), rtol=1e-11)


@pytest.mark.parametrize(
    ("plant", "loop"),
    [({}, {}), ({"D": D}, {"delay": 0.4}), ({"x": (1e9, 1, 1e-9), "t": 1e4}, {"tau": 3e3})],
)
@pytest.mark.slow
def test_a_discretised_plant_has_the_proofs_of_its_original(plant, loop):
    loops = [closed(each, gamma=0.02, **{"tau": 2.0} | loop) for each in pair(**plant)]
    original, discrete = map(fes.certify, loops)
    assert "multiple of dt" in discrete.statement
    assert discrete.tau_min == pytest.approx(original.tau_min, rel=1e-8)
    assert discrete.rate == pytest.approx(original.rate, rel=1e-9)
    assert discrete.distance_from_optimum() < 1e-10
    robust = [fes.certify(each, gain_error=0.1).rate for each in loops]
    assert robust[0] == pytest.approx(robust[1], rel=1e-9) and robust[0] < 1


@pytest.mark.slow
def test_no_period_above_tau_min_is_unstable_whatever_the_poles():
    rng, proven = np.random.default_rng(0), 0
    for _ in range(25):
        poles = rng.choice([0.0, -0.9, 0.95, -0.4, 0.5], 3, replace=False)
        basis, b, c = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), rng.normal(size=(1, 3))
        a = basis * poles @ np.linalg.inv(basis)
        gain, step = c @ np.linalg.solve(np.eye(3) - a, b), rng.uniform(0.2, 1.5)
        problem = fes.NLP(lambda y, u: 0.5 * (y**2).sum())
        controller = fes.ProximalGradient(problem, gain, step / gain.item() ** 2)
        plant = fes.DiscreteLinearPlant(a, b, c, dt=2.0)
        least = fes.certify(fes.ClosedLoop(plant, controller, 2.0)).tau_min
        proven += least < np.inf
        for ticks in int(min(least, 1e6) / 2) + np.arange(1, 8):
            free = np.linalg.matrix_power(a, ticks)
            moved = np.c_[free, (np.eye(3) - free) @ np.linalg.solve(np.eye(3) - a, b)]
            jacobian = np.r_[moved, np.eye(1, 4, 3) - step / gain * c @ moved]
            assert np.abs(np.linalg.eigvals(jacobian)).max() < 1
    assert proven == 25


@pytest.mark.slow
def test_the_tracking_bound_holds_under_a_ramp():
    loop = closed(pair()[1], 12.0, 0.02, disturbance=fes.signals.Ramp(1e-4))
    run = fes.simulate(loop, 150)
    bound = fes.certify(loop).tracking_error(1e-4, sample=np.arange(151))
    best = fes.equilibrium(loop, t=12.0 * 150).y
    assert np.linalg.norm(run.y[-1] - best) < bound[-1] < np.inf


@pytest.mark.slow
def test_a_sweep_gives_a_status_between_the_ticks():
    axes = {"tau": [0.25, 0.3, 0.05, 0.7, 4.1], "controller.gamma": [0.01, 0.04]}
    metrics = ["spectral_radius", "tracking_error", "certified", "verdict"]
    original, discrete = (fes.sweep(closed(p), axes, steps=40, metrics=metrics) for p in pair())
    assert (discrete.status[[0, 2]] == fes.Status.BETWEEN_TICKS).all()
    assert np.isnan(discrete.spectral_radius[[0, 2]]).all()
    for name in (*metrics, "status"):
        np.testing.assert_allclose(discrete[name][[1, 3, 4]], original[name][[1, 3, 4]], 1e-10)


@pytest.mark.slow
def test_a_sweep_over_dt_gives_the_loops_built_by_hand():
    found = fes.sweep(closed(lag(), 0.6), {"plant.dt": [0.2, 0.25, 0.3]}, metrics="spectral_radius")
    by_hand = [fes.spectral_radius(closed(lag(dt=dt), 0.6)) for dt in (0.2, 0.3)]
    np.testing.assert_allclose(found.spectral_radius, [by_hand[0], np.nan, by_hand[1]])


@pytest.mark.slow
def test_tuning_finds_the_originals_gain_and_leaves_the_period_alone():
    loops, bounds = [closed(plant, 1.0) for plant in pair()], {"controller.gamma": (0.001, 0.1)}
    original, discrete = (fes.tune(loop, bounds, steps=30).params for loop in loops)
    assert discrete == pytest.approx(original, rel=1e-6)
    for search in (fes.tune, fes.worst_case):
        with pytest.raises(ValueError, match="cannot vary continuously"):
            search(loops[1], {"tau": (1.0, 3.0)}, steps=30)
    with pytest.raises(ValueError, match="cannot vary continuously"):
        fes.stable_intervals(loops[1], "tau", (1.0, 3.0), points=8)


def tank(x, u, w):
    return jnp.array([0.9 * x[0] + 0.1 * jnp.tanh(u[0]) + 0.05 * w[0], 0.5 * x[1] + x[0] ** 2])


def tank_loop(plant=None, **options):
    plant = plant or fes.DiscretePlant(tank, lambda x, w: x[1] + x[0], dt=DT, nx=2, nu=1, nw=1)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[2.0]], 0.1), 0.3, **options)


def by_hand(samples, w, lag=0):
    """y at every tick."""
    x, inputs, outputs = np.zeros(2), [0.0] * (lag + 1), [0.0]
    for tick in range(3 * samples):
        x = np.asarray(tank(x, [inputs[-1 - lag]], [w(tick * DT)]))
        outputs.append(x.sum())
        inputs.append(inputs[-1] - 0.2 * (x.sum() - 1) * (tick % 3 == 2))
    return np.array(outputs)


@pytest.mark.slow
def test_a_nonlinear_plant_follows_its_ticks_between_the_samples_too():
    loop = tank_loop(disturbance=lambda t: jnp.sin(3 * t), delay=0.4)
    expected = by_hand(12, lambda t: np.sin(3 * t), lag=4)
    run = fes.simulate(loop, 12, substeps=4)
    np.testing.assert_allclose(run.y[:, 0], expected[::3], atol=1e-14)
    ticks = np.arange(48) * 3 // 4
    np.testing.assert_allclose(run.between.y[:48, 0], expected[ticks], atol=1e-14)
    assert fes.cross_check(tank_loop(disturbance=0.2, delay=0.4), steps=8).passed


def test_continuous_metrics_hold_each_tick():
    loop, y = (
        tank_loop(disturbance=fes.signals.Step(0.45, 0.0, 1.0)),
        by_hand(9, lambda t: t > 0.45),
    )
    reductions = {
        "area": fes.metrics.Integral(lambda s: s.y[0] ** 2),
        "peak": fes.metrics.Max(lambda s: s.y[0]),
    }
    metrics = {name: fes.metrics.Continuous(each) for name, each in reductions.items()}
    found = fes.sweep(loop, {"tau": [0.3]}, duration=2.55, metrics=metrics)
    assert found.area.item() == pytest.approx(DT * (y[:25] @ y[:25] + y[25] ** 2 / 2), rel=1e-12)
    assert found.peak.item() == pytest.approx(y[:26].max(), rel=1e-12)


@pytest.mark.slow
def test_a_point_of_rest_that_the_ticks_overshoot_is_unstable():
    def loop(pole):
        f = fes.Parametric(lambda x, u, w, pole: pole * jnp.sin(x) + u, pole=pole)
        plant = fes.DiscretePlant(f, lambda x, w: x, dt=1.0, nx=1, nu=1)
        problem = fes.NLP(lambda y, u: 0.5 * (y**2).sum())
        return fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], 0.5), 2.0)

    found = fes.sweep(loop(0.0), {"plant.f.pole": [-0.5, -1.5]}, metrics="spectral_radius")
    assert found.status.values.tolist() == [fes.Status.OK, fes.Status.UNSTABLE_PLANT]
    expected = np.abs(np.linalg.eigvals([[0.25, 0.5], [-0.125, 0.75]])).max()
    assert found.spectral_radius[0] == pytest.approx(expected)


def test_series_and_inner_feedback_act_at_each_tick():
    one, other = control.tf([0.5], [1, -0.5], DT), control.tf([0.1, 0.2], [1, -0.7, 0.1], DT)
    valve = fes.StaticPlant(lambda u, w: jnp.sin(u), nu=1)
    joined = fes.series(valve, fes.as_plant(one), fes.as_plant(other))
    whole = fes.series(valve, fes.as_plant(one * other))
    runs = [fes.simulate(tank_loop(plant), 10).y for plant in (joined, whole)]
    np.testing.assert_allclose(*runs, atol=1e-14)
    unstable = fes.DiscreteLinearPlant([[1.5]], [[1]], [[1]], dt=DT)
    laws = [[1.0]], lambda x, v: v - x
    runs = [fes.simulate(tank_loop(fes.prestabilise(unstable, law)), 10).y for law in laws]
    np.testing.assert_allclose(*runs, atol=1e-14)
    assert runs[0][2, 0] == pytest.approx(0.2 * 1.75)


@pytest.mark.slow
def test_models_of_scipy_and_matlab_keep_their_sample_time(tmp_path):
    system = scipy.signal.dlti([0.2, 0.1], [1, -0.9, 0.2], dt=0.5)
    plant, x = fes.as_plant(system), np.zeros(2)
    for y in scipy.signal.dstep(system, n=8)[1][0]:
        assert plant.readout(x, np.ones(1), np.zeros(0)) == pytest.approx(y)
        x = plant.successor(x, np.ones(1), np.zeros(0))
    file = tmp_path / "plant.mat"
    scipy.io.savemat(file, {"A": 0.8, "B": 0.4, "C": 1.0, "Ts": 0.5, "InputDelay": 3})
    read = fes.io.read_plant(file)
    assert (read.sample_time(), read.delays.tolist()) == (0.5, [1.5])
    assert read.sensitivity(0.0) == pytest.approx(2.0)
    assert main(["certify", str(file), "tau=8", "--out", str(tmp_path)]) == 0


def lag(pole=0.5, dt=DT):
    return fes.DiscreteLinearPlant([[pole]], [[1]], [[1]], dt=dt)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: closed(lag(), 0.25), "tau = 0.25 is no whole multiple.*Take 0.2 or 0.3"),
        (lambda: closed(lag(), 0.04), r"Take 0.1\."),
        (lambda: closed(lag(), delay=0.05), "dead time = 0.05"),
        (lambda: closed(lag(), 1e6), "ticks of dt"),
        (lambda: closed(lag(-1.0)), "unit circle"),
        (lambda: lag(dt=0.0), "dt must be positive"),
        (lambda: closed(lag(), integrator=fes.integrators.Adaptive()), "needs no integrator"),
        (lambda: fes.series(lag(), fes.LinearPlant([[-1]], [[1]], [[1]])), "cannot join"),
        (lambda: fes.series(lag(), lag(dt=0.2)), "one dt"),
        (
            lambda: tank_loop(fes.DiscreteLinearPlant(np.diag([0.5, 0]), [1, 1], [1, -2], dt=DT)),
            "zero",
        ),
        (lambda: lag().term, "not an ODE"),
    ],
)
def test_what_makes_no_sense_is_refused(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
