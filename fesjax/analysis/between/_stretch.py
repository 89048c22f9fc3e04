"""A time in which the plant's input stands still and all signals are smooth."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._arguments.status import Outcome
from ..._numerics.loops import select
from ..._numerics.sums import Sum, plus, value_of, zero_sum
from ..._numerics.types import Count, Disturbance, Flag, Input, Output, Scalar, State, Vector
from .._finder import Equilibrium
from ..metrics._continuous import Terms
from ._excursions import Excursions


class Instant(NamedTuple):
    t: Scalar
    x: State
    y: Output
    w: Disturbance
    reference: Equilibrium | None


class Stretch(NamedTuple):
    k: Count  # the period that it lies in
    start: Scalar
    length: Scalar
    lasts: Flag | bool  # False if it is empty, and counts only by the derivative of its length
    x: State  # the states that move, at the start
    inlet: Input  # what drives those
    w: Callable[[Scalar], Disturbance]
    signals: Callable[[Scalar], Vector]  # all that vary within it
    instant: Callable[[Scalar, State, Disturbance], Instant]
    output: Callable[[State, Disturbance], Output]
    placed: Callable[[State], State]  # the moving states among zeros for the others
    terms: Callable[[Instant], Terms]
    bands: np.ndarray  # of the settling terms, as shares of their peaks


class Totals(NamedTuple):
    integral: Sum
    peak: Vector
    last: Vector
    excursions: Excursions

    @classmethod
    def none(cls, like: Terms, is_long: bool) -> "Totals":
        unsettled = Excursions.none(len(like.settling))
        lowest = jnp.full_like(like.peaked, -jnp.inf)
        return cls(zero_sum(like.summed, is_long), lowest, jnp.zeros_like(like.last), unsettled)

    def after(self, integral: Vector, last: Vector, lasts: Flag | bool) -> "Totals":
        last = last if lasts is True else select(lasts, last, self.last)
        return self._replace(integral=plus(self.integral, integral), last=last)

    def after_holding(
        self, terms: Terms, start: Scalar, length: Scalar, stretch: Stretch
    ) -> "Totals":
        """After a time in which the terms stand still."""
        errors = self.excursions._replace(peak=jnp.maximum(self.excursions.peak, terms.settling))
        is_outside = terms.settling > stretch.bands * errors.peak
        peaks = (
            jnp.maximum(self.peak, terms.peaked),
            errors.after(is_outside, terms.settling, start, length),
        )
        peak, errors = select(stretch.lasts, peaks, (self.peak, self.excursions))
        totals = self._replace(peak=peak, excursions=errors)
        return totals.after(length * terms.summed, terms.last, stretch.lasts)

    def as_terms(self, bands: np.ndarray) -> Terms:
        settled = self.excursions.ends(bands) if len(bands) else self.excursions.start
        return Terms(value_of(self.integral), self.peak, self.last, settled)


class Quadrature(abc.ABC):
    """A way to add a stretch to the totals. It may keep a `memory` from one to the next."""

    replaces_flow = False  # whether the x that it reaches is the integrator's

    def first_memory(self, like: Terms, stretch: Stretch) -> PyTree:
        return None

    def prepare(self, length: Scalar) -> PyTree:
        """The work that is the same for all stretches of this length."""
        return None

    @abc.abstractmethod
    def add(
        self, prepared: PyTree, totals: Totals, memory: PyTree, stretch: Stretch
    ) -> tuple[Totals, PyTree, State, Outcome]:
        """With the moving states at the end."""
