"""What the commands leave in their folder."""

import argparse
import csv
import os
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import siso_radius

import fesjax as fes
from fesjax._arguments.writing import replacing
from fesjax.cli import _csv, main
from fesjax.cli._output import Results

STUDY = """
import fesjax as fes

def loop():
    names = {"x": ["level"], "y": ["level"], "u": ['=HYPERLINK("a"),b;@c'], "t": "time [h]"}
    plant = fes.LinearPlant([[-1]], [[1]], [[1]], names=names)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1]], 0.5), 2.0)
"""


def mode(file):
    return file.stat().st_mode & 0o777


def test_an_earlier_result_is_kept_with_its_companions_and_its_permissions(tmp_path):
    def sweep(gamma, *flags):
        words = f"sweep siso tau=1,5 gamma={gamma} --metrics spectral_radius --out {tmp_path}"
        assert main([*words.split(), *flags]) == 0

    sweep(0.2, "--csv")
    (tmp_path / "sweep.nc").chmod(0o600)
    first = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert list(table) == ["tau [s]", "spectral_radius", "status"] and set(table.status) == {"OK"}
    np.testing.assert_allclose(table.spectral_radius, [siso_radius(1, 0.2), siso_radius(5, 0.2)])
    sweep(0.8)
    (earlier,) = (tmp_path / "earlier").iterdir()
    assert {file.name: file.read_bytes() for file in earlier.iterdir()} == first
    assert sorted(os.listdir(tmp_path)) == ["earlier", "sweep.nc", "sweep.png"]
    assert mode(tmp_path / "sweep.nc") == mode(earlier / "sweep.nc") == 0o600
    radius = xr.load_dataset(tmp_path / "sweep.nc").spectral_radius[0]
    assert radius == pytest.approx(siso_radius(1, 0.8))
    sweep(0.5, "--overwrite")
    assert list((tmp_path / "earlier").iterdir()) == [earlier]


def test_commands_that_end_together_lose_nothing(tmp_path):
    def command(number):
        results = Results(argparse.Namespace(out=tmp_path, overwrite=False))
        together.wait()
        results.write("tune.json", lambda draft: draft.write_text(str(number)))

    together = threading.Barrier(6)
    threads = [threading.Thread(target=command, args=[number]) for number in range(6)]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert sorted(file.read_text() for file in tmp_path.rglob("tune.json")) == list("012345")


def test_a_draft_is_private_and_a_failure_leaves_the_old_file(tmp_path):
    (file := tmp_path / "state").write_text("old")
    file.chmod(0o640)
    (link := tmp_path / "link").symlink_to(file)
    with pytest.raises(KeyboardInterrupt), replacing(link) as draft:
        assert mode(draft) == 0o600
        raise KeyboardInterrupt
    assert file.read_text() == "old" and len(os.listdir(tmp_path)) == 2
    fes.live.Controller(fes.scenarios.siso().controller, [0.0]).save(link)
    assert link.is_symlink() and mode(file) == 0o640 and file.read_bytes().startswith(b"PK")


def test_a_run_as_a_table_keeps_text_as_text_and_reads_back(tmp_path):
    (tmp_path / "study.py").write_text(STUDY)
    assert main(["run", f"{tmp_path}/study.py:loop", "--csv", "--out", str(tmp_path)]) == 0
    titles = next(csv.reader((tmp_path / "run.csv").read_text("utf-8-sig").splitlines()))
    assert titles == ["time [h]", "level", "'=HYPERLINK(\"a\"),b;'@c", "x: level", "status"]
    level, run = (
        fes.io.read_signal(tmp_path / "run.csv", columns=1),
        xr.load_dataset(tmp_path / "run.nc"),
    )
    assert np.array_equal(level.values, run.y) and np.array_equal(level.times, run.t)


def test_a_sweep_as_a_table_has_a_row_per_point(tmp_path, monkeypatch):
    monkeypatch.setattr(_csv, "_ROWS_AT_ONCE", 4)
    axes = {"tau": [1.0, 2.0, 5.0], "x0": [[0.0, 1.0], [2.0, 3.0]]}
    metrics = {"-x": fes.metrics.Final(lambda sample: sample.x), "verdict": "verdict"}
    grid = fes.sweep(fes.scenarios.siso(), axes, 20, metrics)
    _csv.write_csv(tmp_path / "s.csv", _csv.sweep_rows(grid))
    table = pd.read_csv(tmp_path / "s.csv")
    assert table["tau [s]"].tolist() == [1, 1, 2, 2, 5, 5]
    assert table["x0_values[1]"].tolist() == [1, 3] * 3
    np.testing.assert_allclose(table[["'-x[0]", "'-x[1]"]], grid["-x"].values.reshape(6, 2), 1e-14)
    assert table.verdict.tolist() == [fes.Verdict(v).name for v in grid.verdict.values.ravel()]
