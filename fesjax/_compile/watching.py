"""Calls of a user's code that cannot be traced ahead, such as the methods of their own classes.

While a program is traced, each such call is recorded. Before the program is used in a later call,
the calls are traced again, alone. If each gives what it gave then, so would the whole program.
"""

import functools
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .digests import Description, describe_function, digest
from .scopes import CallScope, Versions, current, repeating
from .signatures import Fixed, Signature, split
from .traces import traced

Tree = TypeVar("Tree")


def is_library(thing: object) -> bool:
    """A class of fesjax's, or one of its functions that has captured nothing."""
    if isinstance(thing, types.FunctionType):
        module = None if thing.__closure__ else thing.__globals__.get("__name__")
    else:
        module = thing.__module__ if isinstance(thing, type) else None
    return isinstance(module, str) and module.startswith("fesjax.")


class Call(NamedTuple):
    """`fn` may be what another call returned: that call, and the place among its functions."""

    owner: object  # the user's function or class
    fn: "Callable[..., PyTree] | tuple[Call, int]"
    arguments: Signature
    error: type[Exception] | None = None

    def abstract(self) -> list[jax.core.AbstractValue]:
        earlier = self.fn[0].abstract() if isinstance(self.fn, tuple) else []
        return earlier + [a for a in self.arguments.leaves if type(a) is not Fixed]  # type: ignore[misc]

    def repeat(self, arrays: Iterator[Array]) -> PyTree:
        fn = self.fn
        if isinstance(fn, tuple):
            fn = _without_functions(fn[0].repeat(arrays))[1][fn[1]]
        args, kwargs = jax.tree.map(_as_array, self.arguments.filled(arrays))
        return fn(*args, **kwargs)


class Outcome(NamedTuple):
    description: Description | None
    result: Signature | None


class Unknown:
    """An outcome that equals no other. Its program is traced again in each call."""


def outcome_of(call: Call, now: CallScope) -> Outcome | Unknown:
    if call not in now.known:
        now.known[call] = _repeated(call, now)
    return now.known[call]  # type: ignore[return-value]


def _repeated(call: Call, now: CallScope) -> Outcome | Unknown:
    def repeat(*arrays: Array) -> PyTree:
        return _without_functions(call.repeat(iter(arrays)))[0]

    try:
        with repeating():
            operations, result = traced(now, repeat, call.abstract())
    except Exception as error:  # also for arguments that held tracers of the finished trace
        return Outcome(None, None) if type(error) is call.error else Unknown()
    with now.user_code(always=True):
        description = describe_function(operations)
    return Outcome(description, result) if description.is_complete else Unknown()


def watched(owner: object, fn: Callable[..., PyTree], /, *args: PyTree, **kwargs: PyTree) -> Any:
    """`fn(*args, **kwargs)`, which is recorded if a program is being traced."""
    return _watched(owner, fn, fn, args, kwargs)


def _watched(
    owner: object,
    recorded: Callable[..., PyTree] | tuple[Call, int],
    fn: Callable[..., PyTree],
    args: tuple,
    kwargs: dict,
) -> PyTree:
    if (now := current()) is None:
        return fn(*args, **kwargs)
    if (calls := now.calls) is None:
        with now.user_code():
            return fn(*args, **kwargs)
    call = Call(owner, recorded, split(jax.tree.map(_as_known, (args, kwargs)), jax.typeof)[1])
    try:
        with now.user_code():
            result = fn(*args, **kwargs)
    except Exception as error:
        calls[call._replace(error=type(error))] = None
        raise
    calls[call], places = None, itertools.count()

    def follow(returned: Callable[..., PyTree]) -> Callable[..., PyTree]:
        source = call, next(places)
        return lambda *args, **kwargs: _watched(owner, source, returned, args, kwargs)

    return map_user_code(result, follow)


def record_unknown() -> None:
    """Say that the program which is being traced holds code that cannot be watched."""
    if (now := current()) and now.calls is not None:
        now.calls[Call(None, _fail, split(((), {}))[1])] = None


def _fail() -> None:
    raise NotImplementedError


