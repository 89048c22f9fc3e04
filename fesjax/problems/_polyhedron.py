"""Sets given by linear inequalities."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import finite, not_nan, require
from .._arguments.convert import as_matrix, as_vector
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import matmul
from .._numerics.structure import is_traced
from .._numerics.types import Numbers, Vector
from ..qp._program import QP
from ..qp._solution import cold_start
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ._sets import AbstractSet, Bound, Box, Rows, as_bound, require_fixed, stack_rows


@final
class Polyhedron(AbstractSet):
    """The set A v <= b, perhaps within a box.

    Projection solves a QP, is differentiable, and gives NaN if the set is empty.

    Args:
        A: Shape (m, n). An equality is two rows of opposite sign.
        b: Shape (m,), a number, or a signal.
        within: A `Box` to intersect it with.

    >>> simplex = fes.Polyhedron([[1, 1]], [1], within=fes.Box(0))
    >>> simplex.project(jnp.array([3.0, 0.5])).tolist()
    [1.0, 0.0]
    """

    A: Float[Array, "m n"]
    b: Bound
    within: Box | None

    def __init__(self, A: Numbers, b: Numbers, *, within: Box | None = None) -> None:
        self.A, self.b, self.within = as_matrix("A", A, flat=(1, -1)), as_bound("b", b), within
        if self.b.shape not in ((), (len(self.A),)):
            raise ValueError(
                f"b must have shape ({len(self.A)},) to match A {self.A.shape}, "
                f"but has shape {self.b.shape}."
            )
        if within is not None and not (
            isinstance(within, Box) and within.size in (None, self.size)
        ):
            raise ValueError(f"within must be a Box of dimension {self.size}, but is {within}.")

    def check_values(self) -> Outcome:
        status = first_failure(finite(A=self.A), not_nan(b=self.b))
        box = self.within or Box()
        data = self.A, self.b, box.lower, box.upper
        if not is_traced(data) and all(map(eqx.is_array, data)):
            require(_has_point(*data), lambda: "The polyhedron is empty: no v has A v <= b.")
        return status

    @property
    def size(self) -> int:
        return self.A.shape[1]

    def project(self, point: Vector) -> Vector:
        require_fixed(self.b)
        point = as_vector("point", point, self.size)
        nearest = project_onto_rows(self.as_rows(self.size), point)
        return self.within.project(nearest) if self.within else nearest

    def as_rows(self, size: int) -> Rows:
        rows = Rows(self.A, jnp.full(len(self.A), -jnp.inf), jnp.full(len(self.A), self.b))
        return stack_rows([rows, self.within.as_rows(size)]) if self.within else rows

    def entry_bounds(self) -> tuple[Bound, Bound] | None:
        return self.within.entry_bounds() if self.within else None


class RowSet(AbstractSet):
    """A polyhedron that a solver puts together, and any bounds that its rows imply."""

    rows: Rows
    bounds: tuple[Bound, Bound] | None = None

    def project(self, point: Vector) -> Vector:
        return project_onto_rows(self.rows, point)

    def as_rows(self, size: int) -> Rows:
        return self.rows

    def entry_bounds(self) -> tuple[Bound, Bound] | None:
        return self.bounds


def _has_point(A: Any, b: Any, lower: Any, upper: Any) -> bool:
    from scipy.optimize import linprog

    A = np.asarray(A, float)
    b = np.broadcast_to(np.asarray(b, float), len(A))
    bounds = np.broadcast_to(np.stack(np.broadcast_arrays(lower, upper), -1), (A.shape[1], 2))
    if np.all(A @ np.clip(0, *bounds.T) <= b):
        return True
    kept, infeasible = np.isfinite(b), 2
    found = linprog(np.zeros(A.shape[1]), A[kept], b[kept], bounds=bounds)
    return found.status != infeasible and not np.isneginf(b).any()


def project_onto_rows(rows: Rows, point: Vector) -> Vector:
    values = matmul(rows.A, point)
    program = QP(jnp.eye(len(point)), -point, *rows)
    violated = (values > rows.upper).astype(jnp.int8) - (values < rows.lower).astype(jnp.int8)
    warm = cold_start(len(point), len(values))._replace(active=violated)
    return solve_program(ActiveSet().strategy, program, warm).x
