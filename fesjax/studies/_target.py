"""What is swept or tuned: a loop with its paths, or a function with its keywords."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arguments.convert import unknown_name
from .._arguments.functions import traceable
from .._arguments.parametric import keywords_of
from .._arguments.paths import filled, locate, with_values
from .._arguments.status import Outcome
from .._compile.devices import Effort
from .._compile.functions import at_this_moment
from .._compile.lifting import Lifted
from .._compile.moments import moment
from .._compile.outlines import split
from .._compile.programs import executable
from .._compile.traces import Trace
from .._compile.watching import record_unknown
from .._numerics.structure import inputs_in_use, is_traced
from .._numerics.types import Numbers
from ..analysis._equilibrium_problem import has_exact_sensitivity
from ..simulation._history import with_history
from ..simulation._loop import ClosedLoop, check_loop
from ._dependencies import Dependencies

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

    def __call__(self, values: Point) -> tuple[ClosedLoop, Outcome]:
        """The loop, and the status of its numbers."""
        loop = self.build(values)
        return loop, check_loop(loop, checked=self.loop)

    def build(self, values: Point) -> ClosedLoop:
        paths = {name: value for name, value in values.items() if name not in self.keywords}
        loop = with_values(self.base(values), paths)
        return with_history(loop, self.history) if self.history else loop

    def member(self, example: Point) -> ClosedLoop:
        """The loop at the example's keywords, as numbers. Nothing is changed at the paths."""
        if self.trace is None and self.builder is None:
            return self.base(example)
        return _member(self, {name: example[name] for name in self.keywords})

    def base(self, values: Point) -> ClosedLoop:
        arguments = {name: values[name] for name in self.keywords}
        if self.builder:
            record_unknown()
            return at_this_moment(build_with(self.builder, arguments))
        if self.trace and self.numbers is not None:
            return eqx.combine(self.loop, self.trace(self.numbers, jax.tree.leaves(arguments)))
        assert self.loop is not None
        return self.loop


class Family(NamedTuple):
    """A target, and what is known about all of its loops."""

    target: Target
    member: ClosedLoop
    dependencies: Dependencies
    # Whether each controller's sensitivity is its plant's; None to see that when tracing.
    is_exact: bool | None


def as_family(given: Buildable, example: Point) -> Family:
    """`example` has a value for each name that will vary, in its shape."""
    if isinstance(given, ClosedLoop):
        check_loop(given)
        loop = filled(given, example)
        dependencies = Dependencies.of(loop, {name: [locate(loop, name).leaf] for name in example})
        stays_exact = not dependencies.exactness and has_exact_sensitivity(loop)
        return Family(Target(loop), loop, dependencies, stays_exact)
    if not callable(given):
        raise TypeError(
            f"target must be a ClosedLoop or a function that returns one, but is {given!r:.80}."
        )
    known = keywords_of(given)
    keywords = [n for n in example if (n.isidentifier() if known is None else n in known)]
    arguments = {name: as_argument(given, name, example[name]) for name in keywords}
    paths = [name for name in example if name not in keywords]
    try:
        target, reached, is_exact = _traced(given, arguments, paths)
    except TypeError:
        _refuse_unknown(paths, known, None)
        raise
    member = filled(target.member(arguments), paths)
    _refuse_unknown(paths, known, member)
    if target.builder:
        reached = dict.fromkeys(keywords, range(len(jax.tree.leaves(member))))
    dependencies = Dependencies.of(member, reached | {n: [locate(member, n).leaf] for n in paths})
    is_exact = is_exact if dependencies.exactness.isdisjoint(paths) else False
    return Family(target, member, dependencies, is_exact)


def _traced(
    builder: Callable[..., ClosedLoop], arguments: Point, paths: list[str]
) -> tuple[Target, dict[str, Any], bool | None]:
    """The target, the leaves that each keyword reaches, and whether the sensitivity is exact."""
    called = Target(None, tuple(arguments), builder=builder), {}, None  # type: ignore[var-annotated]
    if isinstance(builder, _CalledInPrograms):
        return called
    found: dict[str, Any] = {}

    def reached_leaves(**values: Numbers) -> PyTree:
        loop = filled(build_with(builder, values), paths)
        check_loop(loop)  # which raises for the known numbers
        found["is_exact"], loop = has_exact_sensitivity(loop), at_this_moment(loop)
        found["positions"] = np.flatnonzero([is_traced(leaf) for leaf in jax.tree.leaves(loop)])
        reached, found["loop"] = eqx.partition(loop, is_traced)
        return reached

    with moment() as now:
        trace = Trace(now, reached_leaves, split(((), arguments))[1])
    if not trace.description.is_complete:
        return called
    jaxpr = trace.operations.jaxpr
    uses = np.reshape(
        [inputs_in_use(jaxpr, [leaf]) for leaf in jaxpr.outvars],
        (len(jaxpr.outvars), len(arguments)),
    )
    reached = {name: found["positions"][uses[:, i] > 0] for i, name in enumerate(sorted(arguments))}
    return Target(found["loop"], tuple(arguments), trace, trace.numbers), reached, found["is_exact"]


@executable(Effort.LEAST)
def _member(target: Target, arguments: Point) -> ClosedLoop:
    return target.base(arguments)


def build_with(builder: Callable[..., ClosedLoop], arguments: Point) -> ClosedLoop:
    name = getattr(builder, "__name__", "target")
    what = f"With {', '.join(arguments)} varied, the function {name}"
    with moment() as now, now.user_code(), traceable(what):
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


def as_argument(builder: Any, name: str, values: Any) -> np.ndarray:
    """Values of a builder's keyword. Whole numbers stay whole, unless its default is a float."""
    values = np.asarray(values)
    parameter = inspect.signature(builder).parameters.get(name)
    whole = values.dtype.kind in "iu" and not (parameter and isinstance(parameter.default, float))
    return values.astype(jnp.result_type(int if whole else float))


def _refuse_unknown(paths: list[str], known: list[str] | None, loop: ClosedLoop | None) -> None:
    for name in filter(str.isidentifier, paths):
        try:
            locate(loop, name)
        except ValueError:
            raise unknown_name("parameter", name, known or ()) from None