class _Known:
    """An array that was not traced. The user's code may look at it, so it stays as it is."""

    def __init__(self, array: Array) -> None:
        self.array, self.digest = array, digest(array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


def _as_known(leaf: Array) -> Array | _Known:
    return _Known(leaf) if eqx.is_array(leaf) and not isinstance(leaf, jax.core.Tracer) else leaf


def _as_array(leaf: Array | _Known) -> Array:
    return leaf.array if isinstance(leaf, _Known) else leaf


def _without_functions(result: PyTree) -> tuple[PyTree, list[Callable[..., PyTree]]]:
    functions = []

    def taken_out(fn: Callable[..., PyTree]) -> str:
        functions.append(fn)
        return "a function"

    return map_user_code(result, taken_out), functions


def warn_of_changes(now: CallScope, outcomes: dict[Call, Outcome | Unknown]) -> None:
    """For each function or part that gives something else than when it was first used."""
    for call, outcome in outcomes.items():
        if isinstance(outcome, Outcome) and outcome.description:
            key = call.fn if isinstance(call.fn, tuple) else None, call.arguments, now.settings
            for part in now.parts.values():
                if type(part) is call.owner or is_library(type(part)) and part == call.owner:
                    Versions.of(part).notice(name_of(part), key, outcome.description.digest)


def name_of(code: object) -> str:
    code = getattr(code, "fn", code) if is_library(type(code)) else code
    name = getattr(code, "__name__", None)
    return f"The function {name}" if isinstance(name, str) else f"This {type(code).__name__}"


class Part(eqx.Module):
    """A module that users subclass. All that fesjax asks of their subclass is watched."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if is_library(cls):
            return
        if not hasattr(cls.__getattribute__, "is_watched"):
            cls.__getattribute__ = _watching_attributes(cls.__getattribute__)  # type: ignore[method-assign, assignment]
        call = next(
            (vars(base)["__call__"] for base in cls.__mro__ if "__call__" in vars(base)), None
        )
        if call and not hasattr(call, "is_watched"):
            cls.__call__ = _watching_calls(call)  # type: ignore[method-assign]


def _watching_attributes(plain: Callable[[Part, str], object]) -> Callable[[Part, str], object]:
    def __getattribute__(part: Part, name: str) -> object:
        if current() is None or name.startswith("__"):
            return plain(part, name)
        if name in part.__dict__:
            return map_user_code(plain(part, name), WatchedTree)
        if isinstance(getattr(type(part), name, None), types.FunctionType):
            return functools.partial(watched, type(part), _method, part, name)
        return watched(type(part), getattr, part, name)

    __getattribute__.is_watched = True  # type: ignore[attr-defined]
    return __getattribute__


def _method(part: Part, name: str, /, *args: PyTree, **kwargs: PyTree) -> PyTree:
    return getattr(part, name)(*args, **kwargs)


def _watching_calls(plain: Callable[..., PyTree]) -> Callable[..., PyTree]:
    @functools.wraps(plain)
    def __call__(part: Part, *args: PyTree, **kwargs: PyTree) -> PyTree:
        if current() is None:
            return plain(part, *args, **kwargs)
        return watched(type(part), operator.call, part, *args, **kwargs)

    __call__.is_watched = True  # type: ignore[attr-defined]
    return __call__


class Holder(eqx.Module):
    """A module of fesjax's whose children go to the user's code alone, and so stay as they are."""


class WatchedTree(Holder):
    """A callable of the user's, with any leaves at the paths that they had."""

    _wrapped: Callable[..., PyTree]

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree:
        return watched(type(self._wrapped), operator.call, self._wrapped, *args, **kwargs)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") or "_wrapped" not in self.__dict__:
            raise AttributeError(name)
        return getattr(self._wrapped, name)


def map_user_code(
    tree: Tree,
    on_function: Callable[[Callable[..., PyTree]], object],
    on_holder: Callable[[Holder], Holder] = lambda holder: holder,
) -> Tree:
    """The tree with each callable of the user's replaced, if it is fesjax that would call it."""

    def within(tree: PyTree, is_ours: bool) -> PyTree:
        return jax.tree.map(lambda node: visit(node, is_ours), tree, is_leaf=_is_code)

    def visit(node: PyTree, is_ours: bool) -> PyTree:
        if not _is_code(node) or isinstance(node, type) or is_library(node):
            return node
        is_foreign = callable(node) and not isinstance(node, Part) and not is_library(type(node))
        if jax.tree_util.all_leaves([node]):
            return on_function(node) if is_foreign and is_ours else node
        children, structure = eqx.tree_flatten_one_level(node)
        mapped = within(children, is_library(type(node)) and not isinstance(node, Holder))
        pairs = zip(
            jax.tree.leaves(mapped, _is_code), jax.tree.leaves(children, _is_code), strict=False
        )
        if any(new is not old for new, old in pairs):
            node = jax.tree.unflatten(structure, mapped)
        if isinstance(node, Holder):
            return on_holder(node)
        return WatchedTree(node) if is_foreign and is_ours else node

    return within(tree, True)


def _is_code(node: object) -> bool:
    return isinstance(node, eqx.Module) or callable(node)


def meet_parts(now: CallScope, tree: PyTree) -> None:
    """Note the user's modules and wrapped functions, to which a warning may belong."""
    for node in jax.tree.leaves(tree, _is_code):
        if isinstance(node, eqx.Module):
            meet_parts(now, list(vars(node).values()))
            if not is_library(type(node)):
                now.parts[id(node)] = node
        elif isinstance(node, jax.tree_util.Partial) or callable(node) and is_library(type(node)):
            now.parts[id(node)] = node
