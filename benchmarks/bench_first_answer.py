"""The time to the first answer, in fresh processes.

    bench_first_answer.py [three_state feeder reactor game scripts commands reuse]

Each process starts with an empty cache, unless it says otherwise. The feeder needs third-party
data; see `studies.FEEDER`.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import harness
import jax
import numpy as np
import studies
from processes import python

import fesjax as fes


def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def first_calls(study, *names):
    """In a process of its own: the seconds of each call, and the peak memory."""
    calls = studies.STUDIES[study]()
    timed = {name: seconds(calls[name]) for name in names or calls}
    return {
        "seconds": {name: own[0] for name, own in timed.items()},
        "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }


def with_cache(folder):
    fes.configure(cache=folder)
    return first_calls("three_state")


def other_sizes():
    """The share of the first call's time that a call with other sizes takes."""
    loop = studies.three_state_loop()

    def grid(taus):
        axes = {"tau": np.linspace(0.5, 8, taus), "controller.damping": np.linspace(0.1, 5, 32)}
        return seconds(lambda: fes.sweep(loop, axes, 40, progress=False).status.values)[0]

    runs = [seconds(lambda steps=steps: fes.simulate(loop, steps).y)[0] for steps in (40, 41)]
    grids = [grid(32), grid(33)]
    return {"41 steps after 40": runs[1] / runs[0], "33 x 32 after 32 x 32": grids[1] / grids[0]}


def fresh(fn, *arguments):
    took, output = python(Path(__file__).resolve(), "--call", fn.__name__, *arguments)
    return took, json.loads(output)


def measure_study(study):
    found = fresh(first_calls, study)[1]
    each = "  ".join(f"{name} {took:5.1f} s" for name, took in found["seconds"].items())
    print(f"  {study:<13}{each}   {found['GB']:.2f} GB")
    if study == "three_state":
        harness.target("  peak GB", found["GB"], at_most=1, floor=1.3)


def measure_scripts():
    """Whole processes, imports included, in turn."""
    script = Path(__file__).resolve().with_name("by_hand.py")
    for work, peer in ("map", "SciPy and DAQP"), ("tune", "L-BFGS-B on a scan"):
        runs = [
            [python(script, f"{work}_{by}") for by in ("with_fesjax", "by_hand")] for _ in "123"
        ]
        ours, theirs = np.median([[took for took, _ in pair] for pair in runs], axis=0)
        gap = np.abs(np.divide(*(json.loads(output) for _, output in runs[0])) - 1).max()
        print(f"  A cold {work}: {ours:.1f} s; {peer} {theirs:.1f} s; they differ by {gap:.0e}")
        harness.target("  over the script by hand", ours / theirs, at_most=3)


def measure_commands():
    bare = np.median([python("-c", "import jax, xarray, matplotlib.pyplot")[0] for _ in range(3)])
    print(f"  importing JAX, xarray and matplotlib: {bare:.1f} s")
    for command, goal, floor in ("sweep siso", 3, 5), ("run building", 5, 7):
        took = np.median([python("-m", "fesjax", *command.split(), "--quiet")[0] for _ in range(3)])
        print(f"  fesjax {command}: {took:.1f} s")
        harness.target("  over those imports", took / bare, at_most=goal, floor=floor)


def measure_reuse():
    for name, share in fresh(other_sizes)[1].items():
        harness.target(f"{name}, share of the time", share, at_most=0.1, floor=0.15)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (fresh(with_cache, cache)[0] for _ in range(2))
    print(f"  three_state with configure(), whole processes: {first:.1f} s, then {second:.1f} s")
    harness.target("  the second's share", second / first, at_most=1 / 3, floor=0.85)


def main(parts):
    harness.heading(__doc__.splitlines()[0])
    for part in parts or [*studies.STUDIES, "scripts", "commands", "reuse"]:
        if part == "feeder" and not studies.FEEDER.exists():
            print(f"  feeder: skipped, since {studies.FEEDER.name} is not at hand")
        elif part in studies.STUDIES:
            measure_study(part)
        else:
            globals()[f"measure_{part}"]()
    harness.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main(sys.argv[1:])
