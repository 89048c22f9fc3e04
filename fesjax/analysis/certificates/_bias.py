"""How far from the optimum a loop rests when its sensitivity is wrong."""

import math

import numpy as np

from ..._arguments.status import Status
from ..._numerics.scaling import balanced_inverse
from ...signals._base import at_time
from ...simulation._loop import ClosedLoop
from .._equilibrium import find
from .._equilibrium_problem import equilibrium_problem
from ._parts import Curvature, field_with, read_plant, read_step
from ._reading import Assumptions


def distance_from_optimum(loop: ClosedLoop, curvature: Curvature | None) -> float:
    """The two fields differ by so much at the optimum, and the loop's is μ-strongly monotone."""
    model, nu = read_plant(loop.plant, loop.delay, Assumptions()), loop.plant.nu
    step = read_step(loop.controller, nu, loop.plant.ny, Assumptions(), curvature)
    gain = (model.D - model.C @ balanced_inverse(np.asarray(model.A)) @ model.B) @ np.eye(nu)[
        model.sources
    ]
    M = step.F_u + step.F_y @ gain
    mu = np.linalg.eigvalsh(M + M.T)[0] / 2 - 1e-14 * np.abs(M).sum()
    mu -= step.spread * np.linalg.norm(step.S, 2) * np.linalg.norm(gain, 2)
    if not mu > 0:
        return math.inf
    best = find(equilibrium_problem(loop, as_controlled=False), 0.0).point
    controller = at_time(loop.controller, 0.0)
    used, true = (field_with(controller, best.u, best.y, S) for S in (step.S, gain))
    return float(np.linalg.norm(used - true) / mu) if best.status == Status.OK else math.inf
