"""The time to the first answer, in fresh processes, beside the first release.

    bench_first_answer.py [three_state feeder reactor game commands reuse]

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
from processes import RELEASE, ROOT, first_release, python

import fesjax as fes

SPEED_UPS = {"three_state": 5, "feeder": 5, "reactor": 3, "game": 3}


def seconds(call):
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def first_calls(study, *names):
    """In a process of its own: the seconds and the result of each call, and the peak memory."""
    calls = studies.STUDIES[study]()
    timed = {name: seconds(calls[name]) for name in names or calls}
    return {
        "seconds": {name: own[0] for name, own in timed.items()},
        "results": {name: np.ravel(own[1]).tolist() for name, own in timed.items()},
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


def by_hand():
    """The three-state grid as a user writes it in SciPy and DAQP, with no radius or metrics."""
    import daqp
    from scipy.integrate import odeint

    def rates(x, t, u):
        return x[1], u[0] - x[0] - 0.2 * x[0] ** 3 - 0.5 * x[1], u[1] + 0.3 * x[0] - x[2]

    def slope_at(force):
        position, correction = force, 1.0
        while abs(correction) > 1e-12:
            stiffness = 1 + 0.6 * position**2
            correction = (position + 0.2 * position**3 - force) / stiffness
            position -= correction
        return 1 / stiffness

    hard, soft = np.zeros(4, np.intc), np.array([0, 0, 8, 8], np.intc)

    def run(tau, damping):
        x, u = np.zeros(3), np.zeros(2)
        for _ in range(100):
            x = odeint(rates, x, (0, tau), (u,), rtol=1e-8, atol=1e-10)[1]
            y, slope = x[::2], slope_at(u[0])
            S = np.array([[slope, 0], [0.3 * slope, 1]])
            program = (
                2 * S.T @ S + (0.2 + damping) * np.eye(2),
                2 * (y - 1) @ S + 0.2 * u,
                S,
                np.concatenate([3 - u, 0.8 - y]),
                np.concatenate([-3 - u, -1 - y]),
            )
            step, _, flag, _ = daqp.solve(*program, hard)
            u = np.clip(u + (step if flag > 0 else daqp.solve(*program, soft)[0]), -3, 3)
        return y

    taus, dampings = np.linspace(0.5, 8, 16), np.linspace(0.1, 5, 16)
    return seconds(lambda: [run(tau, damping) for tau in taus for damping in dampings])[0]


def fresh(source, fn, *arguments):
    took, output = python(source, Path(__file__).resolve(), "--call", fn.__name__, *arguments)
    return took, json.loads(output)


def compare_study(study, released):
    old, new = (fresh(source, first_calls, study)[1] for source in (released, ROOT))
    print(f"  {study}")
    for label, own in ((RELEASE, old), ("now", new)):
        each = "  ".join(f"{name} {took:5.1f} s" for name, took in own["seconds"].items())
        print(f"    {label:<8}{each}   {own['GB']:.2f} GB")
    pairs = zip(old["results"].values(), new["results"].values(), strict=True)
    # A few members of an unstable grid amplify rounding, so the typical difference is what counts.
    gap = max(np.nanmedian(np.abs(np.subtract(a, b))) / np.nanmax(np.abs(a)) for a, b in pairs)
    harness.target("  median relative difference of the results", gap, at_most=1e-6)
    ratio = sum(old["seconds"].values()) / sum(new["seconds"].values())
    harness.target("  the five calls, times faster", ratio, at_least=SPEED_UPS[study])
    if study == "three_state":
        harness.target("  peak GB", new["GB"], at_most=1)
        sweep, peer = fresh(ROOT, first_calls, study, "sweep")[1]["seconds"]["sweep"], by_hand()
        print(f"    a sweep as the first call {sweep:.1f} s; SciPy and DAQP by hand {peer:.1f} s")
        harness.target("  that sweep over the script by hand", sweep / peer, at_most=2.5)


def compare_commands(released):
    for command in ("sweep siso", "run building"):
        words = "-m", "fesjax", *command.split(), "--quiet"
        runs = [[python(source, *words)[0] for source in (released, ROOT)] for _ in range(3)]
        old, new = np.median(runs, axis=0)
        print(f"  fesjax {command}: {old:.1f} s at {RELEASE}, {new:.1f} s now")
        harness.target("  times faster", old / new, at_least=2)


def measure_reuse():
    for name, share in fresh(ROOT, other_sizes)[1].items():
        harness.target(f"{name}, share of the time", share, at_most=0.1)
    with tempfile.TemporaryDirectory() as cache:
        first, second = (fresh(ROOT, with_cache, cache)[0] for _ in range(2))
    print(f"  three_state with configure(), whole processes: {first:.1f} s, then {second:.1f} s")
    harness.target("  the second's share", second / first, at_most=1 / 3)


def main(parts):
    harness.heading(__doc__.splitlines()[0])
    with first_release() as released:
        for part in parts or [*SPEED_UPS, "commands", "reuse"]:
            if part == "feeder" and not studies.FEEDER.exists():
                print(f"  feeder: skipped, since {studies.FEEDER.name} is not at hand")
            elif part in SPEED_UPS:
                compare_study(part, released)
            else:
                {"commands": lambda: compare_commands(released), "reuse": measure_reuse}[part]()
    harness.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--call"]:
        print(json.dumps(globals()[sys.argv[2]](*sys.argv[3:])))
    else:
        main(sys.argv[1:])
