"""The sizes that follow from a loop's numbers: its past inputs, and a governor's rows."""

import math
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Array

from .._arguments.checks import nonnegative, require
from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._compile.signatures import with_fields
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Scalar
from ..controllers._base import AbstractController
from ..controllers._predicting import predictors_in
from ..plants._base import AbstractPlant
from ._delay import channels_of, whole_periods


class GovernedLoop(Protocol):
    @property
    def controller(self) -> AbstractController: ...
    @property
    def tau(self) -> Scalar: ...


class SizedLoop(GovernedLoop, Protocol):
    """What these functions read of a `ClosedLoop`."""

    plant: AbstractPlant
    delay: Array | None
    max_delay_periods: int
    history: int
    rows: int


Loop = TypeVar("Loop", bound=SizedLoop)


def delay_periods(loop: SizedLoop) -> Scalar | None:
    """The whole periods in the longest dead time, or None if the loop has none."""
    if (channels := channels_of(loop.plant, loop.delay)) is None:
        return None
    with np.errstate(all="ignore"):  # the checks name a bad number
        return whole_periods(channels.delays, loop.tau).max()


def needed_history(loop: SizedLoop, if_traced: int) -> int:
    if (periods := delay_periods(loop)) is None:
        return 0
    if is_traced(periods):
        return if_traced
    return history_for(np.clip(np.nan_to_num(periods), 0, loop.max_delay_periods))


def check_history(loop: SizedLoop) -> Outcome:
    periods = delay_periods(loop)
    return Status.OK if periods is None else fail_if(periods >= loop.history, Status.DELAY_TOO_LONG)


def check_delay(loop: SizedLoop) -> Outcome:
    if (periods := delay_periods(loop)) is None:
        return Status.OK
    valid = nonnegative(delay=loop.delay)
    short = require(
        ~(periods > loop.max_delay_periods),
        lambda: (
            f"The dead time spans {periods:,.0f} periods of tau = {float(loop.tau):g}, above the "
            f"limit of {loop.max_delay_periods:,}. Check that both have the same unit. Take a "
            "longer period, or raise max_delay_periods."
        ),
        Status.DELAY_TOO_LONG,
    )
    return first_failure(valid, short)


def row_limit(loop: GovernedLoop) -> int:
    """Zero without a governor."""
    return max((part.max_rows for part in predictors_in(loop.controller)), default=0)


def exact_rows(loop: GovernedLoop) -> Scalar:
    with np.errstate(all="ignore"):  # the checks name a bad number
        counts = [part.rows_needed(loop.tau) for part in predictors_in(loop.controller)]
    return namespace(counts).max(namespace(counts).asarray([0.0, *counts]))


def rows_for(count: float) -> int:
    return _rounded_up(max(count, 2), 3, 64)


def history_for(periods: float) -> int:
    return _rounded_up(int(periods) + 1, 2, 2)


def _rounded_up(count: float, bits: int, least: int) -> int:
    """So that similar loops share their programs. Further room changes nothing."""
    step = max(2 ** (math.ceil(math.log2(count)) - bits), least)
    return step * math.ceil(count / step)


def sized(loop: Loop) -> Loop:
    """With the history and the rows that its numbers need, if they are known."""
    history = needed_history(loop, loop.history or loop.max_delay_periods + 1)
    return resized(loop, history=history, rows=needed_rows(loop, loop.rows or row_limit(loop)))


def resized(loop: Loop, **sizes: int) -> Loop:
    is_same = all(getattr(loop, name) == size for name, size in sizes.items())
    return loop if is_same else with_fields(loop, **sizes)


def needed_rows(loop: GovernedLoop, if_traced: int) -> int:
    if not row_limit(loop):
        return 0
    if is_traced(count := exact_rows(loop)):
        return if_traced
    return rows_for(np.clip(np.nan_to_num(count), 0, row_limit(loop)))


def check_rows(loop: GovernedLoop) -> Outcome:
    if not row_limit(loop):
        return Status.OK
    return require(
        (count := exact_rows(loop)) <= row_limit(loop),
        lambda: (
            f"At tau = {float(loop.tau):g} the governor needs {count:,.0f} rows to see the plant "
            f"settle, above its max_rows of {row_limit(loop):,}. Take a larger margin, a longer "
            "period or narrower bounds on the inputs, or raise max_rows."
        ),
        Status.TOO_MANY_ROWS,
    )
