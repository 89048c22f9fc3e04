"""A few times at which some signals take all their levels, or else levels that span them."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision
from .._numerics.types import Count, Matrix, Scalar, Vector
from ._base import AbstractSignal, Constant, Function, Scaled, Stack, Sum, signals_in
from ._elementary import Ramp, Sine, Step
from ._sampled import Noise, Samples

FEW = 16  # levels, besides the extremes
_MOST_CHANNELS = 32  # whose extremes are taken. Those of further ones compete for the spread
_GRID = 256  # times in a stretch over which a signal varies
_EVENTS, _MOST_EVENTS, _PERIODS_AHEAD = 32, 2**17, 1000


def varying_in(tree: PyTree) -> list[AbstractSignal]:
    """The outermost signals that are not constant."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, AbstractSignal))
    return [node for node in nodes if isinstance(node, AbstractSignal) and not node.is_constant]


def is_endless(signals: Sequence[AbstractSignal]) -> bool:
    """Whether one may take new levels for ever, as a ramp does."""
    bounded = Constant | Sum | Stack | Scaled | Step | Samples | Sine | Noise
    return not all(isinstance(part, bounded) or part.is_constant for part in signals_in(signals))


def last_step(signals: Sequence[AbstractSignal]) -> Scalar:
    """Or the last change of a formula, in a signal that has only a few."""
    times = [jnp.zeros(())]
    for part in signals_in(signals):
        times += part.step_times
        if isinstance(part, Function | Ramp) and part.jump_count:
            events = _first_events(part)
            times.append(jnp.where((events < jnp.inf) & (events[-1] == jnp.inf), events, 0).max())
    return jnp.stack(times).max()


def _first_events(signal: AbstractSignal) -> Vector:
    def following(t: Scalar, _: None) -> tuple[Scalar, Scalar]:
        later = jnp.where(t < jnp.inf, signal.next_jump(jnp.nan_to_num(t, posinf=0)), t)
        return later, later

    return undifferentiated(lambda: lax.scan(following, jnp.zeros(()), length=_EVENTS)[1])


def far_end(signals: Sequence[AbstractSignal], tau: Scalar) -> Scalar:
    """Up to which endless signals are followed, if no run says how long it lasts."""
    return last_step(signals) + _PERIODS_AHEAD * tau


def level_times(
    signals: Sequence[AbstractSignal], end: Scalar | None, spread: int = FEW
) -> tuple[Vector, int]:
    """Up to `end`, which endless signals need; and how many of the first are extremes, or 0.

    If the signals take few levels together, each is among them. Otherwise they hold the extremes
    of each channel, and then, one by one, the level that is furthest from all those taken.
    """
    parts = [part for part in signals_in(signals) if not part.is_constant]
    starts = jnp.stack([jnp.zeros(()), *(time for part in parts for time in part.step_times)])

    def times() -> Vector:
        own = (_candidates(part, starts, cast(Scalar, end)) for part in parts)
        return jnp.clip(jnp.concatenate([starts[:1], *own]), 0.0, end)

    candidates = undifferentiated(times)
    if len(candidates) <= FEW:
        return candidates, 0
    values = jax.vmap(lambda t: jnp.concatenate([jnp.ravel(own(t)) for own in signals]))(candidates)
    values = lax.stop_gradient(values)
    own = _in_ranges(values[:, :_MOST_CHANNELS])
    extremes = jnp.concatenate([jnp.zeros(1, int), own.argmin(axis=0), own.argmax(axis=0)])
    return candidates[spanning(values, extremes, len(extremes) + spread - 1)], len(extremes)


def _in_ranges(values: Matrix) -> Matrix:
    """A column that varies only by rounding counts for nothing."""
    finite = jnp.where(jnp.isfinite(values), values, 0.0)
    spread = finite.max(axis=0) - finite.min(axis=0)
    is_real = spread > by_precision(1e-6, 1e-3) * jnp.abs(finite).max(axis=0)
    return (finite - finite[0]) / jnp.where(is_real, spread, jnp.inf)


