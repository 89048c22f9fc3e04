"""A user's function as part of the key to compiled programs."""

import collections
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .snapshots import snapshot

# How often a function was traced after its values had changed since a snapshot. Programs under the
# earlier count hold other values than the snapshot says.
_outdated: collections.Counter[str] = collections.Counter()


class _Calls(dict[str, PyTree]):
    """The shapes of the arguments that a function has been called with, by their description."""


_calls: weakref.WeakValueDictionary[tuple[str, int], _Calls] = weakref.WeakValueDictionary()


class UserCode:
    """A function, together with the values that it reads at this moment.

    JAX tells functions apart by identity, and so would go on running a bound method or a closure
    with the numbers that it held when it was first compiled.
    """

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn, self._snapshot = fn, snapshot(fn)
        self._version = self._snapshot, _outdated[self._snapshot]
        self.calls = _calls.setdefault(self._version, _Calls())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserCode) and (self.fn, self._version) == (
            other.fn,
            other._version,
        )

    def __hash__(self) -> int:
        return hash(self._version)

    def __repr__(self) -> str:
        return repr(self.fn)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"calls": _Calls()}

    def __call__(self, *args: PyTree, **kwargs: PyTree) -> Any:
        if not self.is_current():
            _outdated[self._snapshot] = max(_outdated[self._snapshot], self._version[1] + 1)
        result = self.fn(*args, **kwargs)
        shapes = jax.tree.map(_shape_of, (args, kwargs), is_leaf=lambda leaf: leaf is None)
        self.calls.setdefault(repr(shapes), shapes)
        return result

    def is_current(self) -> bool:
        return snapshot(self.fn) == self._snapshot


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct | str:
    if eqx.is_array(leaf) or type(leaf) in (int, float):
        return jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf))
    return type(leaf).__name__
