"""Levels that a polyhedron of inputs allows, for when the present ones are ruled out."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.status import Status
from ..._numerics.linalg import at, clip, matvec
from ..._numerics.loops import select
from ..._numerics.scaling import or_else
from ..._numerics.types import Count, Flag, Input, Scalar
from ...problems._nlp import NLP
from ...problems._sets import widths
from ...qp._program import QP
from ...qp._softening import Softening
from ...qp._solve import solve_program
from ...qp._solvers import ActiveSet
from ._levels import Held, held_at, level_range, moves_of

_SOFTNESS = 1e4


class _Search(NamedTuple):
    move: Count
    centre: Input
    best: Input
    least: Scalar
    done: Flag


def admissible(problem: NLP, integers: tuple[int, ...], u: Input) -> tuple[Input, Flag]:
    """u with levels at which some input is allowed, and whether such were found.

    From those of u, it takes the move that most lessens the shortfall, until none is left.
    """
    if problem.inputs.is_box:
        return u, jnp.array(True)
    chosen, (low, high) = np.array(integers), level_range(problem.inputs, integers)
    moves = jnp.asarray(moves_of(len(integers)), u.dtype)

    def trip(state: _Search) -> _Search:
        move, centre, best, least, _ = state
        tried = centre.at[chosen].set(clip(centre[chosen] + at(moves, move), low, high))
        value = _shortfall(problem, integers, tried)
        best, least = select(value < 0.999 * least, (tried, value), (best, least))
        is_last = move + 1 == len(moves)
        done = (least == 0) | is_last & jnp.all(best[chosen] == centre[chosen])
        return _Search(
            *select(is_last, (jnp.int32(1), best), (move + 1, centre)), best, least, done
        )

    first = _Search(jnp.int32(0), u, u, jnp.full((), jnp.inf), jnp.array(False))
    last = lax.while_loop(lambda state: ~state.done, trip, first)
    return select(last.least == 0, last.best, u), last.least == 0


def _shortfall(problem: NLP, integers: tuple[int, ...], u: Input) -> Scalar:
    """The least sum of the rows' violations at these levels, or exactly zero."""
    sizes = or_else(widths(problem.inputs, len(u)), or_else(jnp.abs(u), 1.0))
    A, lower, upper = cast(Held, held_at(problem, integers, u).inputs).as_rows(len(u))
    norms = or_else(jnp.abs(A * sizes).max(axis=1), 1.0)
    A, lower, upper = A * sizes / norms[:, None], lower / norms, upper / norms
    is_bound = np.arange(len(A)) < len(u)
    softening = Softening(jnp.where(is_bound, jnp.inf, _SOFTNESS), jnp.asarray(is_bound))
    program = QP(jnp.eye(len(u)), -u / sizes, A, lower, upper)
    found = solve_program(ActiveSet().strategy, program, None, softening)
    values = matvec(A, found.x)
    beyond = jnp.maximum(jnp.maximum(lower - values, values - upper), 0.0).sum()
    return jnp.where(found.status == Status.OK, 0.0, or_else(beyond, np.inf))
