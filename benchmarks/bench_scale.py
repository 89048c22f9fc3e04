"""Ten million SISO loops, in memory and in a store; float32; the command line's start-up."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import jax
import numpy as np
from processes import python

import fesjax as fes

NONLINEAR = f"""
import re, sys
sys.path.insert(0, {str(Path(__file__).resolve().parent)!r})
import numpy as np, fesjax as fes
fes.configure(cache=False)
import studies
taus, gammas = np.linspace(0.25, 2, {{taus}}), np.linspace(0, 1, 1000)
axes = dict([("tau", taus), ("controller.gamma", gammas)])
grid = fes.sweep(studies.oscillator().loop, axes, 20, "tracking_error", progress=False)
assert grid.engine == "kernel"
# getrusage would count the peak of the parent too.
peak = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(int(peak) / 2**10 - grid.nbytes / 2**20)
"""


def sweep(taus, gammas=1000, metrics="tracking_error", **options):
    axes = {"tau": np.linspace(0.25, 8, taus), "controller.gamma": np.linspace(0.05, 1.5, gammas)}
    return fes.sweep(fes.scenarios.siso(), axes, 200, metrics, progress=False, **options)


def stored(taus):
    with tempfile.TemporaryDirectory() as folder:
        sweep(taus, store=Path(folder) / "grid.zarr")


def command(*arguments):
    """Seconds, peak GiB, and what it wrote to stderr."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "fesjax", *map(str, arguments)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | {"JAX_EXPLAIN_CACHE_MISSES": "1"} if "--cache" in arguments else None,
    )
    log = process.stderr.read().decode()
    _, code, usage = os.wait4(process.pid, 0)
    assert code == 0, log
    return time.perf_counter() - start, usage.ru_maxrss / 2**20, log


harness.heading(__doc__)
with tempfile.TemporaryDirectory() as folder:
    harness.target("fesjax --help, seconds", command("--help")[0], at_most=0.5)
    seconds, memory, _ = command("sweep", "siso", "--no-cache", "--out", folder)
    harness.target("fesjax sweep siso, seconds", seconds, at_most=15)
    harness.target("fesjax sweep siso, GiB", memory, at_most=1)
    seconds = command("run", "building", "--no-cache", "--out", folder)[0]
    harness.target("fesjax run building, seconds", seconds, at_most=30)
    cached = "--cache", Path(folder) / "cache", "--out", folder
    first = command("sweep", "siso", "tau=1:8:64", "gamma=0.1:1:64", *cached)
    second = command("sweep", "siso", "tau=2:5:64", "gamma=0.3:1.2:64", *cached)
    misses = [run[2].count("PERSISTENT COMPILATION CACHE MISS") for run in (first, second)]
    harness.target("programs compiled by a first sweep", misses[0], at_least=1)
    harness.target("programs compiled by a second", misses[1], at_most=0)

for name, run in (("in memory", sweep), ("to a store", stored)):
    million = 1e6 / harness.timed(lambda run=run: run(1000), repeats=3).seconds
    ten_million = 1e7 / harness.timed(lambda run=run: run(10000), repeats=1).seconds
    print(f"  {name}: {million:,.0f} loops/s for 10⁶, {ten_million:,.0f} for 10⁷")
    harness.target(f"{name}, 10⁷ against 10⁶", ten_million / million, at_least=0.8)
peaks = [float(python("-c", NONLINEAR.format(taus=taus))[1]) for taus in (1000, 10000)]
print(f"  nonlinear, MiB beside the results: {peaks[0]:.0f} for 10⁶, {peaks[1]:.0f} for 10⁷")
harness.target("that memory, 10⁷ against 10⁶", peaks[1] / peaks[0], at_most=1.1)
harness.target("peak GiB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, at_most=1.5)

both = ["spectral_radius", "tracking_error"]
double = sweep(256, 256, both)
with jax.enable_x64(False):
    single = sweep(256, 256, both)
stable = double.spectral_radius.values < 0.99
radius = np.abs(single.spectral_radius.values - double.spectral_radius.values).max()
error = np.abs(single.tracking_error.values / double.tracking_error.values - 1)[stable].max()
print(f"  float32: radius within {radius:.0e}; tracking error within {error:.0e} where ρ < 0.99")
harness.finish()
