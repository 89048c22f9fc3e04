"""Extremes over the points of a study: the sizes that they need, and the shortest period."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.programs import executable
from .._numerics.types import Scalar
from ..simulation._capacity import delay_periods, exact_rows, history_for, row_limit, rows_for
from ..simulation._loop import ClosedLoop
from ._target import Point, Target

_POINTS_AT_ONCE = 4096


def with_sizes(target: Target, member: ClosedLoop) -> Target:
    """With the least size for each thing that must be sized. A path to `delay` has set that."""
    has_dead_time = bool(member.history) or member.delay is not None
    return dataclasses.replace(target, history=int(has_dead_time), rows=min(row_limit(member), 1))


def sized_for(target: Target, axes: Sequence[Point], counted: frozenset[str]) -> Target:
    """With the past inputs and the rows for every point of the grid, and no fewer than before."""
    history, rows = target.history, target.rows
    if history:
        history = max(history, history_for(_largest(_dead_time, target, axes, counted)))
    if rows:
        rows = max(rows, rows_for(_largest(_rows, target, axes, counted)))
    return dataclasses.replace(target, history=history, rows=rows)


def shortest_period(target: Target, axes: Sequence[Point], counted: frozenset[str]) -> float:
    return 1 / rate if (rate := _largest(_rate, target, axes, counted)) else math.inf


def _dead_time(loop: ClosedLoop) -> Scalar:
    """In periods. A point beyond the limit gets a status."""
    periods = cast(Scalar, delay_periods(loop))
    return jnp.where(periods <= loop.max_delay_periods, periods, 0.0)


def _rows(loop: ClosedLoop) -> Scalar:
    return jnp.where((count := exact_rows(loop)) <= row_limit(loop), count, 0.0)


def _rate(loop: ClosedLoop) -> Scalar:
    return jnp.where(loop.tau > 0, 1 / loop.tau, 0.0)


def _largest(
    measure: Callable[[ClosedLoop], Scalar],
    target: Target,
    axes: Sequence[Point],
    counted: frozenset[str],
) -> float:
    """Over the grid of `axes`, of whose names only the `counted` change the measure."""
    shape = [1 if counted.isdisjoint(axis) else len(next(iter(axis.values()))) for axis in axes]
    largest, size, target = 0.0, math.prod(shape), dataclasses.replace(target, history=0)
    for first in range(0, size, _POINTS_AT_ONCE):
        places = np.unravel_index(np.arange(first, first + _POINTS_AT_ONCE) % size, shape)
        pairs = zip(axes, places, strict=True)
        points = {name: column[at] for axis, at in pairs for name, column in axis.items()}
        largest = max(largest, float(_largest_at(measure, target, points)))
    return largest


@executable()
def _largest_at(measure: Callable[[ClosedLoop], Scalar], target: Target, points: Point) -> Scalar:
    return jax.vmap(lambda values: measure(target.build(values)))(points).max()
