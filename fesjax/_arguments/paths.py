"""Attribute paths, such as "controller.gamma" or "plant.A[1, 1]", to the numbers in a module."""

import operator
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .._numerics.structure import is_traced
from .convert import as_array, unknown_name

Tree = TypeVar("Tree")

_ENTRY = re.compile(r"(.*)\[(-?\d+(?:,-?\d+)*)\]")


class Place(NamedTuple):
    """Which leaf a path names, and which entries of it."""

    leaf: int
    entry: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: type


def _spelled(keys: tuple[Any, ...]) -> str:
    path = ""
    for key, following in zip(keys, (*keys[1:], None), strict=True):
        if isinstance(key, jax.tree_util.SequenceKey):
            path += f"[{key.idx}]"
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


def locate(tree: Any, path: str) -> Place:
    tree = filled(tree, [path])
    named = {
        _spelled(keys): (position, leaf)
        for position, (keys, leaf) in enumerate(jax.tree.leaves_with_path(tree))
        if eqx.is_array_like(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
    }
    name = re.sub(r"\.(\d+)\b", r"[\1]", path.replace(" ", ""))
    entry: tuple[int, ...] = ()
    if name not in named and (match := _ENTRY.fullmatch(name)):
        name, entry = match[1], tuple(map(int, match[2].split(",")))
    if name not in named and f"{name}.value" in named:
        name += ".value"  # A constant signal stands for its value.
    if name not in named:
        raise unknown_name("parameter", path, (known for known in named if "._" not in known))
    position, leaf = named[name]
    shape = np.shape(leaf)
    if len(entry) > len(shape) or any(not -n <= i < n for i, n in zip(entry, shape, strict=False)):
        raise ValueError(f"{path} is out of range: {name} has shape {shape}.")
    # A Python int in a user's module, such as gain=1, is rarely meant to stay whole.
    whole = hasattr(leaf, "dtype") and leaf.dtype.kind in "iub"
    return Place(position, entry, shape[len(entry) :], int if whole else float)


def may_grow(path: str, place: Place) -> bool:
    """Whether a number may give way to a vector, as a bound or a gain may."""
    return not place.shape and not place.entry and ("." in path or path == "delay")


def value_at(tree: Any, path: str) -> Array:
    place = locate(tree, path)
    leaves = jax.tree.leaves(filled(tree, [path]))
    return as_array(path, leaves[place.leaf], place.dtype)[place.entry]


def with_values(tree: Tree, values: Mapping[str, Any]) -> Tree:
    """A copy with new numbers at the paths. One number fills a whole array."""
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
    return jax.tree.unflatten(structure, leaves)
