"""Whether a run comes back to one given point of rest, or joins one given run."""

import enum
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arguments.status import Status, succeeded
from ..._numerics.loops import flatten_floats
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.types import Flag, StatusCode, Vector
from ...plants._angles import Angles
from ._base import AbstractMetric, Sample

_NEAR = 1e-3  # of the distance that the starts have from rest


class Fate(enum.IntEnum):
    LOST = 0
    RETURNS = 1
    STAYS_AWAY = 2  # which means lost, if the run is long enough for any to come back
    UNDECIDED = 3


class _Course(NamedTuple):
    """Of the error in (x, u), and then of the controller's state.

    The rows are the run's third quarter and its last.
    """

    error: Vector
    peak: Vector
    low: Float[Array, "2 n"]
    high: Float[Array, "2 n"]
    path: Vector  # in the last quarter


@final
class Returning(AbstractMetric):
    """The `Fate` of a run. Each entry of (x, u) is judged by its own sizes, so units do not matter.

    Attributes:
        target: The point of rest, or a row for each sample.
        window: How far from rest a typical start lies.
        jitter: How far apart a dither may keep two runs that are otherwise the same.
    """

    target: Array
    window: Vector
    jitter: Vector
    is_calm: bool = eqx.field(static=True)
    angles: Angles | None = None

    def _target(self, sample: Sample) -> Vector:
        return self.target if self.target.ndim == 1 else self.target[sample.k]

    def _error(self, sample: Sample) -> Vector:
        own = flatten_floats(sample.state)[0]
        error = jnp.concatenate([sample.flat_x, sample.u]) - self._target(sample)
        if angles := self.angles:
            turned = angles.without_turns(error[: len(sample.flat_x)], angles.declared)
            error = error.at[: len(sample.flat_x)].set(turned)
        return jnp.concatenate([error, jnp.where(jnp.isfinite(own), own, 0.0)])

    def init(self, sample: Sample) -> _Course:
        error = self._error(sample)
        endless = jnp.full((2, len(error)), jnp.inf)
        return _Course(error, jnp.abs(error), endless, -endless, jnp.zeros_like(error))

    def update(self, accumulator: _Course, sample: Sample) -> _Course:
        (before, peak, low, high, path), error = accumulator, self._error(sample)
        left, quarter = sample.steps - sample.k, sample.steps // 4
        within = jnp.stack([(quarter <= left) & (left < 2 * quarter), left < quarter])[:, None]
        return _Course(
            error,
            jnp.where(jnp.abs(error) > peak, jnp.abs(error), peak),
            jnp.where(within & (error < low), error, low),
            jnp.where(within & (error > high), error, high),
            path + jnp.where(within[1], jnp.abs(error - before), 0.0),
        )

    def result(self, accumulator: _Course, last: Sample, status: StatusCode) -> Array:
        n = len(self.window)
        _, peak, low, high, path = (own[..., :n] for own in accumulator)
        (earlier, away), (swung, swing) = jnp.maximum(-low, high), high - low
        at_rest = jnp.abs(self._target(last))
        # A wide excursion must not make a neighbouring point of rest look near.
        size = jnp.where(self.window > 0, self.window, peak)
        # An entry that nothing has moved holds only the rounding of the others.
        floor = by_precision(1e-7, 1e-4) * (at_rest + size) + self.jitter
        floor = jnp.where(
            peak <= by_precision(1e-14, 1e-6) * (at_rest + peak).max(), peak + floor, floor
        )
        is_back = (away <= floor) | (away <= _NEAR * size) & (away <= 0.5 * earlier)
        is_far = away > 10 * (floor + _NEAR * size)
        creeps = (swing > 0.5 * swung) & (path < 2 * swing) & (swing > 1e-7 * floor)
        is_still = (swing <= 1e-3 * floor) & ~creeps
        calms = is_still | (swing <= _NEAR * peak) & (swing <= 0.5 * swung)
        rests_aside = jnp.any((away > 10 * floor) & (away > 1000 * swing))
        weights = is_far / or_else(jnp.maximum(size, peak), 1.0)
        keeps_distance = (away * weights).max() >= 0.97 * (earlier * weights).max()
        circles = is_far & (path > 4 * swing) & ((swing >= 0.97 * swung) | (not self.is_calm))
        flees = is_far & (away > 10 * (at_rest + self.window)) & (away > 1.2 * earlier)
        rules = [
            (status == Status.NONFINITE, Fate.LOST),
            (~succeeded(status) | (last.steps < 8), Fate.UNDECIDED),
            (is_back.all(), Fate.RETURNS),
            (_is_winding(_Course(*(own[..., n:] for own in accumulator))), Fate.UNDECIDED),
            (is_still.all() & rests_aside, Fate.LOST),
            (calms.all() & rests_aside, Fate.STAYS_AWAY),
            (keeps_distance & jnp.any(circles | flees & (swing >= 0.9 * swung)), Fate.STAYS_AWAY),
        ]
        fate = jnp.int8(Fate.UNDECIDED)
        for applies, outcome in reversed(rules):
            fate = jnp.where(applies, jnp.int8(outcome), fate)
        return fate


def _is_winding(memory: _Course) -> Flag:
    """While a multiplier unwinds, x and u may stand still."""
    swung, swing = memory.high - memory.low
    moves = (swing > by_precision(1e-10, 1e-5) * memory.peak) & (swing > 0.5 * swung)
    return jnp.any(moves & (memory.path < 2 * swing))
