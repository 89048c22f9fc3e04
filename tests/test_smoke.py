"""One short use of each dependency, which `make test-lowest` runs on the oldest versions."""

import distributed
import numpy as np
import pandapower.networks
import pytest
import scipy.io
import xarray as xr
from oracles import regulated, siso_radius, spring_plant, to_one
from saving import save

import fesjax as fes
from fesjax.cli import main

pytestmark = pytest.mark.slow


def test_the_commands_write_their_files_and_resume_a_store(tmp_path):
    flags = ["--no-cache", "--out", str(tmp_path)]
    sweep = ["sweep", "siso", "tau=1,5", "gamma=0.2,0.8", "--store", str(tmp_path / "s"), *flags]
    for command in (sweep, sweep, ["run", "siso", *flags], ["certify", "siso", *flags]):
        assert main(command) == 0
    assert main(["tune", "siso", "gamma=0.1:1", "--iterations", "3", *flags]) == 0
    for grid in (xr.load_dataset(tmp_path / "sweep.nc"), xr.open_zarr(tmp_path / "s")):
        assert grid.spectral_radius.values[1, 1] == pytest.approx(siso_radius(5, 0.8))


def test_a_nonlinear_plant_under_newton_steps():
    controller = fes.JosephyNewton(fes.NLP(to_one, fes.Box(-2, 2)), [[0.6]], damping=0.5)
    run = fes.simulate(fes.ClosedLoop(spring_plant(), controller, 10.0), 40)
    assert run.u[-1, 0] == pytest.approx(1.3, abs=1e-6)


def test_a_cluster():
    with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
        grid = fes.sweep(fes.scenarios.siso(), {"tau": [2]}, None, "spectral_radius", None, client)
    assert grid.spectral_radius.item() == pytest.approx(siso_radius(2, 0.8))


def test_the_readers(tmp_path):
    scipy.io.savemat(tmp_path / "lag.mat", {"A": -2.0, "B": 1.0, "C": 4.0})
    assert fes.equilibrium(regulated(fes.io.read_plant(tmp_path / "lag.mat"))).u == pytest.approx(
        0.5
    )
    text = "when,v\n31 Mar 2024 01:00,1\n31 Mar 2024 03:00,2\n"
    for options in ({}, {"time_format": "%d %b %Y %H:%M"}):
        file = save(tmp_path / "w.xlsx", text, "workbook")
        assert fes.io.read_signal(file, timezone="Europe/Rome", **options).times[1] == 3600
    rows = (
        f"2001,6,1,{hour + 1},0,A,20,0,50,1e5,0,0,0,100,0,100" + ",9" * 19 for hour in range(24)
    )
    file = save(tmp_path / "w.epw", "\n".join(["LOCATION,,,,,,47,0,0,0", *rows]))
    np.testing.assert_allclose(fes.io.read_weather(file).sun(180).values, 60)
    flow = fes.grids.from_pandapower(pandapower.networks.case33bw()).power_flow()
    assert flow.vm.min() == pytest.approx(0.9131, abs=1e-4)  # Baran and Wu's value
