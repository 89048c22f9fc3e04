"""Keeps batched LAPACK calls in users' functions and implicit solvers from hanging a sweep.

`_numerics/solve.py` describes the hang. It needs a batch with enough work for jaxlib to split it.
"""

import functools
import math
from typing import Any

from jax.extend import core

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


@functools.lru_cache(maxsize=1024)
def excess(jaxpr: Any) -> float:
    """The factor by which the largest batched call is too large for jaxlib to leave whole."""
    worst = max(map(excess, core.subjaxprs(jaxpr)), default=0.0)
    for equation in jaxpr.eqns:
        if cost := _COSTS.get(equation.primitive.name):
            shapes = [variable.aval.shape for variable in equation.invars]
            batch, rows = math.prod(shapes[0][:-2]), shapes[0][-2]
            work = cost * rows * shapes[0][-1] * max(shapes[-1][-1], 1)
            worst = max(worst, min(batch * work / _SPLIT_ABOVE, batch) if batch > 1 else 0.0)
    return worst
