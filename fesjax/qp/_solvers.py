"""The two solvers."""

import abc
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.checks import finite, not_nan, require
from .._arguments.convert import as_count, as_matrix, as_vector
from .._arguments.status import Outcome, Status, as_code, first_failure
from .._compile.watching import Part
from .._numerics.precision import by_precision
from .._numerics.structure import is_traced
from .._numerics.types import Matrix, Numbers
from ._face import Face
from ._program import QP
from ._search import Strategy
from ._solution import QPSolution, cold_start
from ._solve import solve_program


class AbstractQPSolver(Part):
    """A solver first tries the active set of its warm start, and searches only if that fails."""

    @property
    @abc.abstractmethod
    def strategy(self) -> Strategy: ...

    def solve(
        self,
        Q: Numbers,
        c: Numbers,
        A: Numbers,
        lower: Numbers,
        upper: Numbers,
        *,
        warm_start: QPSolution | None = None,
    ) -> QPSolution:
        """Minimise ½ xᵀQx + cᵀx subject to lower <= Ax <= upper.

        The status is OK only if the KKT conditions hold to rounding error. The solution is
        differentiable in all five arguments, in both modes, and batches under `vmap`.

        Args:
            Q: Positive semidefinite, shape (n, n). Only its symmetric part counts.
            c, A: Shapes (n,) and (m, n).
            lower, upper: Shape (m,), or numbers. They may be infinite, or equal.
            warm_start: The solution of a similar program.

        >>> fes.ActiveSet().solve(np.eye(2), [-2, -2], [[1, 1]], -np.inf, 2).x.tolist()
        [1.0, 1.0]
        """
        Q, A = as_matrix("Q", Q), as_matrix("A", A, flat=(1, -1))
        n, m = len(Q), len(A)
        if Q.shape != (n, n) or A.shape != (m, n) or n == 0:
            raise ValueError(
                f"Q must be (n, n) and A (m, n), but they are {Q.shape} and {A.shape}."
            )
        c = as_vector("c", c, n)
        lower = as_vector("lower", lower, m)
        upper = as_vector("upper", upper, m)
        warm = cold_start(n, m) if warm_start is None else warm_start
        if (warm.x.shape, warm.active.shape) != ((n,), (m,)):
            raise ValueError(f"warm_start must have {n} variables and {m} constraints.")
        checked = first_failure(
            finite(Q=Q, c=c, A=A), not_nan(lower=lower, upper=upper), semidefinite("Q", Q)
        )
        program = QP((Q + Q.T) / 2, c, A, lower, upper)
        x, dual, active, status = solve_program(self.strategy, program, warm)
        if checked is not Status.OK:
            x, dual = (jnp.where(checked == Status.OK, part, jnp.nan) for part in (x, dual))
        return QPSolution(x, dual, active, as_code(first_failure(checked, status)))


def semidefinite(name: str, matrix: Matrix) -> Outcome:
    if is_traced(matrix):
        symmetric = lax.stop_gradient(matrix + matrix.T)
        return require(Face.of(symmetric, symmetric[:1], jnp.zeros(1, bool)).convex, str)
    values = np.linalg.eigvalsh(np.asarray(matrix, float) + np.asarray(matrix, float).T) / 2
    return require(
        values[0] >= -by_precision(1e-11, 1e-5) * values[-1],
        lambda: f"{name} must be positive semidefinite, but has the eigenvalue {values[0]:.3g}.",
    )


@final
class ActiveSet(AbstractQPSolver):
    """An exact dual active-set method for small dense programs, and the quicker one to compile.

    Args:
        max_iterations: The limit on changes of the active set. The default is 50 + 10 (n + m).
    """

    max_iterations: int | None = eqx.field(static=True)

    def __init__(self, *, max_iterations: int | None = None) -> None:
        given = max_iterations is not None
        self.max_iterations = as_count("max_iterations", max_iterations) if given else None

    @property
    def strategy(self) -> Strategy:
        return Strategy(None, self.max_iterations)


@final
class OSQP(AbstractQPSolver):
    """jaxopt's OSQP on equilibrated data, finished exactly by `ActiveSet`'s method.

    OSQP runs where the active set is not known yet, or is more than a few exchanges away from that
    of the warm start.

    Args:
        max_iterations, tolerance: When OSQP hands over. They set the speed, never the accuracy.
            Raise the first for a large program whose active set changes much at once.

    >>> fes.OSQP().solve(np.eye(2), [-2, -2], [[1, 1]], -np.inf, 2).dual.tolist()
    [1.0]
    """

    max_iterations: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, *, max_iterations: int = 25, tolerance: float = 1e-4) -> None:
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.tolerance = float(tolerance)

    @property
    def strategy(self) -> Strategy:
        return Strategy((self.max_iterations, self.tolerance), None)


def as_solver(solver: object) -> AbstractQPSolver:
    if not isinstance(solver, AbstractQPSolver | None):
        raise TypeError(f"solver must be OSQP() or ActiveSet(), but is {solver!r:.80}.")
    return solver or OSQP()
