"""Sparse matrices in a user's model. JAX's module for them is slow to import, and so is this."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from .._numerics.structure import is_traced
from .convert import as_array


class _Pattern(NamedTuple):
    shape: tuple[int, ...]
    indices: bytes
    indices_shape: tuple[int, ...]


@jax.tree_util.register_pytree_with_keys_class
class SparseMatrix(BCOO):
    """A BCOO whose only leaf is `data`, so that a trace knows where its entries stand."""

    pattern: _Pattern

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], _Pattern]:
        return [(jax.tree_util.GetAttrKey("data"), self.data)], self.pattern

    def tree_flatten(self) -> tuple[list[Any], _Pattern]:
        return [self.data], self.pattern

    @classmethod
    def tree_unflatten(cls, pattern: _Pattern, children: Any) -> "SparseMatrix":
        matrix = object.__new__(cls)
        indices = np.frombuffer(pattern.indices, np.int32).reshape(pattern.indices_shape)
        vars(matrix).update(data=children[0], indices=indices, pattern=pattern, shape=pattern.shape)
        matrix.indices_sorted = matrix.unique_indices = False
        return matrix


def as_sparse(name: str, matrix: Any) -> BCOO:
    """From any of SciPy's or JAX's formats."""
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo()
        indices = [entries.row, entries.col] if entries.ndim == 2 else entries.coords
        data, indices = entries.data, np.stack(indices, axis=1)
    else:
        with jax.ensure_compile_time_eval():
            if not isinstance(matrix, BCOO):
                is_by_rows = isinstance(matrix, BCSR)
                matrix = matrix.to_bcoo() if is_by_rows else BCOO.fromdense(matrix.todense())
        if is_traced(matrix.indices):
            return matrix
        data, indices = matrix.data, np.asarray(matrix.indices)
    pattern = _Pattern(tuple(matrix.shape), indices.astype(np.int32).tobytes(), indices.shape)
    return SparseMatrix.tree_unflatten(pattern, [as_array(name, data)])
