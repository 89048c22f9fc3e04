"""A hash of everything in Python that a function can be seen to read.

That is its code, its defaults, its closure, the globals that it names, and whatever those hold.
Installed libraries count by name alone. The hash is the same in every process, unless something
cannot be looked into; then that counts by its identity, or the hash equals no other.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import os
import pickle
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from .digests import digest

_MOST_OBJECTS = 20_000
_PLAIN = types.NoneType, bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.dtype
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(jax.__file__).parents[1]),
    str(Path(__file__).parents[1]) + os.sep,
)


class Opaque(Exception):
    """Something cannot be described."""


def snapshot(value: object) -> str:
    try:
        return Walk().digest(value)
    except (Opaque, RecursionError):
        return uuid.uuid4().hex


@functools.cache
def is_library(module: str | None) -> bool:
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return module != "__main__" and isinstance(file, str) and file.startswith(_LIBRARIES)


class Walk:
    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        # The hash of each object by its id, with the object, so that no other takes that id.
        self._seen: dict[int, tuple[str, object]] = {}

    def digest(self, value: object) -> str:
        self.visit(value)
        return self._hash.hexdigest()[:32]

    def note(self, *facts: object) -> None:
        self._hash.update(repr(facts).encode(errors="backslashreplace"))

    def visit(self, value: object, names: frozenset[str] = frozenset()) -> None:
        """`names` are those that the code mentions, and so may look up in a module."""
        if isinstance(value, _PLAIN):
            self.note(value)
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            self.array(value)
        elif isinstance(value, types.ModuleType):
            self.note(value.__name__)
            if not is_library(value.__name__):
                self._mentioned(vars(value), names)
        else:
            if id(value) not in self._seen:
                self._enter(value, names)
            self.note(self._seen[id(value)][0])

    def _enter(self, value: object, names: frozenset[str]) -> None:
        """Each object has its own hash, so that equal ones and identical ones count the same."""
        if len(self._seen) > _MOST_OBJECTS:
            raise Opaque
        outer, self._hash = self._hash, hashlib.sha256()
        self._seen[id(value)] = "a cycle", value
        for part in self.parts(value):
            self.visit(part, names)
        self._seen[id(value)], self._hash = (self._hash.hexdigest(), value), outer

    def array(self, value: Array | np.ndarray | np.generic) -> None:
        if isinstance(value, jax.core.Tracer) or value.dtype == object:
            raise Opaque
        self.note(digest(value))

    def parts(self, value: object) -> Iterable[object]:
        self.note(type(value).__name__)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, type):
            self.note(value.__module__, value.__qualname__)
            own = [base for base in value.__mro__ if not is_library(base.__module__)]
            return [item for base in own for item in vars(base).items() if _is_behaviour(*item)]
        if isinstance(value, tuple | list | dict | types.MappingProxyType):
            self.note(len(value))
            items = value.items() if isinstance(value, Mapping) else value
            return [type(value), *items, getattr(value, "__dict__", None)]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, types.CodeType):
            signature = value.co_varnames, value.co_argcount, value.co_kwonlyargcount
            return value.co_code, value.co_consts, value.co_names, value.co_flags, signature
        if isinstance(value, types.MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, property):
            return [value.fget]
        return self._instance(value)

    def _function(self, fn: types.FunctionType) -> Iterable[object]:
        cells = []
        for cell in fn.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that is not yet assigned
                cells.append(cell.cell_contents)
        if is_library(fn.__globals__.get("__name__")):
            self.note(fn.__module__, fn.__qualname__, fn.__code__.co_firstlineno)
            return cells
        names = frozenset(_names_in(fn.__code__))
        self._mentioned(fn.__globals__, names)
        for cell in cells:
            self.visit(cell, names)
        return fn.__code__, fn.__defaults__, fn.__kwdefaults__, vars(fn)

    def _mentioned(self, scope: Mapping[str, object], names: frozenset[str]) -> None:
        for name in sorted(names & scope.keys()):
            self.note(name)
            self.visit(scope[name], names - {name})

    def _instance(self, value: object) -> Iterable[object]:
        state = dict(getattr(value, "__dict__", {}))
        for base in type(value).__mro__:
            slots = (n for n, own in vars(base).items() if inspect.ismemberdescriptor(own))
            state |= {name: getattr(value, name, None) for name in slots if name[:2] != "__"}
        if isinstance(value, types.BuiltinFunctionType):
            return value.__qualname__, value.__self__
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if state or not is_library(type(value).__module__) or dataclasses.is_dataclass(value):
            return type(value), *(
                (n, state[n]) for n in sorted(state) if _is_behaviour(n, state[n])
            )
        try:
            return [pickle.dumps(value)]
        except Exception:  # what cannot be pickled fails in its own way
            return [id(value)]


def _is_behaviour(name: str, value: object) -> bool:
    """Not the bookkeeping that Python and dataclasses add."""
    if name.startswith("_abc_") or inspect.ismemberdescriptor(value):
        return False
    return name[:2] != "__" or name in ("__call__", "__getattr__", "__getitem__", "__wrapped__")


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
