"""What a solver returns."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arguments.status import Status, as_code
from .._numerics.types import StatusCode
from ._program import Dual, Primal, Sides


class QPSolution(NamedTuple):
    """A minimiser, with Qx + c + Aᵀ dual = 0. Both are NaN unless `status` is OK.

    Attributes:
        x: Shape (n,).
        dual: Shape (m,); positive on an upper bound and negative on a lower one.
        active: Shape (m,); +1 on an upper bound, -1 on a lower one, and 0 otherwise.
        status: `OK`, `QP_INFEASIBLE`, `QP_UNBOUNDED`, `QP_FAILED` or `INVALID_INPUT`.
    """

    x: Primal
    dual: Dual
    active: Sides
    status: StatusCode


def cold_start(n: int, m: int) -> QPSolution:
    return QPSolution(jnp.zeros(n), jnp.zeros(m), jnp.zeros(m, jnp.int8), as_code(Status.OK))
