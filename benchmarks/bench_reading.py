"""`read_signal` on tables with ISO dates, against `pandas.read_csv`, which leaves them as text."""

import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import fesjax as fes


def written(file, rows, columns):
    times = np.datetime64("2020-01-01T00:00:00") + 60 * np.arange(rows)
    values = np.random.default_rng(0).normal(20, 5, (rows, columns)).round(3)
    pd.DataFrame(values, pd.Index(times, name="time")).add_prefix("y").to_csv(file)
    return values


def compare(file, rows, columns):
    values = written(file, rows, columns)
    runs = {
        "read_signal": lambda: fes.io.read_signal(file).values,
        "pandas": lambda: pd.read_csv(file).iloc[:, 1:].to_numpy(),
    }
    print(f"  {rows:,} rows of {columns} values")
    return [
        harness.row(name, timing, rows, "rows", np.abs(timing.result - values).max())
        for name, timing in harness.in_turn(runs, repeats=3).items()
    ]


harness.heading(__doc__)
with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "log.csv"
    for columns in (4, 1):
        ours, theirs = compare(file, 10**6, columns)
        harness.target("the time against pandas", theirs / ours, at_most=5)
    short, _ = compare(file, 10**5, 1)
    harness.target("the time for ten times the rows", 10 * short / ours, at_most=13)
harness.finish()
