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
fes.configure(cache=False)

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


def target(name, value, *, at_least=None, at_most=None, floor=None):
    """A goal that is not yet reached has a `floor` that is. Only that makes the script fail."""

    def meets(limit):
        return value >= limit if at_most is None else value <= limit

    goal = at_least if at_most is None else at_most
    line = f"goal {'at least' if at_most is None else 'at most'} {goal:g}: "
    line += "met" if meets(goal) else "not met"
    if floor is not None:
        line += f"; floor {floor:g}"
    if not meets(goal if floor is None else floor):
        _missed.append(name)
        line += ": FAILED"
    print(f"  {name}: {value:.4g} ({line})")


def finish():
    sys.exit(f"Failed: {', '.join(_missed)}" if _missed else 0)
