"""Where a function changes from one smooth formula to another, read from its operations.

Each comparison, `floor`, `abs` and the like is a *switch*, with a number that names its branch.
Along a line, the first change of any branch can be found by bisection, provided that no switch can
return to its branch unseen. That holds if its operand is monotone until an earlier switch changes,
which is read from the operations too.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from .._compile.jax_internals import Operations, opened
from .._compile.rewriting import all_equations
from .types import Scalar, Vector


class _Course(enum.IntEnum):
    """Of each entry of a value, along a line, while no switch changes."""

    FIXED = 0
    AFFINE = 1
    MONOTONE = 2
    ANY = 3


class Kind(enum.Enum):
    JUMP = enum.auto()  # the value may jump
    KINK = enum.auto()  # only the slope does
    TIE = enum.auto()  # by which the derivative of a `max` picks its side
    EDGE = enum.auto()  # neither, but it may change as sharply, as `tanh` does
    TURN = enum.auto()  # a smooth function turns back, or leaves its domain
    PEAK = enum.auto()  # an exponential or the like makes a pulse of any turn of its operand


PULSES = Kind.KINK, Kind.EDGE, Kind.PEAK


class _Switch(NamedTuple):
    name: str
    kind: Kind
    is_monotone: bool
    branch: Array | None  # None within a loop, where it has no one value
    margin: Array | None  # smooth, and at a fixed level where the branch changes
    result: Array | None = None


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_COMPARISONS, _ROUNDINGS = _names("lt le gt ge"), _names("floor ceil round sign")
_JUMPS = _COMPARISONS | _ROUNDINGS | _names("rem argmax argmin atan2 bitcast_convert_type")
_KINKS = _names("abs max min clamp reduce_max reduce_min sort cummax cummin")
# The operands that each of these kinks compares; one alone is compared with zero.
_COMPARED: dict[str, list[tuple[int, ...]]] = {
    "abs": [(0,)],
    "max": [(0, 1)],
    "min": [(0, 1)],
    "clamp": [(1, 0), (1, 2)],
}
AT_ZERO = _COMPARISONS | {"sign", *_COMPARED}
_EDGES = _names("tanh logistic erf erfc atan")
_TURNS_AT_ZERO = _names("integer_pow square sqrt rsqrt cbrt log cosh")
_RISING = _names("exp exp2 expm1 log1p sinh asinh")
_SHARPENERS, _HIGH_POWER = _names("exp exp2 expm1 pow div"), 4
_SUMS = _names("add add_any sub reduce_sum cumsum scatter-add")
_MOVES = _names(
    """neg broadcast_in_dim concatenate convert_element_type copy dynamic_slice gather pad reshape
    dynamic_update_slice rev scatter select_n slice split squeeze stack stop_gradient tile transpose
    unstack"""
)
_CALLS = _names("jit remat2 closed_call custom_jvp_call custom_vjp_call")

_Value = tuple[Array, _Course]


class Switches:
    """Those of `fn(v, *others)` that depend on v. Any `others` may be changed but not followed."""

    def __init__(self, fn: Callable[..., PyTree], v: Array, *others: Array) -> None:
        self._traced = jax.make_jaxpr(fn)(v, *others)
        self._found: list[_Switch] = []
        equations = list(all_equations(self._traced.jaxpr))
        names = {equation.primitive.name for equation in equations}
        may_switch = names & (_JUMPS | _KINKS | _EDGES | _TURNS_AT_ZERO | _SHARPENERS)
        if may_switch or any(map(_truncates, equations)):
            jax.eval_shape(lambda *point: self._found.extend(self._read(*point)), v, *others)
            self._found = [_Switch(*switch[:3], None, None) for switch in self._found]

    def has(self, *kinds: Kind) -> bool:
        return any(switch.kind in kinds for switch in self._found)

    @property
    def may_hide_pulse(self) -> bool:
        """Whether it can look flat at a few points and be otherwise between them."""
        return self.has(Kind.JUMP, Kind.KINK, Kind.EDGE, Kind.PEAK)

    def unfound(self, *kinds: Kind) -> str | None:
        """The operation of a switch whose changes `first_change` may miss."""
        return next((s.name for s in self._found if s.kind in kinds and not s.is_monotone), None)

    def branches(self, v: Array, *others: Array, only_monotone: bool = False) -> Vector:
        chosen = [s for s in self._read(v, *others) if s.is_monotone or not only_monotone]
        return jnp.nan_to_num(_joined([s.branch for s in chosen if s.branch is not None]), nan=0.5)

    def jumps(self, v: Array, *others: Array) -> tuple[Vector, Vector]:
        """The branches of the switches that may jump, and their margins."""
        return self.of_kinds((Kind.JUMP,), v, *others)

    def of_kinds(self, kinds: Sequence[Kind], v: Array, *others: Array) -> tuple[Vector, Vector]:
        """The branches of those switches, and their margins."""
        chosen = [s for s in self._read(v, *others) if s.kind in kinds and s.branch is not None]
        return _joined([s.branch for s in chosen]), _joined([s.margin for s in chosen])

    def wandering(self, v: Array) -> Vector:
        """The operands at whose turns a pulse may lie that `first_change` does not find."""
        unfound = (s for s in self._read(v) if s.kind in PULSES and not s.is_monotone)
        return _joined([s.margin for s in unfound if s.margin is not None])

    def margins(self, v: Array, *others: Array) -> Vector:
        """Those of the comparisons and the kinks, which change their branches at zero."""
        read = self._read(v, *others)
        return _joined([s.margin for s in read if s.name in AT_ZERO and s.margin is not None])

    def _read(self, v: Array, *others: Array) -> list[_Switch]:
        found: list[_Switch] = []
        _run(self._traced, [(v, _Course.AFFINE), *((a, _Course.FIXED) for a in others)], found)
        return found


def first_change(
    branches_at: Callable[[Scalar], Vector], start: Scalar, end: Scalar
) -> tuple[Scalar, Scalar]:
    """The neighbouring numbers in [start, end] between which the branches first change.

    It needs 0 < start, since it bisects the numbers' bits. Without a change, both are `end`.
    """
    first, whole = branches_at(start), f"int{jnp.finfo(start.dtype).bits}"

    def number(bits: Array) -> Scalar:
        return lax.bitcast_convert_type(bits, start.dtype)

    def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] + ((ends[1] - ends[0]) >> 1)
        has_changed = jnp.any(branches_at(number(middle)) != first)
        return jnp.where(has_changed, ends[0], middle), jnp.where(has_changed, middle, ends[1])

    low, high = (lax.bitcast_convert_type(edge, whole) for edge in (start, end))
    low = jnp.where(jnp.any(branches_at(end) != first), low, high)
    low, high = lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halved, (low, high))
    return number(low), number(high)


@jax.custom_jvp
def slope_alone(value: Array) -> Array:
    """Zero, with the derivative of `value`, even where that is not finite."""
    return jnp.zeros_like(value)


slope_alone.defjvp(lambda values, slopes: (slope_alone(*values), slopes[0]))


def _joined(parts: Sequence[Array | None]) -> Vector:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(jnp.asarray(p, float)) for p in parts)])


def _is_float(variable: core.Var | core.Literal) -> bool:
    return jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.inexact)


def _truncates(equation: core.JaxprEqn) -> bool:
    is_conversion = equation.primitive.name == "convert_element_type"
    return is_conversion and _is_float(equation.invars[0]) and not _is_float(equation.outvars[0])


def _run(operations: Operations, inputs: Sequence[_Value], found: list[_Switch]) -> list[_Value]:
    jaxpr, constants = opened(operations)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: (c, _Course.FIXED) for v, c in zip(jaxpr.constvars, constants, strict=True)}

    def read(atom: core.Var | core.Literal) -> _Value:
        return (atom.val, _Course.FIXED) if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _step(equation, list(map(read, equation.invars)), found, jaxpr)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(
    equation: core.JaxprEqn, operands: list[_Value], found: list[_Switch], within: core.Jaxpr
) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    values, courses = [v for v, _ in operands], [course for _, course in operands]
    is_lookup = str(params.get("name")).lstrip("_").startswith("searchsorted")
    if any(courses) and name in _CALLS and not is_lookup:
        return _run(params.get("jaxpr") or params["call_jaxpr"], operands, found)
    if any(courses) and name == "cond":
        cases = zip(*(_run(case, operands[1:], found) for case in params["branches"]), strict=True)
        return [(lax.select_n(values[0], *(v for v, _ in c)), max(k for _, k in c)) for c in cases]
    results = _bound(equation, values, within)
    if not any(courses):
        course = _Course.FIXED
    elif is_lookup or "searchsorted" in str(params.get("_prim", "")).lower():
        is_monotone = not courses[0] and courses[1] < _Course.ANY
        margin = _from_nearest(values[0], values[1], results[0])
        found.append(_Switch("searchsorted", Kind.JUMP, is_monotone, results[0], margin))
        course = _Course.FIXED
    else:
        course = _course_of(equation, values, courses, results[0] if results else None, found)
    pairs = zip(results, equation.outvars, strict=True)
    return [(result, course if _is_float(v) else _Course.FIXED) for result, v in pairs]


def _bound(equation: core.JaxprEqn, values: list[Array], within: core.Jaxpr) -> list[Array]:
    pairs = zip(equation.invars, values, strict=True)
    operands = {atom: value for atom, value in pairs if not isinstance(atom, core.Literal)}
    parts = list(operands), equation.outvars, [equation], equation.effects
    alone = core.Jaxpr([], *parts, debug_info=within.debug_info.with_unknown_names())
    return jax.core.eval_jaxpr(alone, [], *operands.values())


def _from_nearest(table: Array, query: Array, place: Array) -> Array:
    """The distance from the entry of a sorted table that is nearest."""
    below, above = (query - jnp.take(table, i, mode="clip") for i in (place - 1, place))
    return jnp.where(jnp.abs(below) < jnp.abs(above), below, above)


def _of_sum(courses: Sequence[_Course]) -> _Course:
    stays = max(courses) <= _Course.AFFINE or sum(map(bool, courses)) == 1
    return max(courses) if stays else _Course.ANY


def _course_of(
    equation: core.JaxprEqn,
    values: list[Array],
    courses: list[_Course],
    result: Array | None,
    found: list[_Switch],
) -> _Course:
    """That of an operation's result. Its switch, if it has one, is added to `found`."""
    name, most, first = equation.primitive.name, max(courses), values[0]
    bent = max(most, _Course.MONOTONE)

    def note(kind: Kind, course: _Course, branch: Array | None, margin: Array | None) -> None:
        margin = None if branch is None else jnp.broadcast_to(margin, jnp.shape(branch))  # type: ignore[arg-type]
        found.append(_Switch(name, kind, course < _Course.ANY, branch, margin, result))

    if any(jnp.iscomplexobj(value) for value in values):
        return _Course.ANY
    if name in _COMPARISONS:
        note(Kind.JUMP, _of_sum(courses), result, first - values[1])
        return _Course.FIXED
    if name == "eq" and all(courses) and most is _Course.ANY:
        note(Kind.TIE, most, None, None)
        return _Course.FIXED
    if name in _ROUNDINGS or _truncates(equation):
        note(Kind.JUMP, most, result, first)
        return _Course.FIXED
    if name == "bitcast_convert_type" and jnp.issubdtype(jnp.result_type(first), jnp.floating):
        note(Kind.JUMP, most, jnp.signbit(first), first)  # as `copysign` reads it
        return _Course.FIXED
    if name in ("argmax", "argmin") and jnp.shape(first)[axis := equation.params["axes"][0]] > 1:
        ranked = jnp.moveaxis(jnp.sort(first if name == "argmin" else -first, axis), axis, 0)
        note(Kind.JUMP, _of_sum(courses * 2), result, ranked[1] - ranked[0])
        return _Course.FIXED
    if name == "div" and all(courses):  # x / |x| is a sign
        moduli = [s for s in found if s.name == "abs" and any(s.result is v for v in values)]
        found.extend(s._replace(kind=Kind.JUMP) for s in moduli)
    sharpened = int(name == "div" or name == "pow" and not courses[0])
    is_high = name == "integer_pow" and abs(equation.params["y"] - 2) > _HIGH_POWER - 2
    if (name in _SHARPENERS or is_high) and courses[sharpened] > _Course.AFFINE:
        note(Kind.PEAK, courses[sharpened], jnp.zeros_like(values[sharpened]), values[sharpened])
    if name == "rem" and result is not None:
        course = _Course.ANY if courses[1] else most
        note(Kind.JUMP, course, jnp.round((first - result) / values[1]), first / values[1])
        return course
    if name in _COMPARED:
        pairs = _COMPARED[name]
        for pair in pairs:
            margin = values[pair[0]] - (values[pair[1]] if len(pair) > 1 else 0)
            note(Kind.KINK, _of_sum([courses[i] for i in pair]), margin > 0, margin)
        return max(_of_sum([courses[i] for i in pair]) for pair in pairs)
    if name in ("sin", "cos"):
        note(Kind.TURN, most, jnp.floor(first / (math.pi / 2)), first)
        return bent
    is_square = name == "mul" and equation.invars[0] is equation.invars[1]
    if name in _EDGES | _TURNS_AT_ZERO or is_square or name == "pow" and not courses[1]:
        note(Kind.EDGE if name in _EDGES else Kind.TURN, most, first > 0, first)
        return bent
    if name == "div" and not courses[0]:
        note(Kind.TURN, most, values[1] > 0, values[1])
        return bent
    if name in _RISING or name == "pow" and not courses[0]:
        return bent
    if name in _MOVES or name in ("mul", "div") and not all(courses):
        return most
    if name in _SUMS or name == "dot_general" and not all(courses):
        mixes = name not in ("add", "add_any", "sub") and max(map(jnp.size, values)) > 1
        return _of_sum(courses * (1 + mixes))
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in all_equations(jaxpr))
    for hidden in (equation, *inner):
        if (name := hidden.primitive.name) in _JUMPS | _KINKS and _is_float(hidden.invars[0]):
            note(Kind.JUMP if name in _JUMPS else Kind.KINK, _Course.ANY, None, None)
    return _Course.ANY
