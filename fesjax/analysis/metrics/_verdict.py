"""What a run did in the end, judged from its motion alone."""

from typing import NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments.status import Code, Status, succeeded
from ..._numerics.linalg import grouped, largest
from ..._numerics.precision import by_precision, epsilon, just_after
from ..._numerics.sums import Sum, plus, value_of, zero_sum
from ..._numerics.types import Flag, Scalar, StatusCode, Vector
from ...controllers._dither import Dithering, dithering_in
from ...controllers._radius_scope import is_imperfect
from ...controllers.integers._controller import (
    MixedInteger,
    MixedIntegerState,
    is_pending,
)
from ...signals._base import is_stepwise, signals_in
from ...simulation._capacity import delay_periods
from ...simulation._loop import ClosedLoop
from .._equilibrium_problem import integers_of
from ._base import AbstractMetric, Sample

_WIDE = 8  # ranges that a signal travels in a quarter of the run


class Verdict(Code):
    """The values of the metric `"verdict"`; `metrics.Convergence` defines them."""

    # Files hold these numbers, so they never change.
    CONVERGED = 0
    SETTLING = 1
    OSCILLATING = 2
    DIVERGED = 3
    FAILED = 4
    UNDECIDED = 5
    NOT_RUN = -1


class _Motion(NamedTuple):
    """The course of y and u so far. The paths are those of the run's last three quarters."""

    signals: Vector
    low: Vector
    high: Vector
    second_path: Sum
    third_path: Sum
    last_path: Sum
    last_shift: Sum
    first_move: Vector
    turns: Vector  # one more than their number in the last half, with the sign of the last move

    @classmethod
    def starting_at(cls, signals: Vector, is_long: bool) -> "_Motion":
        zero, path = jnp.zeros_like(signals), zero_sum(signals, is_long)
        return cls(signals, signals, signals, path, path, path, path, zero, zero + 1)

    def moved_to(self, signals: Vector, last: Flag, third: Flag, second: Flag) -> "_Motion":
        """The flags say which quarter the sample is in."""
        shift = signals - self.signals
        counted = jnp.where(last | third, jnp.sign(self.turns), 0)
        return _Motion(
            signals,
            jnp.where(signals < self.low, signals, self.low),
            jnp.where(signals > self.high, signals, self.high),
            plus(self.second_path, jnp.abs(shift), second),
            plus(self.third_path, jnp.abs(shift), third),
            plus(self.last_path, jnp.abs(shift), last),
            plus(self.last_shift, shift, last),
            jnp.where(self.first_move > 0, self.first_move, jnp.abs(shift)),
            jnp.where(shift * self.turns < 0, -self.turns - counted, self.turns),
        )


class _Record(NamedTuple):
    motions: list[_Motion]
    # Under a dither: the sums of u - u0 and of its square, in the last quarter and the one before.
    moments: Sum | None  # of shape (2, 2, nu)