def furthest_apart(values: Matrix) -> Count:
    """Two rows at opposite ends."""
    scaled = _in_ranges(values)
    one = ((scaled - scaled.mean(axis=0)) ** 2).sum(axis=1).argmax()
    return jnp.stack([one, ((scaled - scaled[one]) ** 2).sum(axis=1).argmax()])


def spanning(values: Matrix, first: Count, count: int) -> Count:
    """The rows `first`, and then each time the furthest from those taken."""
    scaled, count = _in_ranges(values), min(count, len(first) + len(values))

    def add(gaps: Vector, slot: tuple[Count, Count]) -> tuple[Vector, Count]:
        row = jnp.where(slot[0] < len(first), slot[1], gaps.argmax())
        return jnp.minimum(gaps, ((scaled - scaled[row]) ** 2).sum(axis=1)), row

    slots = jnp.arange(count), jnp.pad(first, (0, count - len(first)))
    return lax.scan(add, jnp.full(len(values), jnp.inf), slots)[1]


def _spread(start: Scalar, end: Scalar, count: int = _GRID) -> Vector:
    """Unevenly, so that no periodic signal looks constant."""
    shares = np.append(0.6180339887 * np.arange(1, count) % 1, 1.0)
    return start + (end - start) * shares.astype(end.dtype)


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
    offsets = np.r_[np.arange(_GRID) / _GRID, np.arange(2, 128) / 2].astype(period.dtype)
    return ((peak[..., None] + offsets) * period[:, None]).ravel()


@_candidates.register
def _(signal: Noise, starts: Vector, end: Scalar) -> Vector:
    return (starts[:, None] + signal.period * jnp.arange(_GRID)).ravel()


@_candidates.register
def _(signal: Function, starts: Vector, end: Scalar) -> Vector:
    early = end * np.geomspace(1e-6, 1, _GRID, dtype=end.dtype)
    times = jnp.concatenate([early, _spread(starts[0], end, 16 * _GRID)])
    if signal.jump_count:
        events = jnp.minimum(_first_events(signal), end)
        between = (events + jnp.pad(events[:-1], (1, 0))) / 2
        times = jnp.concatenate([times, between, _extremes_at_events(signal, end)])
    best = times[jax.vmap(lambda t: _up_and_down(signal, t))(times).argmax(axis=0)]

    def closer(best: Vector, width: Scalar) -> tuple[Vector, None]:
        near = jnp.clip(best + width * np.linspace(-1, 1, 17, dtype=end.dtype)[:, None], 0.0, end)
        heights = jax.vmap(lambda ts: jax.vmap(lambda t: _up_and_down(signal, t))(ts).diagonal())
        return jnp.take_along_axis(near, heights(near).argmax(axis=0)[None], 0)[0], None

    widths = end / (4 * _GRID) * 0.125 ** np.arange(6, dtype=end.dtype)
    return jnp.concatenate([times, lax.scan(closer, best, widths)[0]])


def _up_and_down(signal: AbstractSignal, t: Scalar) -> Vector:
    values = jnp.ravel(signal(t))[:_MOST_CHANNELS]
    return jnp.nan_to_num(jnp.concatenate([values, -values]), nan=-jnp.inf)


def _extremes_at_events(signal: Function, end: Scalar) -> Vector:
    """The times of each channel's extremes, among all its changes of formula and their middles."""

    def following(carry: tuple[Count, Scalar, Vector, Vector]) -> tuple:
        count, t, records, times = carry
        later = jnp.minimum(signal.next_jump(t), end)
        for time in (t + later) / 2, later:
            values = _up_and_down(signal, time)
            records, times = jnp.maximum(records, values), jnp.where(values > records, time, times)
        return count + 1, later, records, times

    first = _up_and_down(signal, 0 * end)
    start = jnp.int32(0), 0 * end, first, jnp.zeros_like(first)
    return lax.while_loop(lambda c: (c[0] < _MOST_EVENTS) & (c[1] < end), following, start)[3]
