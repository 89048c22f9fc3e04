"""Result codes. A batch cannot raise for one member, so each member carries one of these."""

import enum
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from .._numerics.structure import is_traced, namespace
from .._numerics.types import Flag, StatusCode


class Code(enum.IntEnum):
    """An enumeration that can be called on one entry of a JAX, NumPy or xarray result."""

    @classmethod
    def _missing_(cls, value: Any) -> Any:
        return cls(value.item()) if getattr(value, "shape", None) == () else None


class Status(Code):
    """How a computation ended. Results hold it as an integer array, one entry per batch member.

    >>> fes.Status(2).message
    'The state overflowed or became NaN: the loop diverged, or a function left its domain.'
    """

    # Files hold these numbers, so they never change.
    OK = 0
    INVALID_INPUT = 1
    NONFINITE = 2
    UNSTABLE_PLANT = 3
    SINGULAR_GAIN = 4
    NO_STEADY_STATE = 5
    NO_EQUILIBRIUM = 6
    MAX_STEPS = 7
    INACCURATE = 8
    PAST_DATA = 9
    QP_INFEASIBLE = 10
    QP_UNBOUNDED = 11
    QP_FAILED = 12
    SOFTENED = 13
    NOT_MONOTONE = 14
    OTHER_BRANCH = 15
    NOT_DIFFERENTIABLE = 16
    NO_SOLUTION = 17
    DELAY_TOO_LONG = 18
    WRONG_SIGN = 19
    NOT_AT_REST = 20
    UNGUARDED = 21
    TOO_MANY_ROWS = 22
    OUTSIDE_LIMITS = 23
    BETWEEN_TICKS = 24
    MISSED = 25
    OVERRIDDEN = 26
    INTERRUPTED = 27
    LOST_IN_ROUNDING = 28
    NOT_RUN = -1

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "Succeeded.",
    Status.INVALID_INPUT: (
        "A number is out of range, such as tau <= 0, NaN or lower > upper. "
        "Build this loop alone, outside jit and vmap, to see which."
    ),
    Status.NONFINITE: (
        "The state overflowed or became NaN: the loop diverged, or a function left its domain."
    ),
    Status.UNSTABLE_PLANT: (
        "The plant is not asymptotically stable. Stabilise it with an inner feedback first."
    ),
    Status.SINGULAR_GAIN: "The plant's DC gain is zero or singular, so u cannot steer y at rest.",
    Status.NO_STEADY_STATE: (
        "No isolated steady state of the plant was found. Check that it is stable, and that no "
        "state keeps what it has summed up, as an integrator or a queue does. A guess may "
        "help."
    ),
    Status.NO_EQUILIBRIUM: (
        "No equilibrium was found. The problem may be infeasible or unbounded, or its gradient "
        "NaN there, as that of norm(e)**2 is at zero. Another u0 may help."
    ),
    Status.MAX_STEPS: (
        "The integrator ran out of steps. Raise max_steps, or look for a switch that chatters. The "
        "default is implicit on a stiff plant of up to 1,000 states, or 10,000 in a narrow band. "
        "Under your own jit, it may need Adaptive(stiff=True)."
    ),
    Status.INACCURATE: (
        "The integrator's error estimate exceeds its tolerance. Take more steps per period, "
        "or use integrators.Adaptive."
    ),
    Status.PAST_DATA: "The run outlasts a signal's data. Give it after='hold' or after='repeat'.",
    Status.QP_INFEASIBLE: "The constraints of a quadratic program contradict each other.",
    Status.QP_UNBOUNDED: "A quadratic program is unbounded below. Add damping or bounds.",
    Status.QP_FAILED: (
        "A quadratic program was not solved to tolerance. Check that it is convex and finite; "
        "if it is badly conditioned, use float64."
    ),
    Status.SOFTENED: (
        "The linearised output constraints were infeasible at some sample, "
        "where the controller minimised their violation instead."
    ),
    Status.NOT_MONOTONE: "The game is not strongly monotone, or too weakly for default gains.",
    Status.OTHER_BRANCH: (
        "The run came to rest at another steady state or solution than the equilibrium, so errors "
        "against that mean nothing. Give x0 and u0 on the branch that the run reaches."
    ),
    Status.NOT_DIFFERENTIABLE: (
        "The plant's f or g has no derivative at rest, as sqrt, norm and atan2 have none at zero. "
        "Smooth it there, as in sqrt(x + 1e-12), or keep the input away from that point."
    ),
    Status.NO_SOLUTION: (
        "The plant's algebraic equations lost their solution, as at a voltage collapse. Keep the "
        "inputs within tighter bounds; if it happens at the start, give a better guess."
    ),
    Status.DELAY_TOO_LONG: (
        "A dead time spans more periods than the loop's max_delay_periods, or needs more past "
        "inputs than the 2,048 that a spectral radius allows. Take a longer period."
    ),
    Status.WRONG_SIGN: (
        "A wrong sign in the controller's sensitivity holds an input on its bound, away from the "
        "optimum. Compare it with plant.sensitivity(u) there."
    ),
    Status.NOT_AT_REST: (
        "The controller does not rest at the equilibrium, as when its set is not convex or its "
        "switches keep changing. So the loop has no spectral radius; judge it by the verdict."
    ),
    Status.UNGUARDED: (
        "The governor promises nothing here. It needs a linear plant that equals its model, "
        "without dead time or noise, which starts at rest within the limits, under a disturbance "
        "that is constant or within disturbance_bound."
    ),
    Status.TOO_MANY_ROWS: (
        "The governor needs more rows than its max_rows to see the plant settle. Take a larger "
        "margin, a longer period or narrower bounds on the inputs, or raise max_rows."
    ),
    Status.OUTSIDE_LIMITS: (
        "The run ends outside its limits, or keeps swinging across them, and gets no nearer. They "
        "may be out of reach, the sensitivity may be wrong there, or a gain too small or too large."
    ),
    Status.BETWEEN_TICKS: (
        "The period or a dead time is no whole multiple of the discrete plant's dt."
    ),
    Status.MISSED: "A measurement was missing, so the controller held its input and its state.",
    Status.OVERRIDDEN: (
        "Another input was applied than the controller had asked for. It stepped from that one, "
        "and froze its multipliers and whatever it learns."
    ),
    Status.INTERRUPTED: "The run ended early, at an error or an interrupt. Its samples are kept.",
    Status.LOST_IN_ROUNDING: (
        "The controller's steps are below float32's rounding of the input, so it may stand far "
        "from its goal. Use float64, or measure the input from its operating point."
    ),
    Status.NOT_RUN: "This point has not been computed yet.",
}


