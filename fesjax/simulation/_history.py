"""How many past inputs a loop keeps for its dead times."""

import math
from typing import Protocol, TypeVar

import numpy as np
from jaxtyping import Array

from .._arguments.checks import nonnegative, require
from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._compile.outlines import with_fields
from .._numerics.structure import is_traced
from .._numerics.types import Scalar
from ..plants._base import AbstractPlant
from ._delay import channels_of, whole_periods


class DelayedLoop(Protocol):
    """What these functions read of a `ClosedLoop`."""

    @property
    def plant(self) -> AbstractPlant: ...
    @property
    def tau(self) -> Scalar: ...
    @property
    def delay(self) -> Array | None: ...
    @property
    def history(self) -> int: ...
    @property
    def max_delay_periods(self) -> int: ...


Loop = TypeVar("Loop", bound=DelayedLoop)


def delay_periods(loop: DelayedLoop) -> Scalar | None:
    """The whole periods in the longest dead time, or None if the loop has none."""
    if (channels := channels_of(loop.plant, loop.delay)) is None:
        return None
    with np.errstate(all="ignore"):  # the checks name a bad number
        return whole_periods(channels.delays, loop.tau).max()


def needed_history(loop: DelayedLoop, if_traced: int) -> int:
    if (periods := delay_periods(loop)) is None:
        return 0
    if is_traced(periods):
        return if_traced
    return history_for(np.clip(np.nan_to_num(periods), 0, loop.max_delay_periods))


def with_history(loop: Loop, history: int | None = None) -> Loop:
    """The loop with room for that many past inputs, or for what its numbers need if known."""
    if history is None:
        history = needed_history(loop, loop.history or loop.max_delay_periods + 1)
    return loop if history == loop.history else with_fields(loop, history=history)


def check_history(loop: DelayedLoop) -> Outcome:
    periods = delay_periods(loop)
    return Status.OK if periods is None else fail_if(periods >= loop.history, Status.DELAY_TOO_LONG)


def check_delay(loop: DelayedLoop) -> Outcome:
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


def history_for(periods: float) -> int:
    """How many past inputs to keep, rounded up so that similar delays share their programs."""
    needed = int(periods) + 1
    step = 2 ** max(math.ceil(math.log2(needed)) - 2, 1)
    return step * math.ceil(needed / step)
