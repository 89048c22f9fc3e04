"""Proofs of nonlinear loops: their first answers against those of a map and of a run.

Each call has a fresh process with an empty cache.
"""

import statistics
import sys
import time
from pathlib import Path

import harness
import numpy as np
from processes import python

import fesjax as fes

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import regions

AXES = {"tau": np.linspace(1, 30, 30), "controller.gamma": np.linspace(0.002, 0.09, 30)}


def map_of(metric, **options):
    loop = regions.tanks(model=True)
    return lambda: fes.sweep(loop, AXES, progress=False, **options)[metric].values


def of_chain(call):
    loop = regions.chain()
    return lambda: np.asarray(call(loop))


# Each gives a number that shows that it has worked.
CALLS = {
    "default map": (lambda: map_of("spectral_radius", steps=200), lambda radii: (radii < 1).sum()),
    "proven map": (lambda: map_of("proven_size", metrics="proven_size"), np.count_nonzero),
    "simulate": (lambda: of_chain(lambda loop: fes.simulate(loop, 200).y), lambda y: y[-1, 0]),
    "certify": (lambda: of_chain(lambda loop: fes.certify(loop).size), float),
}

if sys.argv[1:]:
    prepare, summary = CALLS[sys.argv[1]]
    call, start = prepare(), time.perf_counter()
    result = summary(call())
    print(time.perf_counter() - start, result)
    sys.exit()

harness.heading(__doc__.splitlines()[0])
rounds = [
    {name: python(Path(__file__).resolve(), name)[1].split() for name in CALLS} for _ in range(3)
]
seconds = {name: statistics.median(float(own[name][0]) for own in rounds) for name in CALLS}
results = {name: float(own[1]) for name, own in rounds[0].items()}
for name in CALLS:
    print(f"  {name:<14}first answer {seconds[name]:5.1f} s   result {results[name]:g}")
harness.target(
    "the tanks' proven map against their default map",
    seconds["proven map"] / seconds["default map"],
    at_most=10,
)
harness.target(
    "the share of stable cells that are proven",
    results["proven map"] / results["default map"],
    at_least=0.99,
)
harness.target(
    "the chain's proof against its first run", seconds["certify"] / seconds["simulate"], at_most=4
)
harness.target("the chain's proven size", results["certify"], at_least=0.1)
harness.finish()