@final
class Convergence(AbstractMetric):
    """The `Verdict` on a run. It uses no linearisation, so it checks the spectral radius.

    The run, from its last `Step` on, is cut into quarters. Each entry of y and u is judged against
    its own range, so units do not matter.

    - Converged: in the last quarter each entry of y and u stood still, or travelled under 0.1 % of
      its range and under half as far as in the quarter before.
    - Diverged: the motion of the other entries grew by over 20 % per quarter, twice, or overflowed.
    - Settling: the motion shrank by over 10 %, or goes one way, as under a ramp.
    - Oscillating: it did neither. A limit cycle gets this, and so does a forced oscillation.
    - Failed: the run's status is a failure.
    - Undecided: the run is too short to tell, so take more steps. The first part of a slow swing
      looks like divergence, and its turn like settling. So those two need several swings, or else
      a steady rate; an oscillation needs a whole swing; and all need more time than a dead time.
      A run in which nothing ever moved shows nothing. Under lost messages or sleeping players, only
      swings that keep crossing a signal's whole range count as an oscillation.

    A dither never lets a loop rest. Such a run has converged if, in its last quarter, each dithered
    input has a standard deviation of at most three dithers, and its mean has moved by at most two
    since the quarter before. It is settling if that mean moved by more than the deviation.

    Under `MixedInteger`, a run oscillates if a level keeps turning back in its last half. It has
    not converged, and is not settling, while a switch is pending or the last quarter has one.

    >>> fes.Verdict(fes.measure(fes.scenarios.siso(tau=1.0), "verdict", steps=400)).name
    'OSCILLATING'
    """

    def init(self, sample: Sample) -> _Record:
        dithered = dithering_in(sample.loop.controller) is not None
        moments = zero_sum(jnp.zeros((2, 2, len(sample.u))), sample.is_long) if dithered else None
        return _Record(
            [_Motion.starting_at(own, sample.is_long) for own in grouped(sample.y, sample.u)],
            moments,
        )

    def update(self, accumulator: _Record, sample: Sample) -> _Record:
        (motions, moments), left = accumulator, sample.steps - sample.k
        quarter = jnp.maximum(_quarter(sample), 1)
        within = [(back * quarter <= left) & (left < (back + 1) * quarter) for back in range(3)]
        if moments is not None:
            moved = sample.u - sample.loop.u0
            moments = plus(
                moments, jnp.stack([moved, moved**2])[:, None], jnp.stack(within[:2])[:, None]
            )
        pairs = zip(motions, grouped(sample.y, sample.u), strict=True)
        return _Record([motion.moved_to(signals, *within) for motion, signals in pairs], moments)

    def result(self, accumulator: _Record, last: Sample, status: StatusCode) -> Array:
        motion = jax.tree.map(lambda *parts: jnp.concatenate(parts), *accumulator.motions)
        quarter = _quarter(last)
        paths = jnp.stack(
            [value_of(path) for path in (motion.second_path, motion.third_path, motion.last_path)]
        )
        size = jnp.maximum(jnp.abs(motion.low), jnp.abs(motion.high))
        span = motion.high - motion.low
        still = paths[2] <= quarter * by_precision(1e-9, 2e-6) * size
        # A small step from a large offset is as slow, but keeps its way and its pace, or gains.
        drifting = jnp.abs(value_of(motion.last_shift)) >= 0.9 * paths[2]
        gaining = (paths[2] > 2 * paths[1]) & (paths[1] > 2 * paths[0]) & (paths[0] > 0)
        is_real = (paths[2] > 1e-3 * span) & (paths[2] > 64 * epsilon() * size)
        still &= ~(is_real & (drifting | gaining))
        small = paths[2] <= 1e-3 * span
        dying = small & (paths[2] <= 0.5 * paths[1])
        # An entry that is nothing but the others' rounding jitters for ever, at the same pace.
        faint = size <= 16 * epsilon() * largest(size)
        at_rest = jnp.all(still | faint) | jnp.all(
            still | dying | faint & ~(paths[2] < 0.7 * paths[1])
        )
        still |= faint & at_rest
        unmoved = jnp.all(faint | (span <= by_precision(1e-9, 2e-6) * size))
        shares = jnp.where(still | dying, 0.0, paths / span)
        second, third, fourth = shares.sum(axis=1)
        exploded = jnp.any(span > 1e8 * motion.first_move)
        turns = jnp.where(still | dying, 0, jnp.abs(motion.turns) - 1).max()
        # A stable plant cannot run away unless its input does, if that moves at all.
        inputs = shares[:, len(last.y) :].sum(axis=1)
        grows = _grows(shares.sum(axis=1), turns) & (_grows(inputs, turns) | (inputs[2] == 0))
        shrinks = _shrinks(shares.sum(axis=1), turns)
        # Under a ramp the signals keep their pace, and y follows or has at least once answered.
        steady = (jnp.abs(fourth - third) <= 0.1 * third) & (jnp.abs(third - second) <= 0.1 * third)
        follows = _is_driven(last.loop) & steady & jnp.any(span[: len(last.y)] > 0)

        def if_shown(is_shown: Flag, verdict: Verdict) -> Array:
            return jnp.where(is_shown, jnp.int8(verdict), jnp.int8(Verdict.UNDECIDED))

        rules: list[tuple[Array, Verdict | Array]] = [
            ((status == Status.NONFINITE) & exploded, Verdict.DIVERGED),
            (~succeeded(status), Verdict.FAILED),
            ((quarter < 2) | (2 * quarter < _dead_periods(last.loop)), Verdict.UNDECIDED),
            (unmoved, Verdict.UNDECIDED),
            (jnp.all(still | dying), Verdict.CONVERGED),
            *_under_dither(accumulator.moments, last, quarter),
            (~jnp.isfinite(fourth), Verdict.DIVERGED),
            (
                (fourth > 1.2 * third) & (third > 1.2 * second) & (second > 0),
                if_shown(grows, Verdict.DIVERGED),
            ),
            (
                (fourth < 0.9 * third) | jnp.all(still | dying | drifting),
                if_shown(shrinks | follows, Verdict.SETTLING),
            ),
            (turns < 3, Verdict.UNDECIDED),
        ]
        verdict = jnp.int8(Verdict.OSCILLATING)
        for applies, outcome in reversed(rules):
            verdict = jnp.where(applies, jnp.int8(outcome), verdict)
        if mixed := integers_of(last.loop):
            runs_away = (verdict == Verdict.DIVERGED) & (exploded | (fourth > 10 * third))
            is_open = succeeded(status) & ~runs_away
            return jnp.where(is_open, _with_levels(verdict, mixed, motion, paths, last), verdict)
        if not is_imperfect(last.loop.controller):
            return verdict
        # Luck makes any quarter's path longer or shorter, so only wide swings tell.
        is_wide = jnp.any(~(still | dying) & (paths[1:].min(axis=0) > _WIDE * span))
        is_restless = (verdict == Verdict.OSCILLATING) | (verdict == Verdict.DIVERGED)
        is_luck = is_restless & ~is_wide & ~(exploded & (fourth > 10 * third))
        keeps_swinging = jnp.any(~(still | dying) & (paths[2] > 2 * span)) & (4 * fourth > second)
        is_luck |= (verdict == Verdict.SETTLING) & keeps_swinging
        return jnp.where(is_luck & succeeded(status), jnp.int8(Verdict.UNDECIDED), verdict)


