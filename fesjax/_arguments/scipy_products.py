"""Products of SciPy's sparse matrices with traced arrays, for models that close over one.

SciPy has no hook for other arrays, so its operators are wrapped. Only what would raise is changed.
"""

import functools
import operator
import sys
from collections.abc import Callable
from typing import Any

import jax
import scipy


def accept_scipy_matrices() -> None:
    if "scipy.sparse" in sys.modules:  # as it is for whoever has such a matrix
        _wrap_operators()


@functools.cache
def _wrap_operators() -> None:
    arrays = next(kind for kind in scipy.sparse.csr_array.__mro__ if "__matmul__" in vars(kind))
    _serve_tracers(arrays, "matmul", operator.matmul)
    _serve_tracers(arrays, "mul", operator.mul)
    if "__mul__" in vars(scipy.sparse.spmatrix):  # in whose subclasses * is the matrix product
        _serve_tracers(scipy.sparse.spmatrix, "mul", _matrix_product)


def _matrix_product(left: Any, right: Any) -> Any:
    return left @ right if left.ndim and right.ndim else left * right


def _serve_tracers(kind: type, name: str, product: Callable[[Any, Any], Any]) -> None:
    def wrapped(plain: Callable[..., Any], is_reflected: bool) -> Callable[..., Any]:
        @functools.wraps(plain)
        def method(matrix: Any, other: Any) -> Any:
            if not isinstance(other, jax.core.Tracer):
                return plain(matrix, other)
            from .sparse import as_sparse

            ours = as_sparse("A sparse matrix", matrix)
            return product(other, ours) if is_reflected else product(ours, other)

        return method

    for special, is_reflected in (f"__{name}__", False), (f"__r{name}__", True):
        setattr(kind, special, wrapped(getattr(kind, special), is_reflected))
