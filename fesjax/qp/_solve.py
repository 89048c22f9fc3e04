"""The steps that both solvers share, and their one derivative rule."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status, as_code
from .._numerics.batching import only_where
from .._numerics.linalg import matmul
from .._numerics.types import Flag, StatusCode, Vector
from ._face import Face
from ._program import Dual, Primal, Program, Sides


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


@functools.partial(jax.jit, static_argnums=0)
def solve_program(solver: Any, program: Program, warm: QPSolution, wanted: Flag) -> QPSolution:
    """Members of a batch that are not `wanted` are spared the search, and may fail.

    Without a solver, the warm start's active set is known to be right, and is not checked.
    """
    if len(program.A):
        return _solve(solver, program, lax.stop_gradient(warm), wanted)
    free = Program(program.Q, program.c, jnp.zeros((1, len(program.c))), -jnp.ones(1), jnp.ones(1))
    x, _, _, status = _solve(solver, free, cold_start(len(program.c), 1), wanted)
    return QPSolution(x, warm.dual, warm.active, status)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solver: Any, program: Program, warm: QPSolution, wanted: Flag) -> QPSolution:
    # The barrier keeps XLA from spending seconds on folding a large batch of cold starts.
    sides = lax.optimization_barrier(warm.active * jnp.isfinite(program.bounds_on(warm.active)))
    face = Face.of(program.Q, program.A, sides != 0)
    sides = sides * face.active
    x, size, dual = face.minimise(program, sides, jnp.zeros_like(program.c))
    dual = program.with_signs(dual, sides)
    if solver is None:
        return QPSolution(x, dual, sides, as_code(Status.OK))
    solved = face.convex & program.is_solved(x, size, dual, sides, floor=0.0)
    kept = QPSolution(x, dual, sides, as_code(jnp.where(solved, Status.OK, Status.QP_FAILED)))
    search = functools.partial(_search, solver)
    x, dual, sides, status = only_where(wanted & ~solved, search, (program, warm), kept)
    fine = status == Status.OK
    return QPSolution(
        jnp.where(fine, x, jnp.nan), jnp.where(fine, dual, jnp.nan), sides * fine, status
    )


@functools.partial(jax.jit, static_argnums=0)
def _search(solver: Any, arguments: tuple[Program, QPSolution]) -> QPSolution:
    program, warm = arguments
    scaled, columns, rows = program.equilibrated()
    sides = warm.active * jnp.isfinite(program.bounds_on(warm.active))
    start = jnp.nan_to_num(warm.x / columns), jnp.nan_to_num(warm.dual / rows)
    x, dual, sides, status = solver._search(scaled, *start, sides)
    crossed = (
        ~(program.lower <= program.upper) | (program.lower == jnp.inf) | (program.upper == -jnp.inf)
    )
    broken = jnp.isnan(program.lower).any() | jnp.isnan(program.upper).any()
    status = jnp.where(
        broken, Status.QP_FAILED, jnp.where(crossed.any(), Status.QP_INFEASIBLE, status)
    )
    return QPSolution(x * columns, dual * rows, sides, as_code(status))


@_solve.defjvp
def _solve_jvp(solver: Any, primals: tuple, tangents: tuple) -> tuple[QPSolution, QPSolution]:
    """Differentiate the KKT equations of the active set. A failed solve has derivative zero."""
    solution = _solve(solver, *primals)
    fine, sides, change = solution.status == Status.OK, solution.active, tangents[0]
    x, dual = jnp.where(fine, solution.x, 0.0), jnp.where(fine, solution.dual, 0.0)
    program = jax.tree.map(lambda leaf: jnp.where(fine, leaf, 0.0), primals[0])
    (Q, _, A, *_), columns, rows = program.equilibrated()
    face = Face.of(*lax.stop_gradient((Q, A)), sides != 0)
    A = A * face.active[:, None]

    def kkt(unknowns: Vector) -> Vector:
        dx, ddual = jnp.split(unknowns, [len(x)])
        return jnp.concatenate([matmul(Q, dx) + matmul(ddual, A), matmul(A, dx)])

    def invert(apply: Any, rhs: Vector) -> Vector:
        def once(rhs: Vector) -> Vector:
            force, gap = jnp.split(rhs, [len(x)])
            dx = face.move(force, gap)
            return jnp.concatenate([dx, face.multipliers(force - matmul(lax.stop_gradient(Q), dx))])

        first = once(rhs)
        return first + once(rhs - apply(first))

    force = -(matmul(change.Q, x) + change.c + matmul(dual, change.A))
    gap = change.bounds_on(sides) - matmul(change.A, x)
    rhs = jnp.where(fine, force * columns, 0.0), jnp.where(face.active, gap * rows, 0.0)
    dx, ddual = jnp.split(
        lax.custom_linear_solve(kkt, jnp.concatenate(rhs), invert, symmetric=True), [len(x)]
    )
    still = (jnp.zeros(leaf.shape, jax.dtypes.float0) for leaf in solution[2:])
    return solution, QPSolution(dx * columns, ddual * rows, *still)
