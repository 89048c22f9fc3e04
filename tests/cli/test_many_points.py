"""`--samples` and `--scheduler`."""

import subprocess
import sys

import distributed
import numpy as np
import pytest
import xarray as xr
from oracles import siso_radius

from fesjax.cli import main

STUDY = """
import fesjax as fes
import helper
from parts.gains import halved

def loop(gamma=0.5):
    return fes.scenarios.siso(damping=helper.damping(), gamma=halved(gamma))
"""


@pytest.mark.slow
def test_quasi_random_samples_beside_an_axis(tmp_path):
    settings = "siso tau=1:9 damping=0.1:1:log gamma=0.2,0.4 --samples 8 --metrics spectral_radius"
    assert main(["sweep", *settings.split(), "--no-cache", "--out", str(tmp_path)]) == 0
    grid = xr.load_dataset(tmp_path / "sweep.nc")
    assert sorted(grid.tau.values.astype(int)) == list(range(1, 9))
    points = zip(grid.tau.values, grid.damping.values, strict=True)
    expected = [[siso_radius(tau, gamma, own) for gamma in (0.2, 0.4)] for tau, own in points]
    np.testing.assert_allclose(grid.spectral_radius, expected)


@pytest.mark.slow
def test_a_study_with_modules_beside_it_on_a_cluster_whose_worker_comes_late(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "study.py").write_text(STUDY)
    (tmp_path / "helper.py").write_text("def damping():\n    return 0.7\n")
    (tmp_path / "parts/gains.py").write_text("def halved(gamma):\n    return gamma / 2\n")
    settings = [f"{tmp_path}/study.py:loop", "gamma=0.4,1.2", "--metrics", "spectral_radius"]
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        flags = ["--scheduler", cluster.scheduler_address, "--no-cache", "--out", tmp_path]
        command = [sys.executable, "-m", "fesjax", "sweep", *settings, *flags]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert "no workers yet" in process.stderr.readline()
                cluster.scale(1)
                assert process.wait(300) == 0, process.stderr.read()
            finally:
                process.kill()
    radii = xr.load_dataset(tmp_path / "sweep.nc").spectral_radius
    np.testing.assert_allclose(radii, [siso_radius(5, gamma, 0.7) for gamma in (0.2, 0.6)])
