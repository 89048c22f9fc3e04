"""The derivative of a solution, from the KKT equations of its active set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from .._arguments.status import succeeded
from .._numerics.linalg import as_dense, matmul
from .._numerics.loops import select
from .._numerics.solve import solve_with
from .._numerics.types import Vector
from ._face import Face
from ._program import QP, Dual, Primal, Sides
from ._solution import QPSolution


class _Factors(NamedTuple):
    """The face of the equilibrated program, which all orders of derivative share."""

    face: Face
    columns: Primal
    rows: Dual


def _factorise(program: QP, sides: Sides) -> _Factors:
    scaled, columns, rows = lax.stop_gradient(program).equilibrated()
    return _Factors(Face.of(scaled.Q, scaled.A, sides != 0), columns, rows)


def differentiable(program: QP, found: QPSolution) -> QPSolution:
    """`found` as a function of its program. A failed solve has derivative zero."""
    x, dual = _attach(program, found, None)
    return found._replace(x=x, dual=dual)


@jax.jit
def solve_on_face(program: QP, sides: Sides) -> tuple[Primal, Dual]:
    """The solution and its multipliers, if `sides` are known to be the active set."""
    sides = program.known_sides(sides)
    factors = _factorise(program, sides)
    return _solve_kkt(program, factors, -program.c, program.bounds_on(sides), dense=True)


@jax.custom_jvp
def _attach(program: QP, found: QPSolution, factors: _Factors | None) -> tuple[Primal, Dual]:
    return found.x, found.dual


@_attach.defjvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    (given, found, factors), change = primals, tangents[0]
    fine = succeeded(found.status)
    program = jax.tree.map(lambda leaf: jnp.where(fine, leaf, 0.0), given)
    factors = factors or _factorise(program, found.active)
    solution = _attach(given, found, factors)
    x, dual = (jnp.where(fine, part, 0.0) for part in solution)
    force = -(matmul(change.Q, x) + change.c + matmul(dual, change.A))
    gap = change.bounds_on(found.active) - matmul(change.A, x)
    return solution, _solve_kkt(program, factors, *select(fine, (force, gap), (0.0, 0.0)))


def _solve_kkt(
    program: QP, factors: _Factors, force: Primal, gap: Dual, dense: bool = False
) -> tuple[Primal, Dual]:
    """The x and λ with Qx + Aᵀλ = force, and Ax = gap on the active rows.

    A `dense` inverse takes longer to form, but each use of it compiles to one product.
    """
    face, columns, rows = factors
    Q = program.Q * columns * columns[:, None]
    A = program.A * columns * jnp.where(face.active, rows, 0.0)[:, None]
    fixed, n = lax.stop_gradient(Q), len(Q)

    # One vector, since JAX cannot transpose a solve in which only some parts have a tangent.
    def kkt(unknowns: Vector) -> Vector:
        x, dual = unknowns[:n], unknowns[n:]
        return jnp.concatenate([matmul(Q, x) + matmul(dual, A), matmul(A, x)])

    def once(rhs: Vector) -> Vector:
        x = face.move(rhs[:n], rhs[n:])
        return jnp.concatenate([x, face.multipliers(rhs[:n] - matmul(fixed, x))])

    def invert(apply: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        first = once(rhs)
        return first + once(rhs - apply(first))

    rhs = jnp.concatenate([force * columns, jnp.where(face.active, gap * rows, 0.0)])
    if dense:
        solution = solve_with(kkt, as_dense(once, rhs), rhs, corrections=1)
    else:
        solution = lax.custom_linear_solve(kkt, rhs, invert, symmetric=True)
    return solution[:n] * columns, solution[n:] * rows
