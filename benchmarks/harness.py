"""Timing and reporting for the benchmarks. Import this before anything that starts JAX."""

import os
import platform
import statistics
import sys
import time
from typing import Any, NamedTuple

import jax

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)

_missed = []


class Timing(NamedTuple):
    result: Any
    seconds: float
    compilation: float


def timed(run, repeats=5):
    """The median of `repeats` warm calls. What the first call took on top is compilation."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    seconds = statistics.median(times[1:])
    return Timing(result, seconds, max(times[0] - seconds, 0.0))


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
    print(f"  {name:<38}{speed}   compilation {timing.compilation:5.1f} s   error {error:.0e}")
    return rate


def target(name, value, *, at_least=None, at_most=None):
    met = value >= at_least if at_most is None else value <= at_most
    goal = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  {name}: {value:.4g} ({goal}: {'met' if met else 'MISSED'})")
    if not met:
        _missed.append(name)


def finish():
    sys.exit(f"Missed: {', '.join(_missed)}" if _missed else 0)
