"""A discrete plant's loop has its samples and its dead times on the plant's ticks."""

import numpy as np
from jaxtyping import Array

from .._arguments.checks import require
from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._numerics.expm import POWER_BITS
from .._numerics.precision import by_precision
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Flag, Numbers, Scalar
from ._capacity import SizedLoop
from ._delay import channels_of

MOST_TICKS = 2**POWER_BITS - 1  # in a period


class BetweenTicks(ValueError):
    """A known time is no multiple of dt."""


def ticks_in(time: Numbers, dt: Scalar) -> Array:
    """The whole ticks that have passed, as floats. 0.3 / 0.1 counts as 3."""
    xp = namespace(time, dt)
    ratio = xp.divide(time, dt)
    return xp.where(is_multiple(time, dt), xp.round(ratio), xp.floor(ratio))


def is_multiple(time: Numbers, dt: Scalar) -> Flag:
    xp = namespace(time, dt)
    ratio = xp.divide(time, dt)
    return xp.abs(ratio - xp.round(ratio)) <= by_precision(1e-12, 5e-7) * ratio


@np.errstate(all="ignore")  # other checks name a bad number
def check_multiples(loop: SizedLoop) -> Outcome:
    if (dt := loop.plant.sample_time()) is None:
        return Status.OK
    channels = channels_of(loop.plant, loop.delay)
    few = require(
        ~(ticks_in(loop.tau, dt) > MOST_TICKS),
        lambda: (
            f"tau = {loop.tau:g} spans more than {MOST_TICKS:,} ticks of dt = {dt:g}. Check that "
            "both have the same unit."
        ),
    )
    delays = _check_multiple("The dead time", channels.delays, dt) if channels else Status.OK
    return first_failure(_check_multiple("tau", loop.tau, dt), delays, few)


def _check_multiple(name: str, times: Array, dt: Scalar) -> Outcome:
    fits = is_multiple(times, dt)
    if is_traced(fits):
        return fail_if(~fits.all(), Status.BETWEEN_TICKS)
    if fits.all():
        return Status.OK
    time, tick = np.ravel(times)[~np.ravel(fits)][0], float(dt)
    below = np.floor(time / tick) * tick
    nearest = f"{below:.15g} or " * bool(below > 0 or name != "tau") + f"{below + tick:.15g}"
    raise BetweenTicks(
        f"{name} = {time:.15g} is no whole multiple of the discrete plant's dt = {tick:.15g}. Take "
        f"{nearest}."
    )
