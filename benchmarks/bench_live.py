"""One live step, NumPy in and out, against a bare call of the jitted step."""

import os
import time
from pathlib import Path

import harness
import jax
import numpy as np

import fesjax as fes

ROUNDS, CALLS, LONG = 20, 2000, 1_000_000
GAIN = np.tril(np.ones((4, 4)))
MEASURED = np.random.default_rng(0).uniform(0.5, 1.5, (CALLS, 4))


def cost(y, u):
    return 0.5 * ((y - 1) ** 2).sum() + 0.05 * u @ u


def bare(controller):
    """Only the jitted step, waited for. Its state stays on the device, and no input is fetched."""
    step, state = jax.jit(lambda *now: controller.step(*now)), controller.init(np.zeros(4))

    def call(y, t):
        nonlocal state
        state = step(state, y, t)
        return state.u.block_until_ready()

    return call


def compare(name, controller):
    builders = {
        "live": lambda: fes.live.Controller(controller, 0.0).step,
        "bare": lambda: bare(controller),
    }
    steps, first, times, inputs = {}, {}, {kind: [] for kind in builders}, {}
    for kind, build in builders.items():
        start = time.perf_counter()
        steps[kind] = build()
        steps[kind](MEASURED[0], 0.0)
        first[kind] = time.perf_counter() - start
    for _ in range(ROUNDS):
        for kind, step in steps.items():
            for y in MEASURED:
                start = time.perf_counter()
                inputs[kind] = step(y, 1.0)
                times[kind].append(time.perf_counter() - start)
    for kind, seconds in times.items():
        median, rare = 1e6 * np.percentile(seconds, [50, 99.9])
        print(
            f"  {name}, {kind}: median {median:.1f} µs, 99.9 % {rare:.0f} µs, "
            f"first answer {first[kind]:.1f} s"
        )
    harness.target(
        "difference of the inputs", np.abs(np.subtract(*inputs.values())).max(), at_most=1e-8
    )
    return np.median(times["live"]) / np.median(times["bare"])


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


harness.heading(__doc__)
gradient = fes.ProximalGradient(fes.NLP(cost, fes.Box(-1, 1)), GAIN, 0.05)
harness.target("against the bare step", compare("ProximalGradient", gradient), at_most=2)
newton = fes.JosephyNewton(fes.NLP(cost, fes.Box(-1, 1), fes.Box(upper=0.8)), GAIN, damping=5.0)
print(f"  against the bare step: {compare('JosephyNewton', newton):.3g}")

live, sizes = fes.live.Controller(gradient, 0.0, tau=1.0), []
for _ in range(LONG // CALLS + 1):
    for y in MEASURED:
        live.step(y)
    sizes.append(resident_mib())
harness.target("MiB more after a million steps", sizes[-1] - sizes[0], at_most=2)
harness.finish()
