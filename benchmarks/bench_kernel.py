"""Warm sweeps against the release before the kernel.

    bench_kernel.py [the start of a row's name ...]

The release comes from git's history, and runs in a second process. The two take turns.
"""

import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import harness
import numpy as np
import studies

import fesjax as fes

RELEASE = "a9cf48a"
ERROR, DEFAULT = ("tracking_error",), ("spectral_radius", "tracking_error", "verdict")
NOISE, STEP = fes.signals.Noise(0.05, 0.1), fes.signals.Step(50.0, 0.0, 0.3)


def linear_with_step():
    return studies.linear()._replace(
        loop=studies.regulated(fes.scenarios.siso().plant, disturbance=STEP)
    )


# The case, the points along each axis, the metrics, and the goal with any floor.
ROWS = {
    "three_state": (studies.three_state, 64, ERROR, 12, None),
    "game": (studies.game, 64, ERROR, 8, None),
    "reactor": (studies.reactor, 64, ERROR, 8, None),
    "the tutorial's tanks": (studies.tanks, 64, ERROR, 4, None),
    "16 states": (partial(studies.lags, 16), 64, ERROR, 4, None),
    "8 states, noise, a model": (
        partial(studies.lags, 8, by_model=True, noise=NOISE),
        *(64, ERROR, 2.5, None),
    ),
    "8 states, noise, a matrix": (partial(studies.lags, 8, noise=NOISE), 64, ERROR, 2.5, 1.3),
    "linear, 2 states": (studies.linear, 1024, ERROR, 1, 0.8),
    "linear, 2 states, default metrics": (studies.linear, 1024, DEFAULT, 1, None),
    "linear, 2 states, small": (studies.linear, 64, DEFAULT, 1, None),
    "linear, 2 states, noise": (partial(studies.linear, noise=NOISE), 256, ERROR, 1, None),
    "linear, 2 states, a step": (linear_with_step, 256, ERROR, 1, None),
    "linear, 2 states, a dead time": (partial(studies.linear, delay=1.3), 256, ERROR, 1, None),
    "linear, 4 states": (partial(studies.linear, 2), 1024, ERROR, 1, 0.8),
    "linear, 8 states, default metrics": (partial(studies.linear, 6), 256, DEFAULT, 1, None),
    "linear, 16 states": (partial(studies.linear, 14), 256, ERROR, 1, None),
    "linear, 32 states": (partial(studies.linear, 30), 128, ERROR, 1, None),
    "linear, 40 states, by vmap": (partial(studies.linear, 38), 192, ERROR, 1, None),
}


@cache
def case_of(name):
    return ROWS[name][0]()


def swept(name):
    case, (side, metrics) = case_of(name), ROWS[name][1:3]
    grid = fes.sweep(case.loop, case.axes(side), case.steps, metrics, progress=False)
    return grid.tracking_error.values, grid.status.values


def timed_there(name, wants_results):
    timing = harness.timed_once(lambda: swept(name))
    return timing if wants_results else timing._replace(result=None)


def source():
    return fes.__file__


def against_release(name, release):
    """In turn, with each call timed in its own process."""
    firsts = timed_there(name, True), release.submit(timed_there, name, True).result()
    seconds = []
    while len(seconds) < 3 or np.sum(seconds) < 3:
        theirs = release.submit(timed_there, name, False).result()
        seconds.append([timed_there(name, False).seconds, theirs.seconds])
    (ours, theirs), ((values, status), (old_values, old_status)) = (
        np.median(seconds, axis=0),
        (first.result for first in firsts),
    )
    assert np.array_equal(status, old_status), name
    print(
        f"  {name}: {values.size / ours:,.0f} against {values.size / theirs:,.0f} loops/s; first "
        f"answers {firsts[0].seconds:.1f} and {firsts[1].seconds:.1f} s; largest difference "
        f"{np.nanmax(np.abs(values / old_values - 1)):.0e}"
    )
    goal, floor = ROWS[name][3:]
    # The machine's noise is about a tenth.
    harness.target(f"  {name}", theirs / ours, at_least=goal, floor=floor or 0.9 * goal)


def main(wanted):
    harness.heading(__doc__.splitlines()[0])
    root = Path(__file__).resolve().parents[1]
    archive = subprocess.check_output(["git", "archive", RELEASE, "fesjax"], cwd=root)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        sys.path.insert(0, folder)  # which the second process starts with
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as release:
            assert os.path.commonpath([release.submit(source).result(), folder]) == folder
            for name in ROWS:
                if name.startswith(wanted or ""):
                    against_release(name, release)
    harness.finish()


if __name__ == "__main__":
    main(tuple(sys.argv[1:]))
