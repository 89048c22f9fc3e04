"""One step of Tsit5, and the judgement of its error."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._numerics.linalg import TINY
from ..._numerics.lobatto import weighted
from ..._numerics.loops import waits_are_free
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Flag, Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import Rate
from ._jumps import Jumps
from ._sizes import Sizes, longest_step
from ._tsit5 import stages, weights_within

Parts: TypeAlias = tuple[Array, ...]  # the entries of a tiny x, or else x whole
RateInParts: TypeAlias = Callable[[Scalar, Parts], Parts]


# A stretch that may need more explicit steps than this is looked at for stiffness.
PATIENCE = 1024


def looks_stiff(longest: Scalar) -> Flag:
    return longest < 2 / PATIENCE


class Step(NamedTuple):
    points: list[Parts]  # x after each fraction of it that was asked for, and at its end
    memory: PyTree  # for the next step
    squared_ratio: Scalar  # of its error to the tolerance
    status: Outcome = Status.OK


class Stepper(NamedTuple):
    """A time in which w is smooth. Steps are fractions of it, so that derivatives stretch them."""

    memory: PyTree
    longest: Callable[[PyTree], Scalar]  # given the memory
    step: Callable[..., Step]  # of its start, its end, x, the memory and any fractions
    first_longest: Scalar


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

    def limits(self, rate: Rate, x: State, t: Scalar, length: Scalar) -> tuple[Scalar, Parts]:
        """The longest explicit step, and the absolute tolerances."""
        longest = longest_step(rate, x, t, length)
        sizes = self.sizes(rate, x, t, length, longest * length, insists=waits_are_free())
        return longest, tuple(jnp.maximum(self.atol * size, _least()) for size in self.split(sizes))

    def explicit(
        self, rate: Rate, t: Scalar, h: Scalar, x: Parts, first: Parts, fractions: Sequence[float]
    ) -> tuple[list[Parts], Parts, Parts]:
        """x after those fractions of the step and at its end, its errors, and the rate there."""
        x1, errors, rates = stages(self.in_parts(rate), t, h, x, first)
        by_part = list(zip(x, zip(*rates, strict=True), strict=True))
        within = [
            tuple(part + h * weighted(weights_within(share), slopes) for part, slopes in by_part)
            for share in fractions
        ]
        return [*within, x1], errors, rates[-1]

    def squared_ratio(
        self, x: Parts, x1: Parts, errors: Parts, floors: Parts, size: Scalar, longest: Scalar
    ) -> Scalar:
        tiny, squares = self.relative & (size < by_precision(1e-8, 1e-4) * longest), jnp.zeros(())
        for error, before, after, floor in zip(errors, x, x1, floors, strict=True):
            before, after = jnp.abs(before), jnp.abs(after)
            scale = floor + self.rtol * jnp.maximum(before, after)
            # Where a state first leaves zero, no step is short enough for a relative error.
            wakes = tiny & ((before < after / 2) | (floor <= _least()))
            squares += jnp.sum((error / jnp.where(wakes, jnp.inf, scale)) ** 2)
        return lax.stop_gradient(squares / self.nx)

    def over(self, rate: Rate, x: State, t0: Scalar, length: Scalar) -> Stepper:
        (longest, floors), jumps = self.limits(rate, x, t0, length), Jumps(rate, t0, x)

        def step(
            start: Scalar, end: Scalar, x: Parts, first: Parts, fractions: Sequence[float] = ()
        ) -> Step:
            t, h = t0 + start * length, (end - start) * length
            points, errors, last = self.explicit(rate, t, h, x, first, fractions)
            x1, errors = self.across(jumps, t, h, x, points[-1], errors)
            ratio = self.squared_ratio(x, x1, errors, floors, end - start, longest)
            return Step([*points[:-1], x1], last, ratio)

        return Stepper(self.in_parts(rate)(t0, self.split(x)), lambda _: longest, step, longest)


def _least() -> float:
    return by_precision(1e-300, 1e-37)


def next_size(squared_ratio: Scalar) -> Scalar:
    """The factor on the step: near the ideal power -1/10, and far cheaper than `pow`."""
    shrink = lax.rsqrt(jnp.sqrt(jnp.sqrt(squared_ratio)))
    return jnp.where(jnp.isnan(squared_ratio), 0.2, jnp.clip(0.9 * shrink, 0.2, 5.0))


def unfinished(done: Scalar, size: Scalar, exhausted: Status = Status.MAX_STEPS) -> Outcome:
    return first_failure(
        fail_if((done < 1) & ~(size > epsilon()), Status.NONFINITE),
        fail_if(done < 1, exhausted),
    )
