"""How a run ends: outside the limits that hold only at rest, or stuck in rounding."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.programs import by_signature, executable
from .._numerics.linalg import largest, matvec, total, value_and_jacobian
from .._numerics.loops import rows_of, select, undifferentiated
from .._numerics.precision import by_precision, epsilon, float_type
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Flag, Input, Numbers, Output, Scalar, StatusCode, Vector
from ..controllers._base import AbstractController, in_charge, problem_of, status_in_loop
from ..controllers._dither import dithering_in
from ..controllers._predicting import predictors_in
from ..controllers._radius_scope import is_imperfect
from ..problems._game import count_shared, game_of
from ..problems._nlp import program_of
from ..problems._sets import AbstractSet
from ..signals._base import is_stepwise, signals_in
from ._loop import ClosedLoop
from ._period import Signals

_FEWEST_STEPS, _PIECE = 16, 512

_Pair = tuple[AbstractController, AbstractController]


class FinalLimits(NamedTuple):
    """Those on u are a game's shared ones, since no projection keeps them."""

    on_y: AbstractSet | None
    on_u: AbstractSet | None

    def excess(self, t: Scalar, y: Output, u: Input) -> Scalar:
        first, *more = (_excess(own.at(t), v) for own, v in zip(self, (y, u), strict=True) if own)
        return sum(more, first)

    def size(self, t: Scalar, y: Output, u: Input) -> Scalar:
        """That of the terms in the rows which are broken."""
        rows = [_rows(own.at(t), v) for own, v in zip(self, (y, u), strict=True) if own]
        return largest(
            jnp.concatenate([jnp.where(beyond > 0, sizes, 0.0) for beyond, sizes in rows])
        )


def limits_at_rest(controller: AbstractController) -> FinalLimits | None:
    """Those that its problem says must hold. A penalty's band may be left at a price.

    A governor has its own status, and keeps its margin from those limits.
    """
    if (problem := problem_of(controller)) is None or predictors_in(controller):
        return None
    if game := game_of(problem):
        return FinalLimits(game.outputs, game.coupling) if count_shared(game) else None
    program = program_of(problem)
    return FinalLimits(program.outputs, None) if program and program.outputs else None


class _Violation(NamedTuple):
    """The least and the most by which the limits were broken in a run's last three quarters."""

    least: Vector
    most: Vector
    size: Scalar  # that y has had

    @classmethod
    def first(cls, y: Output) -> "_Violation":
        return cls(jnp.full(3, jnp.inf), jnp.zeros(3), largest(y))

    def after(self, excess: Scalar, k: Count, steps: Count) -> "_Violation":
        back, quarter = np.arange(3, dtype=np.int32), steps // 4
        counts = (back * quarter <= steps - k) & (steps - k <= (back + 1) * quarter)
        return _Violation(
            jnp.where(counts, jnp.minimum(self.least, excess), self.least),
            jnp.where(counts, jnp.maximum(self.most, excess), self.most),
            jnp.maximum(self.size, excess),
        )

    def is_outside(self, y: Output, u: Input, may_cycle: bool) -> Flag:
        """A loop that is still on its way to the limits is not at fault."""
        # On a limit of zero, y is nothing but the rounding of what it was, or of other signals.
        rounding = 64 * epsilon() * largest(jnp.concatenate([y, u, self.size[None]]))
        stands = (self.least[0] > rounding) & (self.least[0] >= 0.99 * self.most[0])
        swings = jnp.all((self.most > rounding) & (self.least <= self.most / 2))
        return stands | may_cycle & swings & (self.most[0] >= 0.99 * self.most[1:].min())


class Watch(NamedTuple):
    """What `Ending` carries along a run."""

    violation: _Violation | None
    span: tuple[Output, Output] | None  # the range of y


