"""The kernel gives the values and the statuses of plain `vmap`, over whole grids."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from controlled import LOOPS as CONTROLLED
from oracles import integral_radius, regulated, siso_radius, siso_run, spring_plant, to_one

import fesjax as fes
from fesjax import metrics
from fesjax.integrators import Diffrax, FixedStep
from fesjax.scenarios import siso
from fesjax.sweeps import _blocks, _lapack
from fesjax.sweeps._plan import Plan

GAINS = np.r_[np.linspace(0.05, 1.4, 30), 4, 30, -1]
AXES = {"tau": [0.5, 1.0, 5.0], "controller.gamma": GAINS}
METRICS = ["spectral_radius", "tracking_error", "verdict", "cost"]


def by_both(*arguments, **options):
    grids = [fes.sweep(*arguments, **options, engine=engine) for engine in (None, "vmap")]
    assert [grid.engine for grid in grids] == ["kernel", "vmap"], grids[0].attrs
    return grids


def test_the_kernel_against_scipy():
    gammas = GAINS[:-3]
    grid = fes.sweep(siso(), AXES | {"controller.gamma": gammas}, 41, engine="kernel")
    radii = [[siso_radius(tau, gamma) for gamma in gammas] for tau in AXES["tau"]]
    runs = np.array([[siso_run(tau, gamma, 41)[0] for gamma in gammas] for tau in AXES["tau"]])
    np.testing.assert_allclose(grid.spectral_radius, radii, rtol=1e-11)
    np.testing.assert_allclose(grid.tracking_error, np.sqrt(((runs[..., 1:] - 1) ** 2).mean(-1)))


@pytest.mark.slow
def test_the_kernel_in_float32():
    with jax.enable_x64(False):
        ours, plain = by_both(regulated(spring_plant()), {"controller.gamma": GAINS[:20]}, 20)
        radii = fes.sweep(siso(tau=5.0), {"controller.gamma": GAINS[:30]}, metrics=METRICS[0])
    assert ours.tracking_error.dtype == radii.spectral_radius.dtype == np.float32
    xr.testing.assert_allclose(ours, plain, rtol=1e-4)
    expected = [siso_radius(5, gamma) for gamma in GAINS[:30]]
    np.testing.assert_allclose(radii.spectral_radius, expected, rtol=1e-4)


def lag(unit=1.0):
    return fes.LinearPlant([[-1]], [[unit]], [[1 / unit]], Bw=[[unit]])


def under(make, plant=None, **limits):
    problem = fes.NLP(to_one, fes.Box(-3, 3), **limits)
    return lambda: fes.ClosedLoop(plant or spring_plant(), make(problem), 1.0)


def governed():
    return fes.Governor(regulated(lag()).controller, lag(), fes.Box(upper=1.2), 0.1)


WAVY = fes.signals.Sine(0.3, 7.0) + fes.signals.Step(2.2, 0.0, 0.5)
TABLE = fes.signals.Samples(np.arange(900) * 0.7, np.cos(np.arange(900)), interpolation="linear")
EXPLODING = fes.Plant(lambda x, u, w: u - x + 0.2 * x**2, lambda x, w: x, nx=1, nu=1)
BELOW, GAME = fes.Box(upper=0.9), fes.Game([to_one])
LOOPS = {
    "a nonlinear model": lambda: regulated(spring_plant()),
    "noise and tiny units": lambda: regulated(lag(1e-9), noise=fes.signals.Noise(0.1, 0.5)),
    "fixed steps, too few": lambda: regulated(spring_plant(), [[1]], integrator=FixedStep(4)),
    "diffrax": lambda: regulated(spring_plant(), [[1]], integrator=Diffrax(diffrax.Dopri5())),
    "implicit": lambda: regulated(spring_plant(), [[1]], integrator=Diffrax(diffrax.Kvaerno3())),
    "governor": lambda: fes.ClosedLoop(lag(), governed(), 1.0),
    "signals": lambda: regulated(lag(1e9), disturbance=WAVY),
    "a function of t": lambda: regulated(spring_plant(), [[1]], disturbance=jnp.sin),
    "table": lambda: regulated(lag(), disturbance=TABLE),
    "delay": lambda: regulated(spring_plant(), [[1]], delay=1.3),
    "explosions": lambda: regulated(EXPLODING, [[1]]),
    "static": lambda: regulated(fes.StaticPlant(lambda u, w: jnp.sinh(u), nu=1), [[1]]),
    "discrete": lambda: regulated(fes.DiscreteLinearPlant([[0.5]], [[0.5]], [[1]], dt=0.5)),
    "game": lambda: fes.ClosedLoop(lag(), fes.ForwardBackward(GAME, [[1]], 0.5), 1.0),
    "primal-dual": under(lambda p: fes.PrimalDual(p, [[1]], gamma=0.1, gamma_c=0.1), outputs=BELOW),
    "safe": under(lambda p: fes.SafeGradient(p, [[1]], gamma=0.1), outputs=BELOW),
    "model-free": under(lambda p: fes.ModelFree(p, gamma=0.1, dither=0.1), lag()),
    "learned": under(
        lambda p: fes.ProximalGradient(p, fes.LearnedSensitivity([[1]], dither=0.1), 0.1)
    ),
}
QUICK = "noise and tiny units"
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name != QUICK)) for name in LOOPS]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", NAMES)
def test_the_engine_changes_no_result(name):
    is_noisy = name in ("noise and tiny units", "model-free")  # in float32, to its last bit
    wanted = METRICS[name == "model-free" :]
    axes = dict(
        zip(
            ["tau", "controller." * (1 + (name == "governor")) + "gamma"],
            AXES.values(),
            strict=True,
        )
    )
    ours, plain = by_both(LOOPS[name](), axes, duration=12, metrics=wanted)
    assert (plain.status == fes.Status.OK).any() and (plain.status != fes.Status.OK).any()
    xr.testing.assert_allclose(ours, plain, rtol=1e-5 if is_noisy else 1e-7, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant",
    [lag(), pytest.param(spring_plant(), marks=pytest.mark.release)],
    ids=["linear", "nonlinear"],
)
def test_nor_between_the_samples(plant):
    wanted = {
        "error": metrics.Continuous("tracking_error"),
        "peak": metrics.Continuous(metrics.Max(lambda sample: sample.y[0])),
        "area": metrics.Continuous(metrics.Integral(lambda sample: jnp.abs(sample.y[0] - 1))),
    }
    ours, plain = by_both(regulated(plant, [[1]], disturbance=WAVY), AXES, None, wanted, duration=9)
    xr.testing.assert_allclose(ours, plain, rtol=1e-7, atol=1e-12)


def random_loop(seed):
    """With the path of its gain. The units of the states span twelve decades."""
    rng = np.random.default_rng(seed)
    nx, nu = rng.integers(1, 5), rng.integers(1, 3)
    A, B = rng.normal(size=(nx, nx)) / 3 - np.eye(nx), rng.normal(size=(nx, nu))
    C, units = rng.normal(size=(nu, nx)), 10 ** rng.uniform(-6, 6, nx)
    bend = [jnp.tanh, jnp.sin, jnp.expm1, lambda x: -(x**3), lambda x: jnp.abs(x) ** 1.5][seed % 5]

    def rates(x, u, w):
        return units * (A @ (x / units) + 0.1 * bend(x / units) + B @ u + w[0])

    plant = fes.Plant(rates, lambda x, w: C @ (x / units), nx=nx, nu=nu, nw=1, scale=units)
    model = [fes.ModelSensitivity(plant, w=0.0), -C @ np.linalg.solve(A, B)][rng.integers(2)]
    cost, box = lambda y, u: to_one(y, u) + 0.1 * u @ u, fes.Box(-2, 2)
    plain, limited = fes.NLP(cost, box), fes.NLP(cost, box, BELOW)
    gain, controller = [
        lambda: ("damping", fes.JosephyNewton(limited, model, damping=1.0)),
        lambda: ("gamma", fes.ProximalGradient(plain, model, 0.1)),
        lambda: ("gamma", fes.SafeGradient(limited, model, gamma=0.1)),
        lambda: ("gamma", fes.PrimalDual(limited, model, gamma=0.1, gamma_c=0.1)),
    ][seed % 4]()
    options = [{}, {"delay": 0.7}, {"disturbance": 0.2 * WAVY}, {"integrator": FixedStep(6)}]
    return fes.ClosedLoop(plant, controller, 1.0, **options[rng.integers(4)]), f"controller.{gain}"


def compare_random_loop(seed):
    loop, gain = random_loop(seed)
    axes = {"tau": np.geomspace(0.2, 6, 7), gain: np.r_[np.geomspace(0.01, 30, 18), -1]}
    ours, plain = by_both(loop, axes, 12, METRICS)
    xr.testing.assert_equal(ours[["status", "verdict"]], plain[["status", "verdict"]])
    xr.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(n, marks=pytest.mark.release) for n in (3, 4))]
)
def test_random_loops(seed):
    compare_random_loop(seed)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(CONTROLLED.keys() - {"Governor", "MixedInteger", "Thermostat"})
)
def test_no_controller_falls_back(name):
    """Those three are too large there. The governor has a small one above."""
    loop = CONTROLLED[name]()
    plan = Plan(loop, {"tau": [loop.tau]}, 10, None, ["cost", "verdict"], False, None)
    assert plan.engine == {"engine": "kernel"}


@pytest.mark.slow
@pytest.mark.parametrize("build", [fes.scenarios.column, fes.scenarios.reactor])
def test_nor_do_the_small_scenarios(build):
    plan = Plan(build(), {"tau": [build().tau]}, 10, None, "tracking_error", False, None)
    assert plan.engine == {"engine": "kernel"}


def test_a_sweep_tells_why_it_is_left_to_vmap_and_the_kernel_can_be_insisted_on():
    plant = fes.StaticPlant(lambda u, w: jnp.abs(u + 1j) - 1, nu=1)
    arguments = regulated(plant, [[1]], u0=1.0), {"tau": [1.0, 2.0]}, 3, "cost"
    grid = fes.sweep(*arguments)
    assert grid.engine == "vmap" and "complex128" in grid.engine_reason
    with pytest.raises(ValueError, match="kernel cannot take this sweep, because .*complex128"):
        fes.sweep(*arguments, engine="kernel")
    with pytest.raises(ValueError, match="engine"):
        fes.sweep(*arguments, engine="lanes")


def test_the_engine_can_be_set_for_a_whole_process(monkeypatch):
    arguments = siso(), {"tau": [1.0, 2.0]}, 3, "cost"
    monkeypatch.setenv("FESJAX_ENGINE", "vmap")
    assert fes.sweep(*arguments).engine_reason == "it was asked for"
    assert fes.sweep(*arguments, engine="kernel").engine == "kernel"
    monkeypatch.setenv("FESJAX_ENGINE", "fast")
    with pytest.raises(ValueError, match="FESJAX_ENGINE must be kernel or vmap"):
        fes.sweep(*arguments)


def test_a_users_own_program_holds_no_kernel():
    def last(tau):
        return fes.simulate(loop.replace({"tau": tau}), 3).y[-1]

    loop = under(lambda problem: fes.JosephyNewton(problem, [[1]]), lag(), outputs=BELOW)()
    fes.simulate(loop, 3)
    assert "custom_call @fesjax_" not in jax.jit(jax.vmap(last)).lower(np.ones(2)).as_text()


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.slow
def test_a_mesh_of_the_users_changes_nothing(kind):
    with jax.set_mesh(jax.make_mesh((2,), ("batch",), (jax.sharding.AxisType[kind],))):
        loop, taus = siso().replace({"controller.gamma": jnp.array(0.8)}), jnp.array([1.0, 5.0])
        grid, run = fes.sweep(loop, {"tau": taus}, 5), fes.simulate(loop, 5)
    np.testing.assert_allclose(grid.spectral_radius, [siso_radius(tau, 0.8) for tau in (1, 5)])
    np.testing.assert_allclose(run.y[:, 0], siso_run(float(loop.tau), 0.8, 5)[0], atol=1e-14)
    np.testing.assert_array_equal(fes.simulate(loop, 5).y, run.y)


@pytest.mark.slow
def test_the_radius_of_a_large_dense_plant():
    rng, n = np.random.default_rng(0), 140
    A = rng.normal(size=(n, n)) / n**0.5 - np.diag(np.geomspace(1.5, 100, n))
    B = rng.normal(size=(n, 1))
    C = B.T / (B.T @ np.linalg.solve(-A, B))
    axes = {"tau": [0.001, 0.3, 3.0], "controller.gamma": [0.2, 2.5]}
    grid = fes.sweep(regulated(fes.LinearPlant(A, B, C)), axes, metrics="spectral_radius")
    expected = [[integral_radius(A, B, C, [[g]], tau) for g in (0.2, 2.5)] for tau in axes["tau"]]
    np.testing.assert_allclose(grid.spectral_radius, expected, rtol=1e-9)


def test_blas_has_one_thread_during_a_sweep_and_its_own_afterwards(monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    launch, seen = _blocks.BlockRunner.launch, []
    monkeypatch.setattr(
        _blocks.BlockRunner, "launch", lambda *args: seen.append(threads()) or launch(*args)
    )
    _lapack._thread_pools.cache_clear()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        fes.sweep(siso(), {"tau": [1, 2]}, metrics="spectral_radius")
        assert seen == [{1}] and threads() == before != {1}
