"""A pytree as its arrays, and the signature that a trace depends on."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .jax_internals import at_top_level

Tree = TypeVar("Tree")

TILES = "fesjax_tiles"  # the one axis of our own mesh


@dataclasses.dataclass(frozen=True, eq=False)
class Pending:
    """An array from a program that may still be compiling. The next can be traced meanwhile."""

    shape: tuple[int, ...]
    dtype: np.dtype
    value: Callable[[], Array]


def _is_placed(array: Array) -> bool:
    return not isinstance(array, jax.core.Tracer) and getattr(array, "committed", False)


def is_on_users_mesh(array: Array) -> bool:
    """As one is that was made under `jax.set_mesh`. A program takes it from the host."""
    mesh = getattr(array.sharding, "mesh", None) if _is_placed(array) else None
    return mesh is not None and mesh.axis_names != (TILES,)


class Slot(NamedTuple):
    """The place of an array. Weak types are dropped, so that they need not be told apart."""

    shape: tuple[int, ...]
    dtype: Any  # NumPy's, or that of a random key
    sharding: jax.sharding.Sharding | None

    @classmethod
    def of(cls, array: Array) -> "Slot":
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        is_kept = _is_placed(array) and not is_on_users_mesh(array)
        return cls(array.shape, dtype, array.sharding if is_kept else None)

    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, sharding=self.sharding)


class Fixed(NamedTuple):
    """A leaf that is no array. Its type tells 1 from 1.0 and True."""

    kind: type
    value: object


_ARRAYS = jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct, Pending


class Signature(NamedTuple):
    """Equal for two trees if and only if one trace serves both."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]

    def filled(self, arrays: Iterable[object]) -> PyTree:
        given = iter(arrays)
        leaves = [leaf.value if type(leaf) is Fixed else next(given) for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def abstract(self) -> list[jax.ShapeDtypeStruct]:
        return [leaf.abstract() for leaf in self.leaves if type(leaf) is Slot]


def split(
    tree: PyTree, describe: Callable[..., Hashable] = Slot.of
) -> tuple[list[Array], Signature]:
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf for leaf in leaves if isinstance(leaf, _ARRAYS)]
    slots = (describe(a) if isinstance(a, _ARRAYS) else Fixed(type(a), a) for a in leaves)
    return arrays, Signature(structure, tuple(slots))  # type: ignore[return-value, arg-type]


def to_host(tree: Tree) -> Tree:
    """Each array as NumPy's, which can be sliced and joined without compiling anything."""

    def fetch(leaf: Array | Pending) -> Array | np.ndarray:
        array = leaf.value() if isinstance(leaf, Pending) else leaf
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        return array if is_key else np.asarray(array)

    return jax.tree.map(fetch, tree) if at_top_level() else tree


def rows_on_host(array: Array, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """`array[places]`. Only those leave a GPU, padded since it compiles each length of a gather."""
    if jax.default_backend() == "cpu":
        return np.asarray(array)[places]
    length = 4 ** -(-len(places[0]).bit_length() // 2)
    return np.asarray(array[tuple(np.resize(index, length) for index in places)])[: len(places[0])]


def to_device(tree: Tree) -> Tree:
    return jax.device_put(tree) if at_top_level() else tree


def with_fields(part: Tree, **fields: object) -> Tree:
    """A copy of a module, without running its constructor."""
    # Equinox holds on to all that `copy.copy` makes, as modules that are still being built.
    copy = object.__new__(type(part))
    vars(copy).update(vars(part) | fields)
    return copy
