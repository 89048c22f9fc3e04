"""A few times at which some signals take all their levels, or else levels that span them."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._numerics.scaling import or_else
from .._numerics.types import Count, Matrix, Scalar, Vector
from ._base import AbstractSignal, Constant, Function, Scaled, Stack, Sum, signals_in
from ._elementary import Sine, Step
from ._sampled import Noise, Samples

_FEW = 16  # levels, besides the extremes
_MOST_CHANNELS = 32  # whose extremes are taken. Those of further ones compete for the spread
_GRID = 256  # times in a stretch over which a signal varies
_EVENTS, _PERIODS_AHEAD = 32, 1000


def varying_in(tree: PyTree) -> list[AbstractSignal]:
    """The outermost signals that are not constant."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, AbstractSignal))
    return [node for node in nodes if isinstance(node, AbstractSignal) and not node.is_constant]


def is_endless(signals: Sequence[AbstractSignal]) -> bool:
    """Whether one may take new levels for ever, as a ramp does."""
    bounded = Constant | Sum | Stack | Scaled | Step | Samples | Sine | Noise
    return not all(isinstance(part, bounded) or part.is_constant for part in signals_in(signals))


def last_step(signals: Sequence[AbstractSignal]) -> Scalar:
    steps = [time for signal in signals_in(signals) for time in signal.step_times]
    return jnp.stack([jnp.zeros(()), *steps]).max()


def far_end(signals: Sequence[AbstractSignal], tau: Scalar) -> Scalar:
    """Up to which endless signals are followed, if no run says how long it lasts."""
    return last_step(signals) + _PERIODS_AHEAD * tau


def level_times(signals: Sequence[AbstractSignal], end: Scalar | None) -> Vector:
    """From 0 upwards, and up to `end`, which endless signals need. Their number is static.

    If the signals take few levels together, each is among them. Otherwise they hold the extremes
    of each channel, and then, one by one, the level that is furthest from all those taken.
    """
    parts = [part for part in signals_in(signals) if not part.is_constant]
    starts = jnp.stack([jnp.zeros(()), *(time for part in parts for time in part.step_times)])
    times = jnp.concatenate(
        [starts[:1], *(_candidates(part, starts, cast(Scalar, end)) for part in parts)]
    )
    times = jnp.clip(lax.stop_gradient(times), 0.0, end if end is None else lax.stop_gradient(end))
    if len(times) > _FEW:
        values = jax.vmap(lambda t: jnp.concatenate([jnp.ravel(own(t)) for own in signals]))(times)
        times = times[_spanning(lax.stop_gradient(values))]
    return jnp.sort(times)


def _spanning(values: Matrix) -> Count:
    """Rows, starting with the first."""
    finite = jnp.where(jnp.isfinite(values), values, 0.0)
    scaled = finite / or_else(finite.max(axis=0) - finite.min(axis=0), 1.0)
    own = scaled[:, :_MOST_CHANNELS]
    extremes = jnp.concatenate([jnp.zeros(1, int), own.argmin(axis=0), own.argmax(axis=0)])
    count = min(len(extremes) + _FEW - 1, len(values))

    def add(gaps: Vector, slot: tuple[Count, Count]) -> tuple[Vector, Count]:
        row = jnp.where(slot[0] < len(extremes), slot[1], gaps.argmax())
        return jnp.minimum(gaps, ((scaled - scaled[row]) ** 2).sum(axis=1)), row

    if count == len(values):
        return jnp.arange(count)
    slots = jnp.arange(count), jnp.pad(extremes, (0, _FEW - 1))
    return lax.scan(add, jnp.full(len(values), jnp.inf), slots)[1]


def _spread(start: Scalar, end: Scalar) -> Vector:
    """Unevenly, so that no periodic signal looks constant."""
    return start + (end - start) * np.append(0.6180339887 * np.arange(1, _GRID) % 1, 1.0).astype(
        end.dtype
    )


@functools.singledispatch
def _candidates(signal: AbstractSignal, starts: Vector, end: Scalar) -> Vector:
    """Times at which it takes its levels, and again after each of the other signals' `starts`."""
    return _spread(starts[0], end)


@_candidates.register
def _(signal: Sum | Stack | Scaled, starts: Vector, end: Scalar) -> Vector:
    return starts[:0]


@_candidates.register
def _(signal: Step, starts: Vector, end: Scalar) -> Vector:
    return signal.time[None]


@_candidates.register
def _(signal: Samples, starts: Vector, end: Scalar) -> Vector:
    times = signal.times
    if signal.interpolation == "linear":
        times = jnp.concatenate([times, _spread(times[0], times[-1])])
    if signal.after != "repeat":
        return times
    period = 2 * signal.times[-1] - signal.times[-2] - signal.times[0]
    cycles = jnp.maximum(jnp.ceil((starts - signal.times[0]) / period), 0)
    return (period * cycles[:, None] + times).ravel()


@_candidates.register
def _(signal: Sine, starts: Vector, end: Scalar) -> Vector:
    period, phase = (jnp.ravel(a) for a in jnp.broadcast_arrays(signal.period, signal.phase))
    peak = (0.25 - phase / (2 * np.pi)) % 1 + jnp.ceil(starts[:, None] / period)
    # One period closely, and peaks and troughs for as long as several sines may take to align.
    offsets = np.r_[np.arange(32) / 32, np.arange(2, 128) / 2].astype(period.dtype)
    return ((peak[..., None] + offsets) * period[:, None]).ravel()


@_candidates.register
def _(signal: Noise, starts: Vector, end: Scalar) -> Vector:
    return (starts[:, None] + signal.period * jnp.arange(_GRID)).ravel()


@_candidates.register
def _(signal: Function, starts: Vector, end: Scalar) -> Vector:
    def following(t: Scalar, _: None) -> tuple[Scalar, Scalar]:
        later = jnp.minimum(signal.next_jump(t), end)
        return later, (t + later) / 2

    between = lax.scan(following, starts[0], length=_EVENTS if signal.jump_count else 0)[1]
    return jnp.concatenate([between, _spread(starts[0], end)])
