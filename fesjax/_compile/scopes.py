"""The scope of a public call. A user's code is traced once in it, and sees the values of then."""

import contextlib
import dataclasses
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar

import jax

from .._warn import warn
from .jax_internals import at_top_level, drop_traces, trace_settings

# Each scope leaves some 80 kB of traces in JAX's caches, which no later one can use.
_SCOPES_KEPT = 128
_MOST_VERSIONS = 256  # of one part, which may be used in ever new loops

_now: ContextVar["CallScope | None"] = ContextVar("scope", default=None)
_calling: ContextVar["CallScope | None"] = ContextVar("calling", default=None)
_is_repeating = ContextVar("repeating", default=False)
# Under a new value, JAX traces again what it has cached of a user's helpers in `jit` or `scan`.
_jax_context = jax.make_user_context(None)
_numbers = itertools.count(1)


@dataclasses.dataclass(eq=False)
class CallScope:
    settings: int = dataclasses.field(default_factory=lambda: hash(trace_settings()))
    # What has been found out about the user's code, and which of their parts have been met.
    known: dict[Hashable, object] = dataclasses.field(default_factory=dict)
    parts: dict[int, object] = dataclasses.field(default_factory=dict)
    # While a program is traced: the calls of the user's code that it makes.
    calls: dict[Hashable, None] | None = None
    # While a part is built: its functions are tried on shapes alone.
    is_trial: bool = False
    on_compile: Callable[[], None] | None = None
    _number: int | None = None

    @contextlib.contextmanager
    def entered(self) -> Iterator["CallScope"]:
        with _within(self, None):
            yield self

    @contextlib.contextmanager
    def having(self, **fields: object) -> Iterator[None]:
        before = {name: getattr(self, name) for name in fields}
        vars(self).update(fields)
        try:
            yield
        finally:
            vars(self).update(before)

    def user_code(self, *, always: bool = False) -> contextlib.AbstractContextManager[None]:
        """For running it. Any call of fesjax in there has a scope of its own."""
        # On numbers, a new context would compile each operation again.
        if at_top_level() and not always:
            return _within(None, None)
        if self._number is None:
            self._number = next(_numbers)
            if self._number % _SCOPES_KEPT == 0:
                drop_traces()
        return _within(None, self._number, self)


@contextlib.contextmanager
def _within(
    now: CallScope | None, number: int | None, caller: CallScope | None = None
) -> Iterator[None]:
    tokens = _now.set(now), _calling.set(caller)
    try:
        with _jax_context(number):
            yield
    finally:
        _now.reset(tokens[0])
        _calling.reset(tokens[1])


def current() -> CallScope | None:
    """None outside fesjax, and within a user's code."""
    return _now.get()


def calling() -> CallScope | None:
    """Within a user's code, the scope that is tracing it."""
    return _calling.get()


@contextlib.contextmanager
def call_scope() -> Iterator[CallScope]:
    """The present scope, or a new one. As a decorator, it marks a public call."""
    if now := _now.get():
        yield now
    else:
        with _outside_any_mesh(), _jax_context(None), CallScope().entered() as now:
            yield now


def _outside_any_mesh() -> contextlib.AbstractContextManager[object]:
    """That of `jax.set_mesh` is for the user's own work. A sweep has its own."""
    is_outside = jax.sharding.get_abstract_mesh().empty or not at_top_level()
    return contextlib.nullcontext() if is_outside else jax.set_mesh(None)


@contextlib.contextmanager
def repeating() -> Iterator[None]:
    """An old call, with the parts of then. Nobody is to be warned about those."""
    token = _is_repeating.set(True)
    try:
        yield
    finally:
        _is_repeating.reset(token)


@dataclasses.dataclass
class Versions:
    """What a user's function or part gave when it was first traced, for each kind of call."""

    first: dict[Hashable, object] = dataclasses.field(default_factory=dict)
    has_warned: bool = False

    @staticmethod
    def of(part: object) -> "Versions":
        """By its identity, since a module with arrays has no hash."""
        if id(part) not in _versions:
            weakref.finalize(part, _versions.pop, id(part), None)
        return _versions.setdefault(id(part), Versions())

    def notice(self, name: str, call: Hashable, version: object) -> None:
        if self.has_warned or _is_repeating.get():
            return
        if len(self.first) > _MOST_VERSIONS:
            self.first.popitem()
        if self.first.setdefault(call, version) != version:
            self.has_warned = True
            warn(
                f"{name} has changed since it was first used, or a value that it reads has. It "
                "runs with the values of this moment, but default gains and earlier results keep "
                "the old ones. To keep a value with the part, make it a default argument, as in "
                "`lambda x, u, w, k=k: ...`, or use Parametric. To change it, build the part again."
            )


_versions: dict[int, Versions] = {}
