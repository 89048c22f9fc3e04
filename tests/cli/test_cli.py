import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import xarray as xr
from oracles import integral_radius, outside_data, siso_radius, siso_run

import fesjax as fes
from fesjax.cli import main

STUDY = """
import fesjax as fes

def loop(damping=0.5):
    return fes.scenarios.siso(damping=damping)

def broken():
    return 1 / 0
"""


def read(path):
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    return xr.load_dataset(path)


def test_run_writes_a_figure_and_a_dataset(tmp_path, capsys):
    assert main(["run", "siso", "tau=1", "--out", str(tmp_path), "--steps", "30", "gamma=0.8"]) == 0
    assert "1.10535 (not stable)" in capsys.readouterr().out
    run = read(tmp_path / "run.nc")
    np.testing.assert_allclose(run.y[:, 0], siso_run(1, 0.8, 30)[0], atol=1e-10)
    assert run.attrs["fesjax_format"] == 1


@pytest.mark.slow
def test_sweep_of_a_users_function_over_keywords_and_paths(tmp_path):
    (tmp_path / "study.py").write_text(STUDY)
    settings = [
        "damping=0.5,1",
        "tau=1:4:3:log",
        "controller.gamma=0.3",
        "--metrics",
        "spectral_radius",
    ]
    assert main(["sweep", f"{tmp_path}/study.py:loop", *settings, "--out", str(tmp_path)]) == 0
    expected = [[siso_radius(tau, 0.3, damping) for tau in (1, 2, 4)] for damping in (0.5, 1)]
    np.testing.assert_allclose(read(tmp_path / "sweep.nc").spectral_radius, expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own", "heat", "cdplayer"])
def test_sweep_of_a_plant_file_matches_numpy(tmp_path, name):
    path = tmp_path / "own.mat" if name == "own" else outside_data(f"plants/{name}.mat")
    if name == "own":
        scipy.io.savemat(
            path, {"A": [[-1, 9], [0, -500.0]], "B": [[0, 1], [7, 0.0]], "C": np.eye(2)}
        )
    settings = ["tau=0.5:50:3:log", "gamma=0.3,1.7", "--metrics", "spectral_radius"]
    assert main(["sweep", str(path), *settings, "--out", str(tmp_path)]) == 0
    content = scipy.io.loadmat(path, spmatrix=False)
    A, B, C = (scipy.sparse.csc_array(content[key]).toarray().astype(float) for key in "ABC")
    inverse = np.linalg.inv(-C @ np.linalg.solve(A, B))
    expected = [
        [integral_radius(A, B, C, g * inverse, t) for g in (0.3, 1.7)] for t in (0.5, 5, 50)
    ]
    np.testing.assert_allclose(read(tmp_path / "sweep.nc").spectral_radius, expected, atol=1e-7)


def test_a_plant_without_dc_gain_is_refused(capsys, tmp_path):
    assert main(["sweep", str(outside_data("plants/building.mat")), "--out", str(tmp_path)]) == 2
    assert "DC gain" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run sisso", "Did you mean 'siso'"),
        ("run siso tau=-1", "tau must be positive"),
        ("run siso tau=fast", "tau must be a number"),
        ("run siso gama=1", "Did you mean 'gamma'"),
        ("run siso tau", "name=value"),
        ("run siso tau=1:2:3", "Use 'fesjax sweep'"),
        ("run siso --steps 0", "steps must be a whole number"),
        ("run siso --out study.py/below", "cannot be written to"),
        ("sweep siso tau=1:2", "needs a count"),
        ("sweep siso tau=1:2:0", "start:stop:count"),
        ("sweep siso taus=1:2:3", "Did you mean 'tau'"),
        ("sweep siso damping=-1", "unstable"),
        ("sweep missing.mat", "missing.mat does not exist"),
        ("sweep study.py", "study.py:function"),
        ("sweep study.py:lop", "Did you mean 'loop'"),
        ("sweep study.py:broken", "study.py, line 8: ZeroDivisionError"),
    ],
)
def test_bad_input_gets_one_line(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.py").write_text(STUDY)
    assert main(arguments.split()) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


@pytest.mark.slow
def test_help_does_not_import_jax_and_importing_changes_no_setting():
    program = """
import contextlib, sys
import fesjax as fes
from fesjax.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "jax" not in sys.modules and "numpy" not in sys.modules
import jax, fesjax
before = dict(jax.config.values)
for name in fesjax.__all__:
    getattr(fesjax, name)
assert before == {key: jax.config.values[key] for key in before}
jax.config.update("jax_num_cpu_devices", 3)  # refused if the import had started a backend
"""
    result = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    assert b"sweep" in result.stdout


@pytest.mark.slow
def test_a_measured_disturbance_from_a_file(tmp_path, capsys):
    (tmp_path / "w.csv").write_text("time;load\n0;0,5\n100;0,25\n")
    command = ["run", "siso", "--disturbance", str(tmp_path / "w.csv"), "--out", str(tmp_path)]
    assert main(command) == 2 and "data end at t = 100" in capsys.readouterr().err
    assert main([*command, "--read", "after=hold"]) == 0
    assert read(tmp_path / "run.nc").u[-1, 0] == pytest.approx(0.75)


@pytest.mark.slow
def test_tune_and_certify_write_what_they_found(tmp_path):
    assert main(["tune", "siso", "tau=8", "gamma=0.05:1.5", "--out", str(tmp_path)]) == 0
    tuned = json.loads((tmp_path / "tune.json").read_text())
    assert tuned["params"]["gamma"] == pytest.approx(0.774212, abs=1e-3)
    assert read(tmp_path / "tune.nc").loss.min() == tuned["loss"]
    assert main(["certify", "siso", "gamma=0.5,0.8", "--out", str(tmp_path)]) == 0
    assert 3.4198 < json.loads((tmp_path / "certify.json").read_text())["tau_min"] < 5.44
    assert main(["certify", "siso", "gamma=3", "--out", str(tmp_path)]) == 1
    assert json.loads((tmp_path / "certify.json").read_text())["tau_min"] is None


@pytest.mark.slow
def test_the_supply_chain_is_drawn(tmp_path):
    assert main(["run", "supply_chain", "--out", str(tmp_path)]) == 0
    expected = fes.simulate(fes.scenarios.supply_chain(), 52)
    np.testing.assert_allclose(read(tmp_path / "run.nc").controller_dual, expected.state.dual)


@pytest.mark.slow
def test_reproduce_draws_each_figure_and_sets_the_numbers_side_by_side(tmp_path):
    assert main(["reproduce", "--quiet", "--out", str(tmp_path)]) == 0
    figures = {file.stem for file in tmp_path.glob("*.png")}
    assert figures == {"instability", "vanishing_steps", "building", "savings", "supply_chain"}
    narrow = read(tmp_path / "savings.nc").sel(width=2, start_temperature=26)
    assert narrow.total_cost.round().values.tolist() == [772, 1730]
    table, seeds = (tmp_path / "comparison.md").read_text("utf-8"), read(tmp_path / "building.nc")
    assert "1.5924 to 3.0866" in table and (seeds.status == 0).all() and seeds.sizes["seed"] == 32
    newton, thermostat = seeds.total_cost.mean("seed").values
    assert f"| -32.29 % | {100 * (newton / thermostat - 1):+.1f} %" in table


@pytest.mark.slow
@pytest.mark.release
def test_the_column_over_period_and_delay(tmp_path, capsys):
    assert main(["sweep", "column", "tau=1,2,5,20", "delay=0:10:3", "--out", str(tmp_path)]) == 0
    radii = read(tmp_path / "sweep.nc").spectral_radius
    expected = [0.99113781, 0.96447792, 0.87772386, 0.78144829]
    np.testing.assert_allclose(radii.sel(delay=0), expected, atol=1e-8)
    assert radii.sel(tau=1, delay=10) > 1
    words = ["tune", "column", "tau=1:20", "--iterations", "30", "--out", str(tmp_path)]
    assert main([*words, "--loss", "spectral_radius"]) == 0
    assert "--loss decay_rate" in capsys.readouterr().out and main(words) == 0
    assert "largest decay_rate" in capsys.readouterr().out
    assert json.loads((tmp_path / "tune.json").read_text())["params"]["tau"] < 10


@pytest.mark.slow
def test_a_grid_file_as_the_target(tmp_path, capsys):
    case, out = str(outside_data("grids/case533mt_hi.m")), ["--out", str(tmp_path)]
    assert main(["run", case, *out]) == 2 and "inverters" in capsys.readouterr().err
    assert main(["run", case, "inverters=[100,250,400]", *out]) == 0
    assert read(tmp_path / "run.nc").y[-1].max() == pytest.approx(1.05)
    assert main(["sweep", case, "inverters=[100,400]", "gamma=0.3,1.2", "gamma_c=100", *out]) == 0
    grid = read(tmp_path / "sweep.nc")
    assert grid.spectral_radius[0] < 1 < grid.spectral_radius[1] and grid.final_error[0] < 1e-3


@pytest.mark.slow
@pytest.mark.release
def test_a_grid_in_a_mat_file_and_the_feeder(tmp_path, capsys):
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1, 1], [2, 1, 0, 0, 0, 0, 1, 1, 0, 1, 1, 1.1, 0.9]]
    tables = {"bus": bus, "gen": [1, 0, 0, 9, -9, 1, 1, 1, 9, 0], "branch": [1, 2, 1, *[0] * 7, 1]}
    scipy.io.savemat(tmp_path / "two.mat", {"mpc": tables | {"baseMVA": 1}})
    out = ["--out", str(tmp_path)]
    assert main(["run", str(tmp_path / "two.mat"), "inverters=2", "q_max=0", *out]) == 0
    assert read(tmp_path / "run.nc").u[-1, 0] == pytest.approx(1.1 * 0.1)
    assert main(["sweep", str(tmp_path / "two.mat"), "inverters=1,2", *out]) == 2
    assert "inverters=[" in capsys.readouterr().err
    assert main(["sweep", "feeder", *out]) == 0
    grid = read(tmp_path / "sweep.nc")
    assert (
        grid.status.dims == ("gamma", "gamma_c") and 0.3 < (grid.spectral_radius < 1).mean() < 0.8
    )


@pytest.mark.slow
def test_proofs_for_a_family_of_plants(tmp_path, capsys):
    out = ["--out", str(tmp_path)]
    assert main(["certify", "siso", "tau=2", "--gain-error", "largest", "--distance", *out]) == 0
    written = json.loads((tmp_path / "certify.json").read_text())
    assert written["gain_error"] == pytest.approx(1.01234 / 0.8 - 1, abs=2e-4)
    assert np.shape(written["proof"]["P"]) == (2, 3, 3)
    assert written["distance_from_optimum"] < 1e-12
    assert main(["certify", "siso", "tau=2", "--gain-error", "0.3", *out]) == 1
    family = ["--gain-error", "0.2", "--plant", "siso", "--metrics", "spectral_radius"]
    assert main(["sweep", "siso", "tau=2", "gamma=0.5,0.8,0.9", *family, *out]) == 0
    assert "2 proven" in capsys.readouterr().out
