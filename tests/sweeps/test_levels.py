"""The programs for large grids give the results and the statuses of those for small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
import xarray as xr
from oracles import integral_radius, regulated, siso_radius, siso_run, spring_plant, to_one

import fesjax as fes
from fesjax._compile.levels import OptimisationLevel
from fesjax.integrators import FixedStep
from fesjax.scenarios import siso
from fesjax.sweeps import _kernel, _lapack
from fesjax.sweeps._plan import Plan

AXES = {"tau": [0.5, 1.0, 5.0], "controller.gamma": np.r_[np.linspace(0.05, 1.4, 50), -1, np.nan]}


def at(level, monkeypatch, *arguments, **options):
    _kernel._histories.clear()
    monkeypatch.setattr(Plan, "_level", lambda plan: level)
    try:
        return fes.sweep(*arguments, **options)
    finally:
        _kernel._histories.clear()


def lag(unit=1.0):
    return fes.LinearPlant([[-1]], [[unit]], [[1 / unit]], Bw=[[unit]])


def test_the_fastest_level_against_scipy(monkeypatch):
    gammas = AXES["controller.gamma"][:-2]
    grid = at(
        OptimisationLevel.MILLIONS, monkeypatch, siso(), AXES | {"controller.gamma": gammas}, 41
    )
    radii = [[siso_radius(tau, gamma) for gamma in gammas] for tau in AXES["tau"]]
    runs = np.array([[siso_run(tau, gamma, 41)[0] for gamma in gammas] for tau in AXES["tau"]])
    np.testing.assert_allclose(grid.spectral_radius, radii, rtol=1e-11)
    np.testing.assert_allclose(grid.tracking_error, np.sqrt(((runs[..., 1:] - 1) ** 2).mean(-1)))


WAVY = fes.signals.Sine(0.3, 7.0) + fes.signals.Step(2.2, 0.0, 0.5)
TABLE = fes.signals.Samples(np.arange(100) * 1.7, np.cos(np.arange(100)), interpolation="linear")
EXPLODING = fes.Plant(lambda x, u, w: u - x + 0.2 * x**2, lambda x, w: x, nx=1, nu=1)
LOOPS = {
    "adaptive": lambda: regulated(spring_plant(), [[1]]),
    "noise and tiny units": lambda: regulated(lag(1e-9), noise=fes.signals.Noise(0.1, 0.5)),
    "fixed steps, too few": lambda: regulated(spring_plant(), [[1]], integrator=FixedStep(4)),
    "signals": lambda: regulated(lag(1e9), disturbance=WAVY),
    "table": lambda: regulated(lag(), disturbance=TABLE),
    "delay": lambda: regulated(lag(), delay=1.3),
    "explosions": lambda: regulated(EXPLODING, [[1]]),
    "static": lambda: regulated(fes.StaticPlant(lambda u, w: jnp.sinh(u), nu=1), [[1]]),
    "game": lambda: fes.ClosedLoop(lag(), fes.ForwardBackward(fes.Game([to_one]), [[1]], 0.5), 1.0),
}
NAMES = [*list(LOOPS)[:2], *(pytest.param(n, marks=pytest.mark.slow) for n in list(LOOPS)[2:])]


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_the_level_changes_no_result(name, monkeypatch):
    metrics = ["spectral_radius", "tracking_error", "verdict", "cost"]
    axes = AXES | {"controller.gamma": AXES["controller.gamma"][:-1]}
    slow, fast = (
        at(level, monkeypatch, LOOPS[name](), axes, duration=12, metrics=metrics)
        for level in (OptimisationLevel.SOME, OptimisationLevel.MILLIONS)
    )
    assert (slow.status == fes.Status.OK).any() and (slow.status != fes.Status.OK).any()
    xr.testing.assert_allclose(fast, slow, rtol=1e-7, atol=1e-12)


def test_the_fastest_level_in_float32(monkeypatch):
    gammas = AXES["controller.gamma"][:-2]
    with jax.enable_x64(False):
        grid = at(
            OptimisationLevel.MILLIONS, monkeypatch, siso(tau=5.0), {"controller.gamma": gammas}, 20
        )
    assert grid.spectral_radius.dtype == np.float32
    np.testing.assert_allclose(grid.spectral_radius, [siso_radius(5, g) for g in gammas], rtol=1e-4)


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

    launch, seen = _kernel.Kernel.launch, []
    monkeypatch.setattr(
        _kernel.Kernel, "launch", lambda *args: seen.append(threads()) or launch(*args)
    )
    _lapack._thread_pools.cache_clear()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        fes.sweep(siso(), {"tau": [1, 2]}, metrics="spectral_radius")
        assert seen == [{1}] and threads() == before != {1}
