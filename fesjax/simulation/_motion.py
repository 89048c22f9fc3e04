"""The plant's side of a period: its motion under a held and perhaps delayed input."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._numerics.linalg import all_finite, clip
from .._numerics.types import Disturbance, Input, Output, Scalar, State
from ..plants._base import AbstractPlant
from ..signals._base import Constant
from ._delay import DelayLine, Past, channels_of
from ._loop import ClosedLoop
from ._multiples import ticks_in
from .integrators._ticks import Ticks


def disturbance_at(loop: ClosedLoop, t: Scalar) -> Disturbance:
    return jnp.broadcast_to(loop.disturbance(t), (loop.plant.nw,))


class Motion:
    """Advances a loop's plant over a period, or over a `window` of it: its offset and length."""

    def __init__(self, loop: ClosedLoop, window: tuple[Scalar, Scalar] | None = None) -> None:
        channels, length = channels_of(loop.plant, loop.delay), window[1] if window else loop.tau
        self.loop, self.plant = loop, channels.plant if channels else loop.plant
        self.line = DelayLine(channels, loop.tau) if channels else None
        self.end = window[0] + length if window else None
        self.moving = self.plant.moving_part(loop.disturbance.is_constant)
        if not self.moving:
            return
        plant, integrator = self.moving.plant, loop.integrator
        if (dt := plant.sample_time()) is not None:
            integrator = Ticks()
            if window:  # it holds the ticks that end within it
                start, end = (ticks_in(edge, dt) * dt for edge in (window[0], self.end))
                window, length = (start, end - start), end - start
        disturbance = self.disturbance = (
            Constant(0.0) if plant.nw < self.plant.nw else loop.disturbance
        )
        if self.line is None:
            self.flow = integrator.flow(plant, disturbance, length)
            return
        switches = self.line.switches
        switches = clip(switches - window[0], 0.0, length) if window else switches
        self.flow = integrator.switched_flow(plant, disturbance, length, switches)

    def __call__(
        self, x: State, u: Input, past: Past | None, t0: Scalar, t1: Scalar
    ) -> tuple[State, Output, Outcome]:
        """x and y at t1."""
        status = cast(Outcome, Status.OK)
        if self.moving:
            inputs = self.inlet(x, self.arriving(u, past), t0)
            moved, status = self.flow(x[self.moving.rows], inputs, t0, t1)
            x = self.with_moved(x, moved)
        x, y, solvable = self.ending(x, u, past, t1)
        return x, y, first_failure(status, solvable)

    def arriving(self, u: Input, past: Past | None) -> Array:
        """What reaches the plant. With a dead time, it has one row for each stretch."""
        return self.line.stretches(u, past) if self.line and past is not None else u

    def inlet(self, x: State, arriving: Array, t0: Scalar) -> Array:
        """What of that reaches its moving part."""
        if not (self.moving and (inlet := self.moving.inlet)):
            return arriving
        through = jax.vmap(inlet, (None, 0, None)) if self.line else inlet
        return through(x, arriving, disturbance_at(self.loop, t0))

    def with_moved(self, x: State, moved: State) -> State:
        if not self.moving:
            return x
        return moved if moved.shape == x.shape else x.at[self.moving.rows].set(moved)

    def ending(
        self, x: State, u: Input, past: Past | None, t1: Scalar
    ) -> tuple[State, Output, Outcome]:
        """x and y at t1, given the states that move."""
        if self.line and past is not None:
            u = self.line.just_before(self.end, u, past)
        w = disturbance_at(self.loop, t1)
        x, solvable = solution_at(self.plant, x, u, w, follow=True)
        return x, self.plant.readout(x, u, w), solvable


def solution_at(
    plant: AbstractPlant, x: State, u: Input, w: Disturbance, *, follow: bool
) -> tuple[State, Outcome]:
    """x with any algebraic entries solved for, and whether they have a solution."""
    if not plant.algebraic.any():
        return x, Status.OK
    solved = plant.solved(x, u, w, follow=follow)
    lost = all_finite((u, w)) & ~all_finite(solved[plant.algebraic])
    return solved, fail_if(lost, Status.NO_SOLUTION)