def _with_levels(
    verdict: Array, mixed: MixedInteger, motion: _Motion, paths: Array, last: Sample
) -> Array:
    """A wrong model tries a move and takes it back, so two turns are no hunting yet."""
    chosen = len(last.y) + np.array(mixed.integers)
    third, fourth = paths[1:, chosen] > 0
    hunts = jnp.any((jnp.abs(motion.turns[chosen]) > 3) & third & fourth)
    states = jax.tree.leaves(last.state, lambda node: isinstance(node, MixedIntegerState))
    own = next(state for state in states if isinstance(state, MixedIntegerState))
    is_moving = fourth.any() | is_pending(mixed, own, last.y, last.t)
    is_calm = (verdict == Verdict.CONVERGED) | (verdict == Verdict.SETTLING)
    verdict = jnp.where(is_calm & is_moving, jnp.int8(Verdict.UNDECIDED), verdict)
    return jnp.where(hunts, jnp.int8(Verdict.OSCILLATING), verdict)


def _rates(paths: Vector, turns: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The two logarithmic rates of three quarters' paths, and what a part of a swing may add."""
    return jnp.log(paths[1] / paths[0]), jnp.log(paths[2] / paths[1]), 1 / jnp.maximum(turns, 1)


def _grows(paths: Vector, turns: Scalar) -> Flag:
    """The start of a response grows as a power of t, whose rate falls by a third here."""
    early, late, ripple = _rates(paths, turns)
    steadily = (late > 0.15) & (jnp.abs(late - early) <= 0.05 * early)
    swinging = (late >= 0.75 * early - ripple) & (early + late > 2 * ripple)
    return jnp.where(turns < 3, steadily, swinging)


def _shrinks(paths: Vector, turns: Scalar) -> Flag:
    """Towards the turn of a slow swing the motion shrinks too, but ever faster."""
    early, late, ripple = _rates(paths, turns)
    steadily = (turns == 0) & (late < 0) & (late <= 0.5 * early) & (late >= 1.25 * early)
    swinging = (turns >= 4) & (early + late < -ripple) & (early < ripple)
    return steadily | swinging | (jnp.maximum(early, late) < -1.2)


def _is_driven(loop: ClosedLoop) -> bool:
    return not all(map(is_stepwise, signals_in(loop)))


def _dead_periods(loop: ClosedLoop) -> Scalar | int:
    return 0 if (periods := delay_periods(loop)) is None else periods


def _under_dither(moments: Sum | None, last: Sample, quarter: Array) -> list[tuple[Array, Verdict]]:
    """The rules that come first, where the paths are mostly the dither's own."""
    if moments is None:
        return []
    dither = jnp.broadcast_to(
        cast(Dithering, dithering_in(last.loop.controller)).dither, last.u.shape
    )
    means, squares = value_of(moments) / jnp.maximum(quarter, 1)
    spread, before = jnp.sqrt(jnp.maximum(squares - means**2, 0.0))
    drift = jnp.abs(means[0] - means[1])
    quiet = (dither == 0) | (spread <= 3 * dither) & (drift <= 2 * dither)
    calming = (drift > spread) & (spread <= 1.2 * before + dither) | (spread < 0.5 * before)
    applies = jnp.any(dither > 0)
    return [
        (applies & quiet.all(), Verdict.CONVERGED),
        (applies & jnp.all(quiet | calming), Verdict.SETTLING),
        (applies & jnp.all(quiet | (spread <= 2 * before)), Verdict.OSCILLATING),
    ]


def _quarter(sample: Sample) -> Array:
    """The samples in a quarter of the run that follows the last step of any signal."""
    loop, first = sample.loop, jnp.zeros(())
    for signal in signals_in(loop):
        for time in signal.step_times:
            at = jnp.ceil(time / just_after(loop.tau))
            first = jnp.where(at <= sample.steps, jnp.maximum(first, at), first)
    return (sample.steps - first.astype(sample.steps.dtype)) // 4
