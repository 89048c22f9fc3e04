"""How many predictions a loop's governor makes in each step."""

import math
from typing import Protocol, TypeVar

import numpy as np

from .._arguments.checks import require
from .._arguments.status import Outcome, Status
from .._compile.outlines import with_fields
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Scalar
from ..controllers._base import AbstractController
from ..controllers._predicting import predictors_in


class GovernedLoop(Protocol):
    """What these functions read of a `ClosedLoop`."""

    @property
    def controller(self) -> AbstractController: ...
    @property
    def tau(self) -> Scalar: ...
    @property
    def rows(self) -> int: ...


Loop = TypeVar("Loop", bound=GovernedLoop)


def row_limit(loop: GovernedLoop) -> int:
    """Zero without a governor."""
    return max((part.max_rows for part in predictors_in(loop.controller)), default=0)


def exact_rows(loop: GovernedLoop) -> Scalar:
    with np.errstate(all="ignore"):  # the checks name a bad number
        counts = [part.rows_needed(loop.tau) for part in predictors_in(loop.controller)]
    return namespace(counts).max(namespace(counts).asarray([0.0, *counts]))


def rows_for(count: float) -> int:
    """Rounded up, so that similar loops share their programs. Further rows change nothing."""
    step = 2 ** max(math.ceil(math.log2(max(count, 2))) - 3, 6)
    return step * math.ceil(max(count, 2) / step)


def needed_rows(loop: GovernedLoop, if_traced: int) -> int:
    if not row_limit(loop):
        return 0
    if is_traced(count := exact_rows(loop)):
        return if_traced
    return rows_for(np.clip(np.nan_to_num(count), 0, row_limit(loop)))


def with_rows(loop: Loop, rows: int | None = None) -> Loop:
    """The loop with that many rows, or with what its numbers need if they are known."""
    rows = needed_rows(loop, loop.rows or row_limit(loop)) if rows is None else rows
    return loop if rows == loop.rows else with_fields(loop, rows=rows)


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
