"""Integrals and peaks of values that are held: from tick to tick, or for a whole stretch."""

import jax.numpy as jnp

from ..._arguments.status import Outcome, Status
from ..._numerics.loops import select, while_loop
from ..._numerics.types import Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ...simulation._multiples import MOST_TICKS, ticks_in
from ._stretch import Quadrature, Stretch, Totals


class Held(Quadrature):
    """For a static plant under stepwise signals, and functions that do not read the time."""

    def add(
        self, prepared: None, totals: Totals, memory: None, stretch: Stretch
    ) -> tuple[Totals, None, State, Outcome]:
        t, x = stretch.start, stretch.x
        terms = stretch.terms(stretch.instant(t, x, stretch.w(t)))
        return totals.after_holding(terms, t, stretch.length, stretch), None, x, Status.OK


class ByTicks(Quadrature):
    """For a discrete plant."""

    def __init__(self, plant: AbstractPlant, disturbance: AbstractSignal, dt: Scalar) -> None:
        self.plant, self.disturbance, self.dt = plant, disturbance, dt

    def add(
        self, prepared: None, totals: Totals, memory: None, stretch: Stretch
    ) -> tuple[Totals, None, State, Outcome]:
        dt, end = self.dt, stretch.start + stretch.length
        first, last = ticks_in(stretch.start, dt), ticks_in(end, dt)

        def held(carry: tuple[Scalar, State, Totals]) -> tuple[Scalar, State, Totals]:
            tick, x, totals = carry
            t = jnp.clip(tick * dt, stretch.start, end)
            terms = stretch.terms(stretch.instant(t, x, stretch.w(t)))
            length = jnp.where(tick < last, (tick + 1) * dt, end) - t
            totals = totals.after_holding(terms, t, length, stretch)
            w = jnp.broadcast_to(self.disturbance(tick * dt), (self.plant.nw,))
            return (
                tick + 1,
                select(tick < last, self.plant.successor(x, stretch.inlet, w), x),
                totals,
            )

        start = first, stretch.x, totals
        _, x, totals = while_loop(
            lambda c: c[0] <= last, held, start, MOST_TICKS + 1, many_trips=True
        )
        return totals, None, x, Status.OK
