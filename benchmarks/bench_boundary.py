"""The edge of stability of a ringing plant, against a grid of the same spacing."""

import sys
from pathlib import Path

import harness
import numpy as np
from threadpoolctl import threadpool_limits

import fesjax as fes

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from oracles import siso_radius

DAMPING, BOUNDS = 0.05, {"tau": (0.25, 40), "controller.gamma": (0.01, 1.5)}
loop = fes.scenarios.siso(damping=DAMPING)


def error_of(curves):
    with threadpool_limits(1):
        return max(abs(siso_radius(*point, DAMPING) - 1) for point in np.concatenate(curves))


def from_a_grid():
    import contourpy

    axes = {name: np.linspace(*ends, side) for name, ends in BOUNDS.items()}
    radii = fes.sweep(loop, axes, metrics="spectral_radius", progress=False).spectral_radius
    return contourpy.contour_generator(*axes.values(), radii.values.T).lines(1.0)


harness.heading(__doc__)
ours = harness.timed(lambda: fes.stability_boundary(loop, BOUNDS, progress=False), 3)
side = round(1 / ours.result.spacing) + 1
peer = harness.timed(from_a_grid, 3)
harness.row("stability_boundary", ours, 1, "boundaries", error_of(ours.result.curves))
harness.row(f"the contour of {side} x {side} radii", peer, 1, "boundaries", error_of(peer.result))
print(f"  {ours.result.evaluations:,} radii, for {sum(map(len, ours.result.curves)):,} points")
harness.target("the share of the grid's radii", ours.result.evaluations / side**2, at_most=0.1)
harness.finish()
