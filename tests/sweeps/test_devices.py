import os
import signal
import sys
import threading
import time

import distributed
import jax
import numpy as np
import pytest
import xarray as xr
from oracles import regulated, siso_radius

import fesjax as fes
from fesjax.scenarios import siso

EFFORT = {"effort": fes.metrics.Mean(lambda sample: sample.u[0] ** 2)}


def noisy():
    return regulated(siso().plant, gamma=0.3, noise=fes.signals.Noise(0.1, 0.5))


@pytest.mark.slow
def test_results_do_not_depend_on_chunks_or_devices(monkeypatch):
    axes, devices = {"noise.seed": range(5), "tau": np.linspace(1, 8, 7)}, jax.local_devices()
    assert len(devices) == 2
    grids = [fes.sweep(noisy(), axes, duration=40, metrics=EFFORT, chunk_size=n) for n in (None, 3)]
    monkeypatch.setattr(jax, "local_devices", lambda: devices[:1])
    grids.append(fes.sweep(noisy(), axes, duration=40, metrics=EFFORT, chunk_size=11))
    assert len(np.unique(grids[0].effort)) == 35
    for grid in grids[1:]:
        xr.testing.assert_allclose(grid, grids[0], rtol=1e-13, atol=0)


@pytest.mark.slow
def test_a_cluster_gives_the_same_result_when_it_loses_a_worker(tmp_path):
    axes = {"tau": np.linspace(1, 8, 40), "noise.seed": range(4)}
    expected = fes.sweep(noisy(), axes, 3000, EFFORT, chunk_size=2)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim, finished = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("s/status/c/*/0"))) < 3 and time.monotonic() < deadline:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(list(tmp_path.glob("s/status/c/*/0"))))

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        grid = fes.sweep(
            noisy(), axes, 3000, EFFORT, chunk_size=2, client=client, store=tmp_path / "s"
        )
        killer.join()
    assert 3 <= finished[0] < 40
    xr.testing.assert_allclose(grid, expected, rtol=1e-13, atol=0)


def test_float32_is_close_to_float64():
    with jax.enable_x64(False):
        grid = fes.sweep(siso(), {"tau": [1, 2, 5]}, 200)
    assert grid.spectral_radius.dtype == np.float32 and grid.attrs["precision"] == "float32"
    np.testing.assert_allclose(
        grid.spectral_radius, [siso_radius(t, 0.8) for t in (1, 2, 5)], atol=1e-5
    )
    assert [fes.Verdict(v).name for v in grid.verdict.values] == [
        "OSCILLATING",
        "CONVERGED",
        "CONVERGED",
    ]


def test_quasi_random_points_fill_every_stratum_and_can_be_swept():
    axes = fes.sample({"tau": (1, 9), "controller.gamma": (0.01, 1, "log")}, 32, seed=3)
    grid = fes.sweep(siso(), axes, metrics="spectral_radius")
    assert sorted(((grid.tau.values - 1) * 4).astype(int)) == list(range(32))
    assert (grid["controller.gamma"] < 0.1).sum() == 16
    expected = list(map(siso_radius, grid.tau.values, grid["controller.gamma"].values))
    np.testing.assert_allclose(grid.spectral_radius, expected)


VALVE = """
GAIN, POWER = 2.0, 2

def flow(u, w):
    return GAIN * u**POWER
"""


@pytest.mark.slow
@pytest.mark.parametrize("through", ["loop", "builder"])
def test_a_worker_runs_the_clients_numbers_and_refuses_another_model(
    through, tmp_path, monkeypatch
):
    (tmp_path / "valve.py").write_text(VALVE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "valve", raising=False)
    import valve

    def build(u0=1.0):
        controller = fes.ProximalGradient(fes.NLP(lambda y, u: y @ y), [[1]], 0.0)
        return fes.ClosedLoop(fes.StaticPlant(valve.flow, nu=1), controller, 1.0, u0=u0)

    def outputs():
        last = {"y": fes.metrics.Final(lambda sample: sample.y[0])}
        target = build() if through == "loop" else build
        return fes.sweep(target, {"u0": [1.0, 2.0]}, 1, last, client=client).y.values.tolist()

    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        assert outputs() == [2, 8]
        valve.GAIN = 3.0
        assert outputs() == [3, 12]
        valve.POWER = 3
        with pytest.raises(ValueError, match="On a worker.*not what it is in this process"):
            outputs()
