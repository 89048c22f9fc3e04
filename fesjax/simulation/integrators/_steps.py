"""One step of Tsit5, and the judgement of its error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._numerics.linalg import TINY
from ..._numerics.loops import waits_are_free
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import Rate
from ._jumps import Jumps
from ._sizes import Sizes, longest_step
from ._tsit5 import stages

Parts: TypeAlias = tuple[Array, ...]  # the entries of a tiny x, or else x whole
RateInParts: TypeAlias = Callable[[Scalar, Parts], Parts]


class Stepper(NamedTuple):
    """A time in which w is smooth. Steps are fractions of it, so that derivatives stretch them.

    `step(start, end, x, rate)` gives the next x, the stages' rates, and the squared ratio of its
    error to the tolerance.
    """

    longest: Scalar
    first_rate: Parts
    step: Callable[[Scalar, Scalar, Parts, Parts], tuple[Parts, Sequence[Parts], Scalar]]


class ControlledSteps:
    def __init__(
        self,
        plant: AbstractPlant,
        disturbance: AbstractSignal,
        rtol: float,
        atol: float,
        relative: bool,
    ) -> None:
        self.nx, self.rtol, self.atol, self.relative = plant.nx, rtol, atol, relative
        self.sizes = Sizes(plant, disturbance, relative)

    def split(self, x: State) -> Parts:
        return tuple(x[i] for i in range(self.nx)) if self.nx <= TINY else (x,)

    def join(self, parts: Parts) -> State:
        return jnp.stack(parts, axis=-1) if self.nx <= TINY else parts[0]

    def in_parts(self, rate: Rate) -> RateInParts:
        return lambda t, parts: self.split(rate(t, self.join(parts)))

    def across(
        self, jumps: Jumps, t: Scalar, h: Scalar, x: Parts, x1: Parts, errors: Parts
    ) -> tuple[Parts, Parts]:
        """A step's end and its errors, with what any jumps of the rate add to them."""
        if not jumps:
            return x1, errors
        end, missed = jumps.across(t, h, self.join(x), self.join(x1))
        return self.split(end), self.split(jnp.maximum(jnp.abs(self.join(errors)), missed))

    def over(self, rate: Rate, x: State, t0: Scalar, length: Scalar) -> Stepper:
        in_parts, longest = self.in_parts(rate), longest_step(rate, x, t0, length)
        sizes = self.sizes(rate, x, t0, length, longest * length, insists=waits_are_free())
        jumps, least = Jumps(rate, t0, x), by_precision(1e-300, 1e-37)
        floors = [jnp.maximum(self.atol * size, least) for size in self.split(sizes)]

        def step(
            start: Scalar, end: Scalar, x: Parts, first_rate: Parts
        ) -> tuple[Parts, Sequence[Parts], Scalar]:
            t, h = t0 + start * length, (end - start) * length
            x1, errors, rates = stages(in_parts, t, h, x, first_rate)
            x1, errors = self.across(jumps, t, h, x, x1, errors)
            tiny = self.relative & (end - start < by_precision(1e-8, 1e-4) * longest)
            squares = jnp.zeros(())
            for error, before, after, floor in zip(errors, x, x1, floors, strict=True):
                before, after = jnp.abs(before), jnp.abs(after)
                scale = floor + self.rtol * jnp.maximum(before, after)
                # Where a state first leaves zero, no step is short enough for a relative error.
                wakes = tiny & ((before < after / 2) | (floor <= least))
                squares += jnp.sum((error / jnp.where(wakes, jnp.inf, scale)) ** 2)
            return x1, rates, lax.stop_gradient(squares / self.nx)

        return Stepper(longest, in_parts(t0, self.split(x)), step)


def next_size(squared_ratio: Scalar) -> Scalar:
    """The factor on the step: near the ideal power -1/10, and far cheaper than `pow`."""
    shrink = lax.rsqrt(jnp.sqrt(jnp.sqrt(squared_ratio)))
    return jnp.where(jnp.isnan(squared_ratio), 0.2, jnp.clip(0.9 * shrink, 0.2, 5.0))


def unfinished(done: Scalar, size: Scalar) -> Outcome:
    return first_failure(
        fail_if((done < 1) & ~(size > epsilon()), Status.NONFINITE),
        fail_if(done < 1, Status.MAX_STEPS),
    )
