"""The programs written for a GPU, run on the CPU, against those written for the CPU."""

import sys

import diffrax
import jax
import numpy as np
import pytest
from controlled import LOOPS
from oracles import regulated, siso_radius, siso_run, spring_plant

import fesjax as fes
from fesjax import integrators, metrics
from fesjax._compile.devices import DevicePlan, planning_for
from fesjax.analysis.metrics._named import NAMED_METRICS
from fesjax.scenarios import building, column, feeder, reactor, siso
from fesjax.sweeps import _cluster
from fesjax.sweeps._blocks import BlockRunner

AXES = {"tau": np.linspace(0.5, 8, 12), "controller.gamma": np.linspace(0.05, 1.5, 10)}
INTEGRATORS = {
    "Adaptive": integrators.Adaptive,
    "FixedStep": lambda: integrators.FixedStep(16),
    "Diffrax": lambda: integrators.Diffrax(diffrax.Kvaerno5()),
    "Tsit5": lambda: integrators.Diffrax(diffrax.Tsit5()),
}


def output(sample):
    return sample.y[0]


OF_GAMES = ["disagreement", "final_disagreement"]
OTHERS = [*OF_GAMES, "switches", "reversals", "last_switch"]
NAMES = [name for name in [*NAMED_METRICS, "spectral_radius", "decay_rate"] if name not in OTHERS]
METRICS = {name: name for name in NAMES} | {
    "integral": metrics.Integral(output),
    "between": metrics.Continuous(metrics.Integral(output)),
    "peak": metrics.Continuous(metrics.Max(output)),
    "last_radius": "final_spectral_radius",
}


@pytest.fixture
def agree(monkeypatch):
    def check(loop, axes, rtol=1e-8, **options):
        grids = []
        for plan in ("cpu", "gpu"):
            monkeypatch.setenv("FESJAX_PLAN_FOR", plan)
            with planning_for(plan):  # or JAX would keep some traces from the other plan
                grids.append(fes.sweep(loop, axes, **options))
        assert (grids[0].status == 0).any()
        for name, values in grids[0].items():
            np.testing.assert_allclose(grids[1][name], values, rtol, 1e-12, err_msg=name)

    return check


@pytest.fixture
def for_gpu(monkeypatch):
    monkeypatch.setenv("FESJAX_PLAN_FOR", "gpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [*LOOPS.values(), column, feeder, reactor, building],
    ids=[*LOOPS, "column", "feeder", "reactor", "building"],
)
def test_every_controller(build, agree):
    loop = build()
    agree(loop, {"tau": loop.tau * np.array([1, 1.5, 2])}, 1e-6, steps=11, metrics="cost")


@pytest.mark.slow
@pytest.mark.parametrize("make", INTEGRATORS.values(), ids=INTEGRATORS)
def test_every_integrator(make, agree):
    axes = {"tau": [1.0, 2.0, 3.0], "controller.gamma": [0.1, 0.3]}
    loop = regulated(spring_plant(), [[1.0]], integrator=make())
    agree(loop, axes, duration=31.0, metrics=["tracking_error", "spectral_radius"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*whole periods")
@pytest.mark.parametrize("horizon", [{"steps": 37}, {"duration": 41.3}], ids=str)
def test_every_metric(horizon, agree):
    agree(siso(), AXES, metrics=METRICS, **horizon)


@pytest.mark.slow
def test_the_metrics_of_games(agree):
    agree(LOOPS["DistributedForwardBackward"](), {"tau": [5.0, 7.0]}, steps=40, metrics=OF_GAMES)


def is_right(grid, steps):
    for tau, gamma in [(0, 0), (5, 3), (11, 9), (1, 9)]:
        cell = grid.isel({"tau": tau, "controller.gamma": gamma})
        point = AXES["tau"][tau], AXES["controller.gamma"][gamma]
        np.testing.assert_allclose(cell.spectral_radius, siso_radius(*point), rtol=1e-9)
        np.testing.assert_allclose(cell.last, siso_run(*point, steps)[0][-1], rtol=1e-9)
    return bool((grid.status == 0).all())


def swept(steps=21):
    wanted = {"spectral_radius": "spectral_radius", "last": metrics.Final(output)}
    return fes.sweep(siso(), AXES, steps=steps, metrics=wanted)


@pytest.fixture
def tiles(monkeypatch):
    """The points in each tile that is tried. Those over `room` fail where `late` says."""

    class Tiles(list):
        room, late, message = np.inf, False, "RESOURCE_EXHAUSTED: Out of memory allocating 1 bytes."

    tried, started = Tiles(), BlockRunner._started

    def fail():
        raise jax.errors.JaxRuntimeError(tried.message)

    def start(runner, values):
        tried.append(np.prod(runner.tile))
        if tried[-1] <= tried.room:
            return started(runner, values)
        return fail if tried.late else fail()

    monkeypatch.setattr(BlockRunner, "_started", start)
    return tried


def test_a_grid_is_one_round_of_tiles_whatever_its_runs_are_rounded_to(for_gpu, tiles):
    assert is_right(swept(21), 21)
    assert is_right(swept(22), 22)
    assert len(tiles) == 2
    assert tiles[0] * jax.local_device_count() >= 120


@pytest.mark.parametrize("late", [False, True])
def test_a_shortage_of_memory_halves_the_tile(late, for_gpu, tiles):
    tiles.room, tiles.late = 30, late
    assert is_right(swept(), 21)
    assert tiles[0] > 30 >= tiles[-1] >= 10


@pytest.mark.slow
def test_no_room_at_all_and_other_errors_are_raised(for_gpu, tiles):
    tiles.room = 0
    with pytest.raises(MemoryError, match="even one loop"):
        fes.sweep(siso(), {"tau": [1.0, 2.0]}, steps=5, metrics="cost")
    tiles.message = "INTERNAL: something else"
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        swept()


@pytest.mark.slow
def test_the_compiled_program_sizes_the_tile(tiles, monkeypatch):
    weights = np.linspace(0.0, 1.0, 20_000)

    def hungry(sample):  # 160 kB per point, which no estimate knows of
        return jax.numpy.sort(weights * sample.y[0] ** 2)[-1]

    monkeypatch.setattr(DevicePlan, "tile_bytes", lambda plan: 2**21)
    wanted = {"sorted": metrics.Final(hungry), "plain": metrics.Final(output)}
    grid = fes.sweep(siso(), AXES, steps=3, metrics=wanted)
    np.testing.assert_allclose(grid.sorted, grid.plain**2)
    assert 1 < max(tiles) <= 2**21 / 160e3


def test_only_doubtful_radii_go_to_lapack(for_gpu, monkeypatch):
    counts, eigvals = [], np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda a: counts.append(a.shape) or eigvals(a))
    gains = np.append(np.linspace(0.1, 1, 99), 1e-13)  # the last is marginal up to rounding
    grid = fes.sweep(siso(tau=3.0), {"controller.gamma": gains}, metrics="spectral_radius")
    assert 1 <= sum(shape[0] for shape in counts if len(shape) == 3) <= 10
    np.testing.assert_allclose(grid.spectral_radius, [siso_radius(3, g) for g in gains], rtol=1e-9)


def test_a_worker_of_dask_cuda_takes_its_first_gpu(monkeypatch):
    updates = []
    monkeypatch.setattr(jax.config, "update", lambda *setting: updates.append(setting))
    _cluster._take_one_gpu()
    assert not updates
    monkeypatch.setitem(sys.modules, "dask_cuda", object())
    _cluster._take_one_gpu()
    assert updates == [("jax_cuda_visible_devices", "0")]
