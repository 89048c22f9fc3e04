"""Which parts of a loop a proof can read in full."""

import numpy as np

from ..._arguments.checks import modules_in
from ..._compile.watching import is_library
from ..._numerics.precision import float_type
from ..._numerics.structure import is_traced
from ..._numerics.types import Flag
from ...controllers._base import AbstractController
from ...controllers._sensitivity import AbstractSensitivity
from ...controllers.integers._controller import integers_in
from ...plants._base import AbstractPlant
from ...problems._base import AbstractProblem
from ...problems._penalties import AbstractPenalty
from ...problems._sets import AbstractSet
from ...signals._base import AbstractSignal
from ...simulation._loop import ClosedLoop, integrated_plant


class Unprovable(Exception):
    """An assumption of the proof fails. The message names it."""


class Assumptions:
    """Conditions on a loop's numbers. A known one raises if it fails; traced ones add up."""

    def __init__(self) -> None:
        self.hold: Flag | bool = True

    def require(self, holds: Flag | bool, otherwise: str) -> None:
        if is_traced(holds):
            self.hold &= holds
        elif not holds:
            raise Unprovable(otherwise)


# The methods that a class of the user's may define: those whose operations the proof reads, and
# those that change no run. Any other kind of part must be one of fesjax's own.
_MAY_DEFINE: dict[type, str] = {
    AbstractPlant: """names dynamics output readout has_feedthrough check_values check_stable
        first_state nominal_disturbance dense_size state_scale sample_time""",
    AbstractSensitivity: "step check_values count_inputs count_outputs check_sizes",
}
_PARTS = AbstractController, AbstractProblem, AbstractSet, AbstractPenalty, AbstractSignal


def require_float64() -> None:
    if float_type() != np.float64:
        raise Unprovable("the loop is in float32, whose rounding the proof does not allow for")


def require_no_integers(loop: ClosedLoop) -> None:
    if integers_in(loop.controller):
        raise Unprovable(
            "no proof covers the switches of MixedInteger. Sweep the metrics 'verdict' and "
            "'reversals' over the starts, or certify a loop without the integer inputs"
        )


def require_readable(loop: ClosedLoop, *others: AbstractPlant) -> None:
    """A class of the user's may claim anything, such as that its set is convex."""
    require_no_integers(loop)
    if integrated_plant(loop) is not None and not loop.integrator.is_accurate:
        kind = type(loop.integrator).__name__
        raise Unprovable(f"this {kind} is not known to follow the plant's equations")
    for part in modules_in((loop.plant, loop.controller, others)):
        if is_library(type(part)):
            continue
        name, base = type(part).__name__, next(filter(is_library, type(part).__mro__), None)
        if base in _MAY_DEFINE:
            assert base is not None
            own = {n for n in dir(base) if getattr(type(part), n) is not getattr(base, n)}
            if unread := sorted(n for n in own - set(_MAY_DEFINE[base].split()) if n[0] != "_"):
                raise Unprovable(f"the class {name} has its own {unread[0]}, which is not read")
            if base is AbstractSensitivity and type(part).__call__ is not base.__call__:
                raise Unprovable(f"the class {name} has its own __call__, which is not read")
        elif isinstance(part, (*_PARTS, *_MAY_DEFINE)):
            raise Unprovable(f"the proof does not know what the class {name} does")
