"""A state that is a PyTree of arrays, and the vector that holds its entries."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics.structure import namespace
from .._numerics.types import Vector
from .convert import as_array, as_vector
from .paths import spelled


class Layout(NamedTuple):
    """The leaves follow one another in JAX's order, each row by row."""

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]

    @classmethod
    def of(cls, name: str, example: PyTree) -> "Layout":
        keyed, structure = jax.tree.flatten_with_path(example)
        paths, shapes = tuple(spelled(keys) for keys, _ in keyed), []
        for path, (_, leaf) in zip(paths, keyed, strict=True):
            is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
            shapes.append(leaf.shape if is_shape else as_array(joined(name, path), leaf).shape)
        layout = cls(structure, tuple(shapes), paths)
        if layout.size == 0:
            raise ValueError(f"{name} must hold some numbers, but is {example!r:.80}.")
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_vector(self) -> bool:
        return self.paths == ("",) and len(self.shapes[0]) == 1

    def labels(self) -> list[str]:
        """One for each entry, such as "angle[0]"."""
        labels = [
            path + (str(list(index)) if index else "")
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        return [label if label[:1] not in ("", "[") else f"x{label}" for label in labels]

    def positions(self) -> dict[str, np.ndarray]:
        """Where the entries of each leaf stand in the vector, by its path."""
        return dict(zip(self.paths, self._leaves(np.arange(self.size)), strict=True))

    def tree(self, vectors: Array) -> PyTree:
        """Leading axes, such as time, stay in front in each leaf."""
        return jax.tree.unflatten(self.structure, self._leaves(vectors))

    def vectors(self, tree: PyTree) -> Array:
        """The inverse of `tree`."""
        rows = []
        for leaf, shape in zip(self.structure.flatten_up_to(tree), self.shapes, strict=True):
            rows.append(leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape)))
        return namespace(tree).concatenate(rows, axis=-1)

    def as_vector(self, name: str, value: Any) -> Vector:
        """From a user's tree, in which a number fills its leaf, or from the vector itself."""
        try:
            leaves = self.structure.flatten_up_to(value)
        except (TypeError, ValueError):
            if isinstance(value, Mapping) or hasattr(value, "_fields") or not _are_numbers(value):
                raise ValueError(
                    f"{name} must be a vector or a tree like the state, {self.structure}, but is "
                    f"{jax.tree.structure(value)}."
                ) from None
            return as_vector(name, value, self.size)
        arrays = []
        for path, shape, leaf in zip(self.paths, self.shapes, leaves, strict=True):
            array = as_array(joined(name, path), leaf)
            if not path and array.shape == (self.size,):
                return array
            if array.shape not in ((), shape):
                raise ValueError(
                    f"{joined(name, path)} must have shape {shape}, but has shape {array.shape}."
                )
            arrays.append(namespace(array).broadcast_to(array, shape).ravel())
        return as_array(name, namespace(arrays).concatenate(arrays))

    def _leaves(self, vectors: Any) -> list[Any]:
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        return [
            vectors[..., end - math.prod(shape) : end].reshape((*vectors.shape[:-1], *shape))
            for end, shape in zip(ends, self.shapes, strict=True)
        ]


def joined(name: str, path: str) -> str:
    return name + path if path[:1] in ("", "[") else f"{name}.{path}"


def _are_numbers(value: Any) -> bool:
    try:
        return as_array("", value).ndim <= 1
    except ValueError:
        return False
