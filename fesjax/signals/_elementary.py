"""Steps, ramps and sines."""

import math
from typing import final

import jax.numpy as jnp
from jaxtyping import Array

from .._arguments.checks import finite, positive
from .._arguments.convert import as_scalar, as_scalar_or_vector, common_shape
from .._arguments.status import Outcome, first_failure
from .._numerics.precision import just_after
from .._numerics.types import Numbers, Scalar, Time
from ._base import AbstractSignal
from ._piece import Piece, Wave


@final
class Step(AbstractSignal):
    """`before` while t < `time`, and `after` from then on. Both are numbers or vectors.

    >>> step = fes.signals.Step(120.0, 1.0, 3.0)
    >>> float(step(119.0)), float(step(120.0))
    (1.0, 3.0)
    """

    time: Scalar
    before: Array
    after: Array

    def __init__(self, time: Numbers, before: Numbers = 0.0, after: Numbers = 1.0) -> None:
        self.time = as_scalar("time", time)
        self.before = as_scalar_or_vector("before", before)
        self.after = as_scalar_or_vector("after", after)
        common_shape(before=self.before, after=self.after)

    def check_values(self) -> Outcome:
        return finite(time=self.time, before=self.before, after=self.after)

    def piece(self, t: Time) -> Piece:
        return Piece(t, jnp.where(just_after(t) < self.time, self.before, self.after))

    def next_jump(self, t: Time) -> Scalar:
        return jnp.where(just_after(t) < self.time, self.time, jnp.inf)

    @property
    def step_times(self) -> tuple[Scalar, ...]:
        return (self.time,)

    @property
    def jump_count(self) -> float:
        return 1


@final
class Ramp(AbstractSignal):
    """offset + slope · max(0, t - start), where `slope` and `offset` are numbers or vectors.

    >>> float(fes.signals.Ramp(0.5, start=2.0)(6.0))
    2.0
    """

    slope: Array
    start: Scalar
    offset: Array

    def __init__(self, slope: Numbers, *, start: Numbers = 0.0, offset: Numbers = 0.0) -> None:
        self.slope = as_scalar_or_vector("slope", slope)
        self.start = as_scalar("start", start)
        self.offset = as_scalar_or_vector("offset", offset)
        common_shape(slope=self.slope, offset=self.offset)

    def check_values(self) -> Outcome:
        return finite(slope=self.slope, start=self.start, offset=self.offset)

    def piece(self, t: Time) -> Piece:
        slope = jnp.where(just_after(t) < self.start, 0.0, self.slope)
        return Piece(t, self.offset + slope * (t - self.start), slope)

    def next_jump(self, t: Time) -> Scalar:
        return jnp.where(just_after(t) < self.start, self.start, jnp.inf)

    @property
    def jump_count(self) -> float:
        return 1


@final
class Sine(AbstractSignal):
    """offset + amplitude · sin(2π t / period + phase), each a number or a vector.

    >>> round(float(fes.signals.Sine(5.0, period=24.0, offset=15.0)(6.0)), 9)
    20.0
    """

    amplitude: Array
    period: Array
    phase: Array
    offset: Array

    def __init__(
        self,
        amplitude: Numbers = 1.0,
        period: Numbers = math.tau,
        phase: Numbers = 0.0,
        offset: Numbers = 0.0,
    ) -> None:
        self.amplitude = as_scalar_or_vector("amplitude", amplitude)
        self.period = as_scalar_or_vector("period", period)
        self.phase = as_scalar_or_vector("phase", phase)
        self.offset = as_scalar_or_vector("offset", offset)
        common_shape(
            amplitude=self.amplitude, period=self.period, phase=self.phase, offset=self.offset
        )

    def check_values(self) -> Outcome:
        return first_failure(
            positive(period=self.period),
            finite(amplitude=self.amplitude, phase=self.phase, offset=self.offset),
        )

    def piece(self, t: Time) -> Piece:
        frequency = math.tau / self.period
        angle = frequency * t + self.phase
        cosine, sine = self.amplitude * jnp.sin(angle), self.amplitude * jnp.cos(angle)
        if frequency.size == 1:
            return Piece(t, self.offset, None, (Wave(frequency.reshape(()), cosine, sine),))
        channels = zip(frequency, jnp.eye(frequency.size), strict=True)
        waves = tuple(Wave(rate, only * cosine, only * sine) for rate, only in channels)
        return Piece(t, self.offset, None, waves)