class Ending:
    """A fold over a run's samples. It costs nothing if there is nothing to watch.

    The limits are those of `judged`: the controller, or the seeker that it wraps.
    Without `is_calm`, something keeps shaking the loop, and may push it over its limits.
    """

    def __init__(
        self, controller: AbstractController, judged: AbstractController, is_calm: bool
    ) -> None:
        self.controller, self.judged, self.is_calm = controller, judged, is_calm
        self.limits = limits_at_rest(judged)
        self.may_stall = float_type() == np.float32 and hasattr(controller, "gamma")

    def first(self, y: Output) -> Watch:
        y = lax.stop_gradient(y)
        return Watch(
            _Violation.first(y) if self.limits else None, (y, y) if self.may_stall else None
        )

    def after(self, watch: Watch, sample: Signals, k: Count, steps: Count) -> Watch:
        (violation, span), (t, _, y, u, _) = watch, lax.stop_gradient(sample)
        if violation and self.limits:
            violation = violation.after(lax.stop_gradient(self.limits.excess(t, y, u)), k, steps)
        return Watch(violation, span and (jnp.minimum(span[0], y), jnp.maximum(span[1], y)))

    def status(self, watch: Watch, last: Signals, z: PyTree, steps: Count) -> Outcome:
        """`z` is the controller's last state, or None if that is not at hand."""
        stalled = outside = cast(Outcome, Status.OK)
        if watch.span and z is not None:
            is_stalled = undifferentiated(self._is_stalled, last, z, watch.span[1] - watch.span[0])
            stalled = fail_if(is_stalled, Status.LOST_IN_ROUNDING)
        if watch.violation:
            is_outside = watch.violation.is_outside(last.y, last.u, self.is_calm)
            outside = fail_if(is_outside & (steps >= _FEWEST_STEPS), Status.OUTSIDE_LIMITS)
            if z is not None:
                outside = unless_softened(outside, status_in_loop(self.controller, z))
        return first_failure(stalled, outside)

    def _is_stalled(self, last: Signals, z: PyTree, span: Output) -> Flag:
        """Whether an input stands still, and would even if y were off by 1 % of its range."""

        def next_input(y: Output) -> Input:
            return jnp.atleast_1d(self.controller.input(self.controller.step(z, y, last.t)))

        u, gain = value_and_jacobian(next_input, last.y)
        answer = matvec(jnp.abs(gain), jnp.maximum(span / 100, 8 * epsilon() * jnp.abs(last.y)))
        grain = epsilon() * jnp.abs(u)
        return jnp.any((jnp.abs(u - last.u) <= 2 * grain) & (answer > 0) & (answer < grain / 4))


def ending_of(loop: ClosedLoop) -> Ending:
    judged = in_charge(loop.controller, loop.plant)
    return Ending(loop.controller, judged, limits_at_rest(judged) is not None and is_calm(loop))


def limits_of(loop: ClosedLoop) -> FinalLimits | None:
    return limits_at_rest(in_charge(loop.controller, loop.plant))


def is_calm(loop: ClosedLoop) -> bool:
    """Whether nothing moves it from outside, but for a few steps."""
    is_random = dithering_in(loop.controller) or is_imperfect(loop.controller)
    return not is_random and all(
        is_stepwise(signal) and signal.jump_count <= len(signals_in(signal))
        for signal in signals_in(loop)
    )


def _rows(limits: AbstractSet, y: Vector) -> tuple[Vector, Vector]:
    """By how much each is broken, and the size of its terms."""
    if limits.is_box:
        values, sizes, (lower, upper) = y, jnp.abs(y), limits.entry_bounds()  # type: ignore[misc]
    else:
        A, lower, upper = limits.as_rows(len(y))  # type: ignore[misc]
        values, sizes = matvec(A, y), matvec(jnp.abs(A), jnp.abs(y))
    return jnp.maximum(lower - values, values - upper), sizes


def _excess(limits: AbstractSet, y: Vector) -> Scalar:
    """The sum over the rows, each less what a solver's tolerance and rounding explain."""
    beyond, sizes = _rows(limits, y)
    return total(jnp.maximum(beyond - by_precision(1e-6, 1e-4) * sizes, 0.0))


def unless_softened(outside: Outcome, last_step: Outcome) -> Outcome:
    """A last step that could not meet the limits has said so already, and why."""
    return namespace(outside, last_step).where(last_step == Status.OK, outside, np.int32(Status.OK))


def check_ending(ending: Ending, rows: Signals, z: PyTree) -> Outcome:
    """For a whole trajectory, whose last state is `z`."""
    controllers, calm, steps = (ending.controller, ending.judged), ending.is_calm, len(rows.t) - 1
    if not (ending.may_stall or ending.limits and steps >= _FEWEST_STEPS):
        return Status.OK
    rows = rows._replace(x=rows.x[:, :0], w=rows.w[:, :0])
    # In pieces of one length, which compile once for runs of all lengths.
    size, watch = steps + 1 if is_traced(rows) else _PIECE, None
    for first in range(0, steps + 1, size):
        numbers = np.minimum(np.arange(first, first + size, dtype=np.int32), steps)
        piece = rows_of(rows, numbers)
        watch = _blank_watch(controllers, rows.y[0]) if watch is None else watch
        watch, status = _over_piece(controllers, calm, watch, piece, numbers, np.int32(steps), z)
    return status


@by_signature
def _blank_watch(controllers: _Pair, y: Output) -> Watch:
    return Ending(*controllers, False).first(y)


@executable()
def _over_piece(
    controllers: _Pair,
    calm: bool,
    watch: Watch,
    rows: Signals,
    numbers: Numbers,
    steps: Numbers,
    z: PyTree,
) -> tuple[Watch, StatusCode]:
    ending = Ending(*controllers, calm)
    watch = select(numbers[0] == 0, ending.first(rows.y[0]), watch)
    watch = lax.scan(lambda w, row: (ending.after(w, *row, steps), None), watch, (rows, numbers))[0]
    return watch, as_code(ending.status(watch, rows_of(rows, -1), z, steps))
