"""A user's function of arrays. Within a program it is its trace, and its numbers are leaves."""

import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .lifting import Lifted
from .scopes import CallScope, Versions, call_scope, current
from .signatures import Signature, Slot, split, with_fields
from .traces import Trace
from .watching import Holder, is_library, map_user_code, name_of, watched

Tree = TypeVar("Tree")

# The hashes of `Traces` that were called in a way that had not been traced ahead.
_called_otherwise: set[int] = set()


class UserFunction:
    """A function, and the arguments that it was tried on as its part was built, by their shapes."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn
        self.signatures: dict[tuple[Signature, bool], None] = {}  # each with the precision
        self._first: dict[Hashable, object] = {}  # what it gave for each, in this process

    def __eq__(self, other: object) -> bool:
        """To a user's own `jax.jit`, a part that is built again after an edit is a new one."""
        if self is other or not isinstance(other, UserFunction):
            return self is other
        if not _behave_alike(self.fn, other.fn):
            return False
        ours, theirs = self._first, other._first
        return all(ours[call] == theirs[call] for call in ours.keys() & theirs.keys())

    def __hash__(self) -> int:
        fn = getattr(self.fn, "__func__", self.fn)
        return hash(fn.__code__) if isinstance(fn, types.FunctionType) else id(fn)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_first": {}}

    def __repr__(self) -> str:
        return repr(self.fn)

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> Any:
        now = current()
        if now is None or is_library(self.fn):
            return self.fn(*args, **kwargs)
        if now.is_trial and now.calls is None:
            signature = _signature(args, kwargs)[1]
            if trace := self.trace(now, signature):
                self.signatures[signature, jax.enable_x64.value] = None
                return trace.result.filled(
                    jnp.zeros(a.shape, a.dtype) for a in trace.result.abstract()
                )
        return watched(self, self, *args, **kwargs)

    def trace(self, now: CallScope, signature: Signature) -> Trace | None:
        """None if it fails. The function itself then says why, when it is called."""
        key = id(self), signature
        if key not in now.known:
            try:
                trace = Trace(now, self.fn, signature)
            except Exception:
                return None
            now.known[key] = trace, self  # which keeps its id
            call, version = (signature, now.settings), trace.version()
            self._first.setdefault(call, version or object())
            if version:
                Versions.of(self).notice(name_of(self), call, version)
        return now.known[key][0]  # type: ignore[index]

    def traces(self, now: CallScope) -> list[Trace]:
        """One for each signature, or none if any cannot be described in full."""
        signatures = [s for s, x64 in list(self.signatures) if x64 == jax.enable_x64.value]
        traces = [self.trace(now, signature) for signature in signatures]
        complete = [trace for trace in traces if trace and trace.description.is_complete]
        return complete if len(complete) == len(traces) else []


def _behave_alike(one: object, other: object) -> bool:
    """At any moment. So does a lambda that is written again, if it has captured nothing."""
    if isinstance(one, types.FunctionType) and isinstance(other, types.FunctionType):
        captured = (fn.__closure__ or fn.__defaults__ or fn.__kwdefaults__ for fn in (one, other))
        is_same_code = one.__code__ == other.__code__ and one.__globals__ is other.__globals__
        return one is other or is_same_code and not any(captured)
    return one is other or isinstance(one, types.MethodType) and one == other


def _signature(args: tuple, kwargs: dict) -> tuple[list, Signature]:
    return split((args, kwargs), lambda array: Slot.of(array)._replace(sharding=None))


class Traces:
    """A function at one moment, without its numbers."""

    def __init__(self, function: UserFunction, traces: list[Trace]) -> None:
        self.function, self.fn, self.traces = function, function.fn, traces
        self._hash = hash(tuple(traces))

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Traces) or self.traces != other.traces:
            return self is other
        return self._hash not in _called_otherwise or self.function == other.function

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, numbers: tuple[Lifted, ...], args: tuple, kwargs: dict) -> Any:
        arrays, signature = _signature(args, kwargs)
        for trace, lifted in zip(self.traces, numbers, strict=True):
            if trace.arguments == signature:
                return trace(lifted, arrays)
        _called_otherwise.add(self._hash)
        return self.function(*args, **kwargs)


class TracedFunction(Holder):
    """The base of a module that holds a user's function."""

    _code: UserFunction | Traces = eqx.field(static=True)
    _numbers: tuple[Lifted, ...] = eqx.field(repr=False, metadata={"derived": "Use Parametric."})

    def _call(self, *args: PyTree, **kwargs: PyTree) -> Any:
        if isinstance(self._code, Traces):
            return self._code(self._numbers, args, kwargs)
        return self._code(*args, **kwargs)


def traces_in(module: eqx.Module) -> list[tuple[Trace, Lifted]]:
    """Those that the module holds itself, each with its numbers."""
    if not (isinstance(module, TracedFunction) and isinstance(module._code, Traces)):
        return []
    return list(zip(module._code.traces, module._numbers, strict=True))


def freshly_traced(tree: Tree) -> Tree:
    """The tree with each of the user's functions traced, and the rest of their code watched."""

    def with_traces(holder: Holder) -> Holder:
        if not (isinstance(holder, TracedFunction) and isinstance(holder._code, UserFunction)):
            return holder
        if jax.config.values["jax_disable_jit"] or not (traces := holder._code.traces(now)):
            return holder
        key = "traces", *map(id, traces)
        code = now.known.setdefault(key, Traces(holder._code, traces))
        return with_fields(holder, _code=code, _numbers=tuple(trace.numbers for trace in traces))

    with call_scope() as now:
        return map_user_code(tree, UserFunction, with_traces)
