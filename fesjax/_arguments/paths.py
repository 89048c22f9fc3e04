"""Attribute paths, such as "controller.gamma" or "plant.A[1, 1]", to the numbers in a module."""

import functools
import itertools
import operator
import re
from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.structure import is_traced, known_equal, namespace
from .convert import as_array, unknown_name

Tree = TypeVar("Tree")

_ENTRY = re.compile(r"(.*)\[(-?\d+(?:,-?\d+)*)\]")


class Place(NamedTuple):
    """Which leaf a path names, and which entries of it."""

    name: str  # the leaf's, in its usual spelling
    leaf: int
    entry: tuple[int | np.ndarray, ...]
    shape: tuple[int, ...]
    dtype: type


def spelled(keys: tuple[Any, ...]) -> str:
    path = ""
    for key, following in itertools.zip_longest(keys, keys[1:]):
        if isinstance(key, jax.tree_util.SequenceKey):
            path += f"[{key.idx}]"
        elif isinstance(key, jax.tree_util.FlattenedIndexKey):
            path += f"[{key.key}]"
        elif isinstance(key, jax.tree_util.DictKey):
            path += f".{key.key}"
        elif str(key) == "._wrapped":  # a program's wrapper around a user's module
            continue
        elif not (isinstance(following, jax.tree_util.DictKey) and str(key) == ".values"):
            path += str(key)  # A Parametric's values are its attributes.
    return path.lstrip(".")


def absent(meaning: float) -> Any:
    """A field that costs nothing while it is None, and that a path to it sets to `meaning`."""
    return eqx.field(metadata={"absent": meaning})


def derived(advice: str) -> Any:
    """A field that follows from others, and that no path may enter. The error gives `advice`."""
    return eqx.field(metadata={"derived": advice}, repr=False)


@functools.singledispatch
def derived_again(part: PyTree, before: PyTree) -> PyTree:
    """`part`, in which paths have changed numbers, with what its constructor derives from those.

    A class that copies or derives anything registers itself here.
    """
    return part


def has_changed(tree: PyTree, before: PyTree) -> bool:
    pairs = itertools.zip_longest(jax.tree.leaves(tree), jax.tree.leaves(before))
    return any(new is not old for new, old in pairs)


def following(value: Array, old_default: Array, new_default: Array) -> Array:
    """The new default, if `value` is the old one."""
    if np.shape(value) != np.shape(old_default) or known_equal(old_default, new_default):
        return value
    xp = namespace(value, old_default, new_default)
    return as_array("", xp.where(xp.all(xp.equal(value, old_default)), new_default, value))


def filled(tree: Tree, paths: Iterable[str]) -> Tree:
    """A copy with a number in each `absent` field that one of the paths names."""
    for path in paths:
        name = path.replace(" ", "").partition("[")[0]
        parent: object = tree
        for key in name.split(".")[:-1]:
            parent = getattr(parent, key, None)
        field = getattr(parent, "__dataclass_fields__", {}).get(name.rpartition(".")[2])
        if field and "absent" in field.metadata and getattr(parent, field.name) is None:
            value = as_array(path, field.metadata["absent"])
            tree = eqx.tree_at(operator.attrgetter(name), tree, value, is_leaf=lambda n: n is None)
    return tree


@functools.singledispatch
def place_by_alias(tree: PyTree, path: str) -> Place | None:
    """For a part that gives names to the entries of one of its arrays."""
    return None


def entries_at(arrays: Mapping[str, np.ndarray], path: str) -> np.ndarray | None:
    """The array or the entries that a path names, if it names any."""
    named = {_plain(name): array for name, array in arrays.items()}
    name, entry = _name_and_entry(path, named)
    if name not in named:
        return None
    _check_range(path, name, entry, named[name].shape)
    return np.asarray(named[name][entry])


def _plain(path: str) -> str:
    """One spelling for `a.0` and `a[0]`, and for `a['b']` and `a.b`."""
    path = re.sub(r"""\[['"](.*?)['"]\]""", r".\1", path.replace(" ", ""))
    return re.sub(r"\.(\d+)\b", r"[\1]", path)


def _name_and_entry(path: str, names: Container[str]) -> tuple[str, tuple[int, ...]]:
    name = _plain(path)
    entry: tuple[int, ...] = ()
    while name not in names and (match := _ENTRY.fullmatch(name)):
        name, entry = match[1], (*map(int, match[2].split(",")), *entry)
    return name, entry


