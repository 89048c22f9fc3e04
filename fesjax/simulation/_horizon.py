"""How long a run lasts."""

from typing import Any

import jax.numpy as jnp

from .._arguments.checks import positive
from .._arguments.convert import as_count, as_scalar
from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._numerics.precision import just_after
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Numbers, Scalar
from ..signals._base import signals_in
from ._loop import ClosedLoop

MAX_STEPS = 2**31 - 2  # the counters have 32 bits


def as_horizon(steps: int | None, duration: Numbers) -> tuple[Any, Any]:
    if (steps is None) == (duration is None):
        raise ValueError(
            f"Give either steps or duration{'' if steps is None else ', and not both'}."
        )
    if steps is not None:
        return within_limit(as_count("steps", steps)), None
    duration = as_scalar("duration", duration)
    positive(duration=duration)
    return None, duration


def within_limit(steps: Numbers) -> int:
    if steps > MAX_STEPS:
        raise ValueError(
            f"A run may have at most {MAX_STEPS:,} steps, but this one has {float(steps):,.0f}. "
            "Check that tau and the duration have the same unit."
        )
    return int(steps)


def periods_within(duration: Any, tau: Any) -> Any:
    """The whole periods in `duration`, at least one, as a float. 0.3 / 0.1 counts as 3."""
    xp = namespace(duration, tau)
    return xp.maximum(xp.floor(just_after(xp.divide(duration, tau))), 1)


def rounded_up(steps: int) -> int:
    """By at most a quarter, so that a program for a known length serves many."""
    grain = max(2 ** (steps.bit_length() - 3), 8)
    return min(-(-steps // grain) * grain, MAX_STEPS - 16)


def traced_steps(duration: Scalar, tau: Scalar, most: int = MAX_STEPS - 1) -> tuple[Count, Outcome]:
    """The periods in `duration`, and a status if they are too many."""
    periods = periods_within(duration, tau)
    fits = periods <= most
    return jnp.where(fits, periods, 1).astype(jnp.int32), fail_if(~fits, Status.INVALID_INPUT)


def known_steps(loop: ClosedLoop, steps: int | None, duration: Numbers) -> int:
    steps, duration = as_horizon(steps, duration)
    if steps is not None:
        return steps
    if is_traced(duration, loop.tau):
        raise ValueError(
            "With duration, the number of rows depends on tau, which is traced here. Pass steps, "
            "or use sweep, which takes a common duration."
        )
    return within_limit(periods_within(duration, loop.tau))


def check_horizon(loop: ClosedLoop, steps: Any, tau: Any = None) -> Outcome:
    tau = loop.tau if tau is None else tau
    end = namespace(steps, tau).multiply(steps, tau)
    return first_failure(*(signal.check_horizon(end) for signal in signals_in(loop)))
