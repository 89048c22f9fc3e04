"""What an edit of the model costs: the three-state sweep, built again after each."""

import gc
import resource
import statistics
from pathlib import Path

import harness
import jax.numpy as jnp
import numpy as np

import fesjax as fes


def sweep(stiffness, power=3):
    def rates(x, u, w):
        spring = x[0] + stiffness * x[0] ** power
        return jnp.array([x[1], u[0] - spring - 0.5 * x[1], u[1] + 0.3 * x[0] - x[2]])

    plant = fes.Plant(rates, lambda x, w: x[::2], nx=3, nu=2)
    limits = fes.Box(-3, 3), fes.Box(-1, 0.8)
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum() + 0.1 * u @ u, *limits)
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), damping=2.0)
    loop = fes.ClosedLoop(plant, controller, 5.0)
    return fes.sweep(loop, {"tau": np.linspace(0.5, 8, 8)}, 20, progress=False)


def in_use():
    """MiB, and memory mappings."""
    gc.collect()
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return pages * resource.getpagesize() / 2**20, Path("/proc/self/maps").read_text().count("\n")


def edited(edits):
    """The seconds of each sweep, and what is in use after each."""
    rows = [(harness.timed_once(lambda e=edit: sweep(*e)).seconds, *in_use()) for edit in edits]
    return map(np.array, zip(*rows, strict=True))


harness.heading(__doc__)
first = harness.timed_once(lambda: sweep(0.2)).seconds
seconds, memory, _ = edited([[k] for k in np.linspace(0.21, 0.4, 200)])
print(
    f"  The first sweep {first:.1f} s; after an edit of a number {statistics.median(seconds):.3f} s"
)
harness.target("its share of the first", statistics.median(seconds) / first, at_most=0.05)
print(f"  MiB after 1, 100 and 200 edits: {memory[[0, 99, -1]].round().tolist()}")
harness.target("MiB gained in the last 100", memory[100:].max() - memory[:100].max(), at_most=10)

_, memory, mappings = edited([[0.01, 2 * edit + 5] for edit in range(24)])
print(f"  After 12 and 24 edits of the structure: {memory[[11, -1]].round().tolist()} MiB")
print(f"  and {mappings[[11, -1]].tolist()} memory mappings")
harness.target("mappings gained in the last 8", mappings[-1] - mappings[-9], at_most=1000)
harness.finish()