def _check_range(path: str, name: str, entry: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(entry) > len(shape) or any(not -n <= i < n for i, n in zip(entry, shape, strict=False)):
        raise ValueError(f"{path} is out of range: {name} has shape {shape}.")


def locate(tree: Any, path: str) -> Place:
    tree = filled(tree, [path])
    if place := place_by_alias(tree, path):
        return place
    keyed = enumerate(jax.tree.leaves_with_path(tree))
    named = {
        _plain(spelled(keys)): (position, leaf, keys)
        for position, (keys, leaf) in keyed
        if eqx.is_array_like(leaf)
    }
    name, entry = _name_and_entry(path, named)
    if name not in named and f"{name}.value" in named:
        name += ".value"  # A constant signal stands for its value.
    if name not in named:
        raise unknown_name("parameter", path, paths_in(tree))
    position, leaf, keys = named[name]
    if advice := _advice_on(tree, keys):
        raise ValueError(f"{path} follows from other numbers, so it cannot be changed. {advice}")
    shape = np.shape(leaf)
    _check_range(path, name, entry, shape)
    # A Python int in a user's module, such as gain=1, is rarely meant to stay whole.
    whole = hasattr(leaf, "dtype") and leaf.dtype.kind in "iub"
    return Place(spelled(keys), position, entry, shape[len(entry) :], int if whole else float)


def _advice_on(tree: PyTree, keys: tuple[Any, ...]) -> str | None:
    """That of a `derived` field on the way to a leaf."""
    for key in keys:
        field = getattr(type(tree), "__dataclass_fields__", {}).get(getattr(key, "name", None))
        if field and "derived" in field.metadata:
            return field.metadata["derived"]
        children = jax.tree.leaves_with_path(tree, lambda node, parent=tree: node is not parent)
        tree = next(child for (found,), child in children if found == key)
    return None


def numbers_in(tree: PyTree) -> dict[str, Array]:
    """By their paths, with those that are private or derived."""
    leaves = jax.tree.leaves_with_path(tree)
    return {spelled(keys): leaf for keys, leaf in leaves if eqx.is_array_like(leaf)}


def paths_in(tree: PyTree) -> list[str]:
    """Those that a user may change."""
    leaves = jax.tree.leaves_with_path(tree)
    free = (keys for keys, leaf in leaves if eqx.is_array_like(leaf) and not _advice_on(tree, keys))
    return [path for path in map(spelled, free) if "._" not in path]


def may_grow(path: str, place: Place) -> bool:
    """Whether a number may give way to a vector, as a bound or a gain may."""
    return not place.shape and not place.entry and ("." in path or path == "delay")


def value_at(tree: Any, path: str) -> Array:
    place = locate(tree, path)
    leaves = jax.tree.leaves(filled(tree, [path]))
    return as_array(path, leaves[place.leaf], place.dtype)[place.entry]


def with_values(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy with new numbers at the paths. One number fills a whole array.

    What was copied or derived from them follows.
    """
    tree = filled(tree, values)
    leaves, structure = jax.tree.flatten(tree)
    for path, value in values.items():
        place = locate(tree, path)
        new, old = as_array(path, value, place.dtype), leaves[place.leaf]
        if new.shape not in ((), place.shape) and not may_grow(path, place):
            raise ValueError(f"{path} has shape {place.shape}, but the new value has {new.shape}.")
        if new.shape == place.shape and not place.entry or not np.shape(old):
            leaves[place.leaf] = new
        elif is_traced(old, new):
            leaves[place.leaf] = as_array(path, old, place.dtype).at[place.entry].set(new)
        else:
            entries: np.ndarray = np.array(old, dtype=place.dtype)
            entries[place.entry] = new
            leaves[place.leaf] = as_array(path, entries, place.dtype)
    return _refreshed(jax.tree.unflatten(structure, leaves), tree)


def _refreshed(tree: Tree, before: Tree) -> Tree:
    def visit(part: PyTree, old: PyTree) -> PyTree:
        if not isinstance(part, eqx.Module) or not has_changed(part, old):
            return part
        children, structure = eqx.tree_flatten_one_level(part)
        children = _refreshed(children, eqx.tree_flatten_one_level(old)[0])
        return derived_again(jax.tree.unflatten(structure, children), old)

    return jax.tree.map(visit, tree, before, is_leaf=lambda node: isinstance(node, eqx.Module))
