"""All the loops of a study, and the checks that each is the one that the user means."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import modules_in
from .._arguments.convert import unknown_name
from .._arguments.parametric import keywords_of
from .._arguments.paths import Place, filled, locate, numbers_in
from .._compile.programs import by_signature
from .._compile.watching import is_library
from ..analysis._equilibrium_problem import has_exact_sensitivity
from ..controllers._model_sensitivity import guessing_model
from ..simulation._assumed_disturbance import check_assumed_disturbance
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import PeriodMap
from ._by_hand import first_difference, moved_aside
from ._dependencies import Dependencies
from ._target import Buildable, Point, Target, TracedBuilder, trace_builder

Columns = Mapping[str, np.ndarray]  # all the values of each name, along the first axis


class Family(NamedTuple):
    """A target, and what is known about all of its loops."""

    target: Target
    member: ClosedLoop
    dependencies: Dependencies
    # Whether each controller's sensitivity is its plant's; None to see that when tracing.
    is_exact: bool | None
    dtypes: dict[str, np.dtype]  # in which each name's values must come


def as_family(given: Buildable, columns: Columns) -> Family:
    if isinstance(given, ClosedLoop):
        check_loop(given)
        loop = filled(given, columns)
        places = _places(loop, list(columns))
        dependencies = Dependencies.of(loop, {name: [at.leaf] for name, at in places.items()})
        stays_exact = not dependencies.exactness and has_exact_sensitivity(loop)
        return Family(Target(loop), loop, dependencies, stays_exact, _dtypes(places))
    if not callable(given):
        raise TypeError(
            f"target must be a ClosedLoop or a function that returns one, but is {given!r:.80}."
        )
    known = keywords_of(given)
    keywords = {
        n: v for n, v in columns.items() if (n.isidentifier() if known is None else n in known)
    }
    paths = [name for name in columns if name not in keywords]
    try:
        traced, first = _as_by_hand(given, keywords, paths)
    except TypeError:
        _refuse_unknown(paths, known, None)
        raise
    member = filled(traced.target.member(first), paths)
    _refuse_unknown(paths, known, member)
    places = _places(member, paths)
    _refuse_overridden(traced.target, first, places)
    reached = traced.reached or dict.fromkeys(keywords, range(len(jax.tree.leaves(member))))
    dependencies = Dependencies.of(
        member, {**reached, **{n: [at.leaf] for n, at in places.items()}}
    )
    is_exact = traced.is_exact if dependencies.exactness.isdisjoint(paths) else False
    dtypes = _dtypes(places) | {name: value.dtype for name, value in first.items()}
    return Family(traced.target, member, dependencies, is_exact, dtypes)


def check_members(family: Family, points: Sequence[Point]) -> None:
    """What a loop's constructor checks only on known numbers."""
    if guessing_model(family.member.controller):
        varied = family.dependencies.exactness | family.dependencies.signals
        for loop in family.target.members(points if varied else points[:1], varied):
            check_assumed_disturbance(loop.controller, loop.disturbance, loop.u0, loop.tau)


def _dtypes(places: Mapping[str, Place]) -> dict[str, np.dtype]:
    return {name: jnp.result_type(place.dtype) for name, place in places.items()}


def _as_by_hand(
    builder: Callable[..., ClosedLoop], columns: Columns, paths: list[str]
) -> tuple[TracedBuilder, Point]:
    """The first trace that gives the loops that plain Python values give, and its first point."""
    for traced, first in _candidates(builder, columns, paths):
        if is_library(builder) or not columns:
            return traced, first
        if (difference := first_difference(builder, traced.target, first, columns)) is None:
            return traced, first
    raise ValueError(
        f"Traced by JAX, the function {getattr(builder, '__name__', 'target')} builds another loop "
        f"than it does from plain numbers: {difference}. It must give the same loop each time, and "
        "not ask for its arguments' types. If a whole number serves as a seed or an index and also "
        "in arithmetic, write the latter in floats, as in 2.0 ** -n."
    )


def _candidates(
    builder: Callable[..., ClosedLoop], columns: Columns, paths: list[str]
) -> Iterator[tuple[TracedBuilder, Point]]:
    """Python's whole numbers compute as floats do: 2 ** -1 is a half. But seeds must stay whole."""
    parameters = inspect.signature(builder).parameters
    defaults = {name: getattr(parameters.get(name), "default", None) for name in columns}
    whole = {
        n for n, v in columns.items() if v.dtype.kind in "iu" and type(defaults[n]) is not float
    }

    def traced_with(integers: set[str]) -> tuple[TracedBuilder, Point]:
        first = {n: as_dtype(n, v, int if n in integers else float)[0] for n, v in columns.items()}
        return trace_builder(builder, first, paths), first

    as_floats = {}
    for name in () if is_library(builder) else sorted(whole):
        with contextlib.suppress(Exception):  # as a whole number it will pass, or say what is wrong
            traced, first = traced_with(whole - {name})
            _try_a_period(traced.target, first)
            as_floats[name] = traced, first
    if len(as_floats) == 1:
        yield from as_floats.values()
    elif as_floats:
        yield traced_with(whole - as_floats.keys())
    yield traced_with(whole)


def _try_a_period(target: Target, first: Point) -> None:
    """The user's own classes may use a number as an index only once the loop runs."""
    if not all(is_library(type(part)) for part in modules_in(target.member(first))):
        _period(target, first)


@by_signature
def _period(target: Target, first: Point) -> None:
    period = PeriodMap(target.base(first))
    period.advance(period.start(), jnp.int32(0))


def as_dtype(name: str, values: np.ndarray, dtype: type | np.dtype) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        converted = values.astype(jnp.result_type(dtype))
    if converted.dtype.kind != "f" and np.any(converted != values):
        raise ValueError(f"The axis {name!r} must hold whole numbers that fit {converted.dtype}.")
    return converted


def _places(loop: ClosedLoop, paths: list[str]) -> dict[str, Place]:
    places = {path: locate(loop, path) for path in paths}
    for (one, here), (other, there) in itertools.combinations(places.items(), 2):
        if here.leaf == there.leaf and np.any(_entries(loop, here) & _entries(loop, there)):
            raise _same_number(one, other)
    return places


def _entries(loop: ClosedLoop, place: Place) -> np.ndarray:
    chosen = np.zeros(np.shape(jax.tree.leaves(loop)[place.leaf]), bool)
    chosen[place.entry] = True
    return chosen


def _refuse_overridden(target: Target, first: Point, places: Mapping[str, Place]) -> None:
    """A path must not set a number that a keyword sets. It may replace a default gain."""
    loop = filled(target.member(first), places) if places else None
    for keyword in first if places else ():
        other = filled(target.member({**first, keyword: moved_aside(first[keyword])}), places)
        before, after = numbers_in(loop), numbers_in(other)
        for path, place in places.items():
            parent, _, field = place.name.rpartition(".")
            with np.errstate(invalid="ignore"):
                moved = np.asarray(before[place.name]) != np.asarray(after[place.name])
            default = before.get(f"{parent}._defaults.{field}")
            if np.any(moved[place.entry]) and not np.array_equal(default, before[place.name]):  # type: ignore[arg-type]
                raise _same_number(keyword, path)


def _same_number(one: str, other: str) -> ValueError:
    return ValueError(
        f"{one!r} and {other!r} set the same number of the loop. Vary only one of them."
    )


def _refuse_unknown(paths: list[str], known: list[str] | None, loop: ClosedLoop | None) -> None:
    for name in filter(str.isidentifier, paths):
        try:
            locate(loop, name)
        except ValueError:
            raise unknown_name("parameter", name, known or ()) from None
