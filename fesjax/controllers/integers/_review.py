"""Whether to switch: each move's promise, against the threshold and what the move has broken."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import largest
from ..._numerics.precision import by_precision
from ..._numerics.types import Count, Flag, Scalar, Vector
from ._prediction import Prediction

# Of the largest change that moving one level by one would make.
_COST_SHARE, _VIOLATION_SHARE = 0.01, 0.1
_STILL = 0.05  # of the threshold, per review


class Record(NamedTuple):
    """What the reviews so far have shown.

    The aim is the cost where the output limits can be met at the present levels, and else their
    violation. The scalars are in the unit of the aim.
    """

    move: Count  # of the last review; 0 is none
    is_outside: Flag  # whether the aim was the violation
    before: Scalar  # its value at the last switch or change
    latest: Scalar  # and at the last review
    threshold: Scalar
    promise: Scalar  # of the last switch, until the aim has stood still since; then zero
    bars: Float[Array, "2 moves"]  # for the cost, and for the violation

    @classmethod
    def first(cls, moves: int) -> "Record":
        zero = jnp.zeros(())
        return cls(jnp.int32(0), jnp.array(False), zero, zero, zero, zero, jnp.zeros((2, moves)))


def review(
    last: Record,
    moves: np.ndarray,
    allowed: Bool[Array, " moves"],
    predicted: Prediction,
    threshold: Scalar | None,
    resolution: Scalar,
) -> Record:
    """`predicted` has a row for each move, even for one that is not `allowed`."""
    violations, costs = predicted.violation, predicted.cost
    is_outside, singles = violations[0] > 0, np.abs(moves).sum(axis=1) == 1

    def effect(values: Vector) -> Scalar:
        changes = values[singles] - values[0]
        return largest(jnp.where(jnp.isfinite(changes), changes, 0.0))

    def present(excesses: Vector) -> Scalar:
        """A steep limit next door must not hide a gain, or a slight breach, at these levels."""
        return jnp.minimum(effect(excesses), excesses[0])

    if threshold is None:
        threshold = _COST_SHARE * (effect(costs - predicted.penalty) + present(predicted.penalty))
    mending = _VIOLATION_SHARE * present(violations)
    blur = by_precision(1e-6, 1e-3) * violations[0]
    threshold = jnp.where(is_outside, jnp.maximum(mending, blur), jnp.fmax(threshold, resolution))
    kept_costs = jnp.where(violations > 0, jnp.inf, costs)
    values = jnp.where(is_outside, violations, kept_costs)

    now, switched = jnp.where(last.is_outside, violations, kept_costs)[0], last.move > 0
    has_failed = switched & ~(last.before - now >= last.threshold / 2)
    # Under a wrong S, a slow controller's own way to rest would pass for a change of w.
    is_far = jnp.abs(last.before - now) > jnp.maximum(threshold, last.promise / 2)
    has_changed = ~switched & (is_far | (is_outside != last.is_outside))
    has_settled = ~switched & (last.promise > 0) & (jnp.abs(now - last.latest) < _STILL * threshold)
    is_tried = (np.arange(len(moves)) == last.move) & (np.c_[[False, True]] == last.is_outside)
    bars = jnp.where(has_changed, 0.0, jnp.where(has_failed & is_tried, last.promise, last.bars))

    promises = values[0] - values
    margins = promises - jnp.where(is_outside, bars[1], bars[0])
    margins = jnp.where(allowed & (margins > threshold) & (costs < jnp.inf), margins, -jnp.inf)
    # Several moves may end a violation, and then the cost decides.
    is_best = margins >= margins.max() - blur
    switches = margins.max() > -jnp.inf
    move = jnp.where(switches, jnp.where(is_best, costs, jnp.inf).argmin(), 0).astype(jnp.int32)
    before = jnp.where(switches | switched | has_changed | has_settled, values[0], last.before)
    promise = jnp.where(has_changed | has_settled, 0.0, last.promise)
    promise = jnp.where(switches, promises[move], promise)
    return Record(move, is_outside, before, values[0], threshold, promise, bars)
