"""Timing and reporting for the benchmarks. Import this before anything that starts JAX."""

import os
import platform
import statistics
import sys
import time
from typing import Any, NamedTuple

import jax

import fesjax as fes

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
if hasattr(fes, "configure"):
    fes.configure(cache=False)
else:  # the first release
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", CORES)

_missed = []


class Timing(NamedTuple):
    result: Any
    seconds: float
    compilation: float


def timed(run, repeats=5):
    """The median of `repeats` warm calls. What the first call took on top is compilation."""
    return in_turn({"": run}, repeats, pause=0)[""]


def in_turn(runs, repeats=5, pause=0.1):
    """`timed` for each of some named runs. They take turns, so that all meet the same load.

    In the pause, the threads of the run before stop spinning.
    """
    times, results = {name: [] for name in runs}, {}
    for _ in range(repeats + 1):
        for name, run in runs.items():
            time.sleep(pause)
            start = time.perf_counter()
            results[name] = jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
    medians = {name: statistics.median(own[1:]) for name, own in times.items()}
    return {
        name: Timing(results[name], median, max(times[name][0] - median, 0.0))
        for name, median in medians.items()
    }


def timed_once(run):
    """For a slow peer that compiles nothing."""
    start = time.perf_counter()
    return Timing(run(), time.perf_counter() - start, 0.0)


def heading(title):
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"\n{title}\n  JAX {jax.__version__}, {devices}, {CORES} cores, {platform.machine()}")


def row(name, timing, count, unit, error):
    rate = count / timing.seconds
    speed = f"{rate:>12,.{0 if rate > 100 else 1}f} {unit}/s"
    first = timing.compilation + timing.seconds
    print(f"  {name:<42}{speed}   first answer {first:5.1f} s   error {error:.0e}")
    return rate


def target(name, value, *, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    goal = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  {name}: {value:.4g} ({goal}: {'met' if met else 'MISSED'})")
    if not met:
        _missed.append(name)


def finish():
    sys.exit(f"Missed: {', '.join(_missed)}" if _missed else 0)