# A status that is known, or one per member of a batch.
Outcome: TypeAlias = Status | StatusCode


def fail_if(failed: Flag | bool, status: Status) -> StatusCode:
    return namespace(failed).where(failed, np.int32(status), np.int32(Status.OK))


def first_failure(*codes: Outcome) -> Outcome:
    """The first code that is not OK; a mere warning gives way to a later failure.

    It stays a plain `Status` while no code is an array.
    """
    first: Outcome = Status.OK
    for code in codes:
        if first is Status.OK:
            first = code
        elif code is not Status.OK:
            xp = namespace(first, code)
            first, code = (xp.asarray(operand, np.int32) for operand in (first, code))
            first = xp.where(succeeded(first) & (code != Status.OK), code, first)
    return first


def succeeded(status: Any) -> Any:
    """Whether the numbers are those of the loop as specified."""
    caveat = (status == Status.SOFTENED) | (status == Status.UNGUARDED)
    return (status == Status.OK) | caveat | (status == Status.OUTSIDE_LIMITS)


def as_code(status: Outcome | int) -> StatusCode:
    """As an array. A known status becomes NumPy's, which takes no compilation."""
    if not is_traced(status):
        return cast(StatusCode, np.asarray(status, dtype=np.int32))
    return jnp.asarray(status, dtype=jnp.int32)
