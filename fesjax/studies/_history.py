"""How many past inputs the points of a study need for their dead times."""

import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._compile.devices import Effort
from .._compile.programs import executable
from .._numerics.types import Scalar
from ..simulation._history import delay_periods, history_for
from ..simulation._loop import ClosedLoop
from ._target import Point, Target

_POINTS_AT_ONCE = 4096


def has_dead_time(loop: ClosedLoop) -> bool:
    """Of a family's member, in which a path to `delay` has set that already."""
    return bool(loop.history) or loop.delay is not None


def with_history_for(target: Target, axes: Sequence[Point], counted: frozenset[str]) -> Target:
    """The target with room for every point of the grid of `axes`, and no less than before.

    Only the `counted` names change how many periods a dead time spans.
    """
    shape = [1 if counted.isdisjoint(axis) else len(next(iter(axis.values()))) for axis in axes]
    periods, size = 0.0, math.prod(shape)
    for first in range(0, size, _POINTS_AT_ONCE):
        places = np.unravel_index(np.arange(first, first + _POINTS_AT_ONCE) % size, shape)
        points = {
            n: column[at]
            for axis, at in zip(axes, places, strict=True)
            for n, column in axis.items()
        }
        periods = max(periods, float(_most_periods(dataclasses.replace(target, history=0), points)))
    return dataclasses.replace(target, history=max(history_for(periods), target.history))


@executable(Effort.LEAST)
def _most_periods(target: Target, points: Point) -> Scalar:
    """Of the points within the limit. The others get a status."""

    def periods(values: Point) -> Scalar:
        loop = target.build(values)
        spanned = cast(Scalar, delay_periods(loop))
        return jnp.where(spanned <= loop.max_delay_periods, spanned, 0.0)

    return jax.vmap(periods)(points).max()
