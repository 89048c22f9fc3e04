"""The best levels of the integer inputs: by trying them all, or else by going downhill."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.linalg import at
from .._numerics.loops import select
from .._numerics.types import Count, Flag, Scalar
from ..controllers.integers._levels import Levels, moves_of

MOST_ENUMERATED = 512  # combinations of levels


class Score(NamedTuple):
    cost: Scalar  # infinite if there is no solution
    resolution: Scalar
    levels: Levels

    @classmethod
    def of_nothing(cls, levels: Levels) -> "Score":
        return cls(jnp.full((), jnp.inf), jnp.zeros(()), levels)


class _Search(NamedTuple):
    trip: Count  # -1 is the one in which the levels may be fractions
    centre: Levels
    best: Score
    done: Flag


def best_levels(
    score: Callable[[Levels, Levels], Score], low: Levels, high: Levels, near: Levels
) -> Levels:
    """`score` solves the problem between two bounds on the levels. A tie goes to those `near`.

    Beyond `MOST_ENUMERATED`, the search starts from the rounded solution in fractions, and ends
    where no neighbour is better.
    """
    counts, moves = high - low + 1, jnp.asarray(moves_of(len(low)), float)
    strides = jnp.stack([counts[:i].prod() for i in range(len(low))])
    tries_all = counts.prod() <= MOST_ENUMERATED

    def trip(state: _Search) -> _Search:
        k, centre, best, _ = state
        neighbour = jnp.clip(centre + at(moves, jnp.clip(k, 0, len(moves) - 1)), low, high)
        levels = jnp.where(tries_all, low + jnp.floor((k + 0.5) / strides) % counts, neighbour)
        found = score(*select(k < 0, (low, high), (levels, levels)))
        distances = [jnp.abs(own.levels - near).sum() for own in (found, best)]
        blur = jnp.maximum(found.resolution, best.resolution)
        is_tie = (jnp.abs(found.cost - best.cost) <= blur) & (distances[0] < distances[1])
        is_better = (found.cost < best.cost - blur) | is_tie & tries_all
        best = select((k >= 0) & is_better, found, best)
        is_last = k + 1 >= jnp.where(tries_all, counts.prod(), len(moves))
        has_moved = ~tries_all & (best.cost < np.inf) & jnp.any(best.levels != centre)
        rounded = jnp.where(found.cost < np.inf, jnp.round(found.levels), near)
        centre = jnp.where(k < 0, rounded, jnp.where(is_last, best.levels, centre))
        return _Search(jnp.where(is_last, 1, k + 1), centre, best, is_last & ~has_moved)

    nothing = Score.of_nothing(near)
    first = _Search(jnp.where(tries_all, 0, -1).astype(jnp.int32), near, nothing, jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, trip, first).best.levels
