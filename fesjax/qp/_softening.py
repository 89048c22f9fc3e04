"""What to do when a program fails, as further trips through the same search.

An ℓ1 penalty on a row is linear on each of three segments: below its bounds, between them and above
them. With a segment chosen for each row, the penalised program is a plain one of the same shape as
the original. A row whose multiplier exceeds its weight moves on to the next segment. The last
solution stays feasible and the cost falls, until no row moves. This needs no slack variables, and
no second copy of the solver in the compiled code.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._arguments.status import Status, as_code, succeeded
from .._numerics.linalg import matmul
from .._numerics.loops import select
from .._numerics.types import Count, Flag
from ._program import QP, Dual, Primal, Sides, tolerance
from ._solution import QPSolution


class Softening(NamedTuple):
    """If the program is infeasible, rows of finite `weights` become ℓ1 penalties: `SOFTENED`.

    If it fails otherwise, or still, x is the shortest vector that meets the `essential` rows.
    """

    weights: Dual
    essential: Bool[Array, " m"]


def penalty_slopes(softening: Softening, segments: Sides) -> Dual:
    return segments * jnp.where(segments != 0, softening.weights, 0.0)


def on_segments(program: QP, softening: Softening, segments: Sides) -> QP:
    """The penalised program, with each row kept below (-1), within (0) or above (+1) its bounds."""
    lower, upper = program.lower, program.upper
    return program._replace(
        c=program.c + matmul(penalty_slopes(softening, segments), program.A),
        lower=jnp.where(segments > 0, upper, jnp.where(segments < 0, -jnp.inf, lower)),
        upper=jnp.where(segments < 0, lower, jnp.where(segments > 0, jnp.inf, upper)),
    )


class _Trips(NamedTuple):
    """Trip 0 is the program as given, 1 finds the shortest vector, and the rest are penalised."""

    trip: Count
    solution: QPSolution
    segments: Sides
    shortest: Primal
    done: Flag


def search_softly(
    search: Callable[[QP, QPSolution], QPSolution],
    program: QP,
    warm: QPSolution,
    softening: Softening,
) -> tuple[QPSolution, Sides]:
    """The solution, and the segment of each row that it was found on."""
    (m, n), (weights, essential) = program.A.shape, softening
    soft = jnp.isfinite(weights)
    nearest = QP(
        jnp.eye(n),
        jnp.zeros(n),
        jnp.where(essential[:, None], program.A, 0.0),
        jnp.where(essential, program.lower, -jnp.inf),
        jnp.where(essential, program.upper, jnp.inf),
    )

    def trip(state: _Trips) -> _Trips:
        first, second = state.trip == 0, state.trip == 1
        given = uncrossed(program, soft & ~first)
        x, dual, active, status = search(
            select(second, nearest, on_segments(given, softening, state.segments)), state.solution
        )
        values, solved = matmul(program.A, x), status == Status.OK
        outside = (values > given.upper).astype(jnp.int8) - (values < given.lower)
        passed = jnp.sign(dual).astype(jnp.int8) * (jnp.abs(dual) > weights * (1 + tolerance()))
        moves = jnp.where(soft & ~first, jnp.where(second, outside, passed), 0)
        goes_on = solved & (state.solution.status == Status.QP_INFEASIBLE) & soft.any()
        done = jnp.where(first, solved, jnp.where(second, ~goes_on, ~moves.any()))
        status = jnp.where(
            second, state.solution.status, jnp.where(solved & ~first, Status.SOFTENED, status)
        )
        solution = QPSolution(x, dual, active * (moves == 0), as_code(status))
        shortest = jnp.where(second, x, state.shortest)
        return _Trips(state.trip + 1, solution, state.segments + moves, shortest, done)

    start = _Trips(jnp.int32(0), warm, jnp.zeros(m, jnp.int8), warm.x, jnp.array(False))
    last = lax.while_loop(lambda state: ~state.done & (state.trip < 20 + 4 * m), trip, start)
    status = jnp.where(last.done, last.solution.status, Status.QP_FAILED)
    x = jnp.where(succeeded(status), last.solution.x, last.shortest)
    return last.solution._replace(x=x, status=as_code(status)), last.segments


def uncrossed(program: QP, rows: Bool[Array, " m"]) -> QP:
    """Bounds that have crossed meet in the middle, where the larger violation is least."""
    crossed, middle = rows & (program.lower > program.upper), (program.lower + program.upper) / 2
    lower, upper = select(crossed, (middle, middle), (program.lower, program.upper))
    return program._replace(lower=lower, upper=upper)
