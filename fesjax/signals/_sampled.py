"""Signals made of many samples: measured ones, and random ones."""

import math
from datetime import UTC, datetime
from typing import Any, Literal, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arguments.checks import finite, nonnegative, positive, require, require_each
from .._arguments.convert import (
    as_array,
    as_choice,
    as_scalar,
    as_scalar_or_vector,
    as_seed,
    as_vector,
    common_shape,
)
from .._arguments.status import Outcome, Status, first_failure
from .._compile.signatures import with_fields
from .._numerics.precision import just_after
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Numbers, Scalar, Time, Vector
from ._base import AbstractSignal
from ._piece import Piece
from ._timebase import Timebase, require_in_time

_SHORT_TABLE = 512


def _whole_periods(t: Time, start: Time, period: Scalar) -> Scalar:
    """The k with start + k period <= t < start + (k + 1) period, as these sums round."""
    t, start, period = lax.stop_gradient((just_after(t), start, period))
    k = jnp.floor((t - start) / period)
    return k + (start + (k + 1) * period <= t) - (start + k * period > t)


@final
class Samples(AbstractSignal):
    """Values at increasing times, held or joined by straight lines.

    Args:
        times: Shape (n,). Before the first, the signal has the first value.
        values: Shape (n,) or (n, channels).
        interpolation: `"hold"` or `"linear"`.
        after: What follows the last time. `"hold"` keeps the last value. `"repeat"` starts again
            one last interval later, so 24 hourly values repeat every 24 hours. `"error"` refuses a
            longer simulation.

    >>> float(fes.signals.Samples([0, 2, 4], [0, 10, 0], interpolation="linear")(3.0))
    5.0
    """

    times: Vector
    values: Float[Array, " n *channels"]
    interpolation: str = eqx.field(static=True)
    after: str = eqx.field(static=True)
    _timebase: Timebase | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        times: Numbers,
        values: Numbers,
        *,
        interpolation: Literal["hold", "linear"] = "hold",
        after: Literal["hold", "repeat", "error"] = "hold",
    ) -> None:
        self.times, self._timebase = as_vector("times", times), None
        self.values = as_array("values", values)
        self.interpolation = as_choice("interpolation", interpolation, ("hold", "linear"))
        self.after = as_choice("after", after, ("hold", "repeat", "error"))
        if self.values.ndim not in (1, 2) or len(self.values) != len(self.times):
            raise ValueError(
                f"values must have one row for each of the {len(self.times)} times, "
                f"but has shape {self.values.shape}."
            )
        least = 2 if after == "repeat" else 1
        if len(self.times) < least:
            raise ValueError(f"times must have at least {least} entries, but has {len(times)}.")

    def check_values(self) -> Outcome:
        gaps = namespace(self.times).diff(self.times, prepend=-math.inf)
        return first_failure(
            finite(times=self.times, values=self.values),
            require_each("times", self.times, gaps > 0, "increase"),
        )

    def check_horizon(self, end: Any) -> Outcome:
        if self.after != "error":
            return Status.OK
        times = namespace(self.times).asarray(self.times)
        has_intervals = self._timebase and self._timebase.has_intervals
        last = 2 * times[-1] - times[-2] if has_intervals else times[-1]
        return require(
            end <= just_after(last),
            lambda: (
                f"The run lasts until t = {float(end):g}, but the signal's data end at t = "
                f"{last:g}. Shorten the run, or give the signal after='hold' or after='repeat'."
            ),
            Status.PAST_DATA,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def unit(self) -> str | None:
        """That of `times`, such as "h", if a file or `read_signal` has named one."""
        return self._timebase.unit if self._timebase else None

    @property
    def origin(self) -> datetime | None:
        """The date of t = 0, if a file has given a whole one. It has a zone if that is known."""
        own = self._timebase
        if not (own and own.origin and own.calendar.startswith(("UTC", "local"))):
            return None
        return own.origin.replace(tzinfo=UTC if own.calendar == "UTC" else None)

    @jax.jit  # traced once for its several uses in a period
    def _interval(self, t: Time) -> tuple[Count, Scalar, Scalar]:
        """The index of the sample in force at `t` (-1 before all), its time, and the next one's."""
        times, last = self.times, len(self.times) - 1
        shift, end = jnp.zeros_like(times[0]), jnp.full_like(times[0], jnp.inf)
        if self.after == "repeat":
            period = 2 * times[-1] - times[-2] - times[0]
            cycle = jnp.maximum(_whole_periods(t, times[0], period), 0)
            shift, end = cycle * period, times[0] + (cycle + 1) * period

        def time_of(index: Count) -> Scalar:
            return jnp.where(index > last, end, times[jnp.clip(index, 0, last)] + shift)

        # A bisection is a loop, which takes longer to compile and cannot be shared between uses.
        method = "compare_all" if len(times) <= _SHORT_TABLE else "scan"
        t = just_after(t)
        index = jnp.searchsorted(times, lax.stop_gradient(t - shift), "right", method=method) - 1
        for _ in range(1 + (self.after == "repeat")):  # shifted, two times may have become one
            index = index + (time_of(index + 1) <= t) - ((time_of(index) > t) & (index >= 0))
        return index, time_of(index), time_of(index + 1)

    def piece(self, t: Time) -> Piece:
        if self._timebase and is_traced(t):
            require_in_time(self._timebase)
        index, start, end = self._interval(t)
        value = self.values[jnp.maximum(index, 0)]
        if self.interpolation == "hold":
            return Piece(t, value)
        # Times that differ only by rounding mark a jump.
        between = (index >= 0) & jnp.isfinite(end) & (just_after(start) < end)
        rise = self.values[(index + 1) % len(self.times)] - value
        slope = jnp.where(between, rise / jnp.where(between, end - start, 1.0), 0.0)
        return Piece(t, value + slope * (t - start), slope)

    def next_jump(self, t: Time) -> Scalar:
        return self._interval(t)[2]

    @property
    def jump_count(self) -> float:
        return math.inf if self.after == "repeat" else len(self.times)


def with_timebase(signal: Samples, timebase: Timebase | None) -> Samples:
    return with_fields(signal, _timebase=timebase)


@final
class Noise(AbstractSignal):
    """Independent Gaussian values, each held for `period`.

    The signal is a function of `seed` and the time alone, so every sampling period in a sweep meets
    the same noise. A vector `std` or `mean` gives independent channels.

    >>> noise = fes.signals.Noise(0.1, period=2.0, seed=7)
    >>> bool(noise(0.5) == noise(1.9)), bool(noise(0.5) == noise(2.0))
    (True, False)
    """

    std: Array
    period: Scalar
    seed: Count
    mean: Array

    def __init__(
        self, std: Numbers, period: Numbers, *, seed: Numbers = 0, mean: Numbers = 0.0
    ) -> None:
        self.std = as_scalar_or_vector("std", std)
        self.period = as_scalar("period", period)
        self.seed = as_seed(seed)
        self.mean = as_scalar_or_vector("mean", mean)
        common_shape(std=self.std, mean=self.mean)

    def check_values(self) -> Outcome:
        return first_failure(
            nonnegative(std=self.std), positive(period=self.period), finite(mean=self.mean)
        )

    def piece(self, t: Time) -> Piece:
        index = _whole_periods(t, 0.0, self.period).astype(jnp.uint32)
        key = jax.random.fold_in(jax.random.key(self.seed), index)
        # Drawn in float32, so that both precisions see the same noise.
        draw = jax.random.normal(key, common_shape(std=self.std, mean=self.mean), jnp.float32)
        return Piece(t, self.mean + self.std * draw.astype(self.std.dtype))

    def next_jump(self, t: Time) -> Scalar:
        return (_whole_periods(t, 0.0, self.period) + 1) * self.period

    @property
    def jump_count(self) -> float:
        return math.inf
