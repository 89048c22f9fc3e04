"""A map of proofs, against the same condition in cvxpy with Clarabel."""

import sys
from pathlib import Path

import harness
import numpy as np

import fesjax as fes

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import proofs

SIDE, MEMORIES = 128, (0.0, 0.25, 0.5, 0.75, 0.9, 0.99)
taus, gammas = np.linspace(0.25, 8, SIDE), np.linspace(0.05, 1.5, SIDE)
loop, axes = fes.scenarios.siso(), {"tau": taus, "controller.gamma": gammas}
cells = np.random.default_rng(0).integers(SIDE, size=(200, 2))


def by_cvxpy():
    """It stops at the first multiplier that passes."""
    return [
        any(proofs.by_sdp(*proofs.siso_matrices(taus[i], gammas[j]), h) > 1e-8 for h in MEMORIES)
        for i, j in cells
    ]


harness.heading(__doc__)
ours = harness.timed(lambda: fes.sweep(loop, axes, metrics="certified", progress=False))
default = harness.timed(lambda: fes.sweep(loop, axes, steps=200, progress=False), 1)
proofs.by_sdp(*proofs.siso_matrices(1.0, 1.0), 0.0)  # the import is not timed
peer = harness.timed_once(by_cvxpy)
differing = np.mean(ours.result.certified.values[tuple(cells.T)] != peer.result)
rate = harness.row("fesjax", ours, SIDE**2, "cells", differing)
peers = harness.row("cvxpy with Clarabel", peer, len(cells), "cells", 0)
harness.row("the default map", default, SIDE**2, "cells", 0)
harness.target("against cvxpy", rate / peers, at_least=100)
first = (ours.compilation + ours.seconds) / (default.compilation + default.seconds)
harness.target("the first answer against the default map's", first, at_most=2)
harness.finish()
