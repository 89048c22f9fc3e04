"""Keeps batched LAPACK calls in users' functions and implicit solvers from hanging a sweep,
and BLAS from slowing it.

`_numerics/solve.py` describes the hang. It needs a batch with enough work for jaxlib to split it.
"""

import contextlib
import functools
import math
import sys
import threading
import weakref

from jax.extend import core
from threadpoolctl import ThreadpoolController

from .._compile.jax_internals import type_of

_SPLIT_ABOVE = 200_000  # floating-point operations
# Generous multiples of n³, or of n² per right-hand side.
_COSTS = {
    "lu": 1,
    "cholesky": 1,
    "triangular_solve": 2,
    "geqrf": 4,
    "qr": 8,
    "householder_product": 4,
}
_COSTS |= dict.fromkeys(("eig", "eigh", "svd", "schur", "geqp3", "hessenberg", "tridiagonal"), 30)


_known: weakref.WeakKeyDictionary[core.Jaxpr, float] = weakref.WeakKeyDictionary()


def excess(jaxpr: core.Jaxpr) -> float:
    """The factor by which the largest batched call is too large for jaxlib to leave whole."""
    if jaxpr in _known:
        return _known[jaxpr]
    worst = max(map(excess, core.subjaxprs(jaxpr)), default=0.0)
    for equation in jaxpr.eqns:
        if cost := _COSTS.get(equation.primitive.name):
            shapes = [type_of(variable).shape for variable in equation.invars]
            batch, rows = math.prod(shapes[0][:-2]), shapes[0][-2]
            work = cost * rows * shapes[0][-1] * max(shapes[-1][-1], 1)
            worst = max(worst, min(batch * work / _SPLIT_ABOVE, batch) if batch > 1 else 0.0)
    return _known.setdefault(jaxpr, worst)


class _OneThread:
    """A context in which BLAS uses one thread. It may be entered from several threads at once."""

    def __init__(self) -> None:
        self._lock, self._users, self._stack = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                pools = _thread_pools("scipy.linalg" in sys.modules)
                self._stack.enter_context(pools.limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._stack.close()


@functools.cache
def _thread_pools(has_scipy: bool) -> ThreadpoolController:
    """It knows the libraries that are loaded by now, and jaxlib takes its LAPACK from SciPy."""
    return ThreadpoolController()


# The devices fill the cores already, and BLAS's own threads would spin while they wait for one.
one_blas_thread = _OneThread()
