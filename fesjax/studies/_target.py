"""What is swept or tuned: a loop with its paths, or a function with its keywords."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._arguments.functions import traceable
from .._arguments.paths import filled, with_values
from .._arguments.status import Outcome
from .._compile.functions import freshly_traced
from .._compile.lifting import Lifted
from .._compile.programs import executable
from .._compile.scopes import call_scope
from .._compile.signatures import split
from .._compile.traces import Trace
from .._compile.watching import record_unknown
from .._numerics.structure import inputs_in_use, is_traced
from .._numerics.types import Numbers
from ..analysis._equilibrium_problem import has_exact_sensitivity
from ..simulation._capacity import resized
from ..simulation._loop import ClosedLoop, check_loop

# A value for each name that varies.
Point: TypeAlias = Mapping[str, Numbers]
Buildable: TypeAlias = ClosedLoop | Callable[..., ClosedLoop]
Entry = TypeVar("Entry", bound=Callable[..., Any])


class Target(eqx.Module):
    """Builds a loop from named values. A name that is not one of the `keywords` is a path.

    A function is traced once, ahead of the programs. Its `loop` lacks the leaves that the keywords
    reach, and `trace` computes those. Where that cannot be done, each program calls `builder`.
    """

    loop: ClosedLoop | None
    keywords: tuple[str, ...] = eqx.field(static=True, default=())
    trace: Trace | None = eqx.field(static=True, default=None)
    numbers: Lifted | None = None
    builder: Callable[..., ClosedLoop] | None = eqx.field(static=True, default=None)
    history: int = eqx.field(static=True, default=0)  # the past inputs that every point keeps
    rows: int = eqx.field(static=True, default=0)  # and the predictions of its governor

    def __call__(self, values: Point) -> tuple[ClosedLoop, Outcome]:
        """The loop, and the status of its numbers."""
        loop = self.build(values)
        return loop, check_loop(loop, checked=self.loop)

    def build(self, values: Point) -> ClosedLoop:
        paths = {name: value for name, value in values.items() if name not in self.keywords}
        loop = with_values(self.base(values), paths)
        loop = resized(loop, rows=self.rows) if self.rows else loop
        return resized(loop, history=self.history) if self.history else loop

    def member(self, example: Point) -> ClosedLoop:
        """The loop at the example's keywords, as numbers. Nothing is changed at the paths."""
        arguments = {name: example[name] for name in self.keywords}
        if self.builder:
            return _called(self, arguments)
        return self._combined(evaluated, arguments)

    def members(self, points: Sequence[Point], varied: frozenset[str]) -> Iterator[ClosedLoop]:
        """The loops at those points that give one, as numbers. Only the `varied` paths are set."""
        for point in points:
            paths = {name: point[name] for name in point if name in varied - set(self.keywords)}
            with contextlib.suppress(ValueError):  # such a point gets a status
                # A loop that a program has built may hide that program's tracers.
                yield with_values(self.base(point) if self.builder else self.member(point), paths)

    def base(self, values: Point) -> ClosedLoop:
        arguments = {name: values[name] for name in self.keywords}
        if self.builder:
            record_unknown()
            return freshly_traced(build_with(self.builder, arguments))
        return self._combined(operator.call, arguments)

    def _combined(self, call: Callable[..., PyTree], arguments: Point) -> ClosedLoop:
        if self.trace is None or not self.trace.operations.out_avals:
            return cast(ClosedLoop, self.loop)
        return eqx.combine(self.loop, call(self.trace, self.numbers, jax.tree.leaves(arguments)))


@executable()
def evaluated(trace: Trace, numbers: Lifted, arrays: Sequence[Numbers]) -> PyTree:
    return trace(numbers, arrays)


@executable()
def _called(target: Target, arguments: Point) -> ClosedLoop:
    return target.base(arguments)


class TracedBuilder(NamedTuple):
    """The last two are None if each program must call the builder."""

    target: Target
    reached: dict[str, Sequence[int]] | None  # the positions of the leaves, for each keyword
    is_exact: bool | None  # whether the controller's sensitivity is the plant's


def trace_builder(
    builder: Callable[..., ClosedLoop], arguments: Point, paths: list[str]
) -> TracedBuilder:
    called = TracedBuilder(Target(None, tuple(arguments), builder=builder), None, None)
    if isinstance(builder, _CalledInPrograms):
        return called
    found: dict[str, Any] = {}

    def reached_leaves(**values: Numbers) -> PyTree:
        loop = filled(build_with(builder, values), paths)
        check_loop(loop)  # which raises for the known numbers
        found["is_exact"], loop = has_exact_sensitivity(loop), freshly_traced(loop)
        found["positions"] = np.flatnonzero([is_traced(leaf) for leaf in jax.tree.leaves(loop)])
        reached, found["loop"] = eqx.partition(loop, is_traced)
        return reached

    with call_scope() as now:
        trace = Trace(now, reached_leaves, split(((), arguments))[1])
    if not trace.description.is_complete:
        return called
    jaxpr = trace.operations.jaxpr
    uses = [inputs_in_use(jaxpr, [leaf]) for leaf in jaxpr.outvars]
    reached = {
        name: list(itertools.compress(found["positions"], (used[i] for used in uses)))
        for i, name in enumerate(sorted(arguments))
    }
    target = Target(found["loop"], tuple(arguments), trace, trace.numbers)
    return TracedBuilder(target, dict(reached), found["is_exact"])


def build_with(builder: Callable[..., ClosedLoop], arguments: Point) -> ClosedLoop:
    name = getattr(builder, "__name__", "target")
    what = f"With {', '.join(arguments)} varied, the function {name}"
    with call_scope() as now, now.user_code(), traceable(what):
        loop = builder(**arguments)
    if not isinstance(loop, ClosedLoop):
        raise TypeError(f"{name} must return a ClosedLoop, but returns {loop!r:.80}.")
    return loop


class _CalledInPrograms(functools.partial):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, _CalledInPrograms) and self.func == other.func

    def __hash__(self) -> int:
        return hash(self.func)


def calling_builder_if_needed(entry: Entry) -> Entry:
    """For `sweep` and `tune`, if the built loop hides a keyword's value where no trace has seen it.

    That may be a closure in an object of the user's own class. JAX refuses it as the first program
    is traced, before anything is computed or stored.
    """

    @functools.wraps(entry)
    def attempt(target: Buildable, *args: Any, **kwargs: Any) -> Any:
        try:
            return entry(target, *args, **kwargs)
        except jax.errors.UnexpectedTracerError:
            if not callable(target):
                raise
        return entry(functools.update_wrapper(_CalledInPrograms(target), target), *args, **kwargs)

    return attempt  # type: ignore[return-value]
