"""The plant's side of a period: from one state to the next, under a held input."""

import jax.numpy as jnp

from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._numerics.linalg import all_finite
from .._numerics.types import Disturbance, Input, Output, Scalar, State
from ..plants._base import AbstractPlant
from ..signals._base import Constant
from ._loop import ClosedLoop


def disturbance_at(loop: ClosedLoop, t: Scalar) -> Disturbance:
    return jnp.broadcast_to(loop.disturbance(t), (loop.plant.nw,))


class Motion:
    """Advances a loop's plant over stretches of one `length`."""

    def __init__(self, loop: ClosedLoop, length: Scalar) -> None:
        self.loop, self.plant = loop, loop.plant
        self.moving = self.plant.moving_part(loop.disturbance.is_constant)
        if self.moving:
            unmoved = self.moving.plant.nw < self.plant.nw
            disturbance = Constant(0.0) if unmoved else loop.disturbance
            self.flow = loop.integrator.flow(self.moving.plant, disturbance, length)

    def __call__(self, x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Output, Outcome]:
        """x and y at t1."""
        status: Outcome = Status.OK
        if self.moving:
            _, rows, inlet = self.moving
            own = u if inlet is None else inlet(x, u, disturbance_at(self.loop, t0))
            moved, status = self.flow(x[rows], own, t0, t1)
            x = moved if moved.shape == x.shape else x.at[rows].set(moved)
        w = disturbance_at(self.loop, t1)
        x, solvable = solution_at(self.plant, x, u, w, follow=True)
        return x, self.plant.readout(x, u, w), first_failure(status, solvable)


def solution_at(
    plant: AbstractPlant, x: State, u: Input, w: Disturbance, *, follow: bool
) -> tuple[State, Outcome]:
    """x with any algebraic entries solved for, and whether they have a solution."""
    if not plant.algebraic.any():
        return x, Status.OK
    solved = plant.solved(x, u, w, follow=follow)
    lost = all_finite((u, w)) & ~all_finite(solved[plant.algebraic])
    return solved, fail_if(lost, Status.NO_SOLUTION)
