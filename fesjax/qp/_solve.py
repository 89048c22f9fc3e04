"""From a program and a warm start to a checked solution, with one call site for the search."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status, as_code
from .._compile.programs import executable
from .._numerics.batching import batches_lu, only_where
from .._numerics.types import Flag
from ._derivative import differentiable
from ._face import Face, minimise_by_lu
from ._program import QP, Sides
from ._search import Strategy, search
from ._softening import Softening, on_segments, penalty_slopes, search_softly, uncrossed
from ._solution import QPSolution, cold_start


def solve_program(
    strategy: Strategy,
    program: QP,
    warm: QPSolution | None = None,
    softening: Softening | None = None,
    *,
    try_first: bool = True,
) -> QPSolution:
    """The solution, with derivatives of all orders.

    With `try_first`, the active set of `warm` is tried as it is, and in a batch only the members
    for which it is wrong are searched. That runs faster, and compiles slower. On failure x is NaN,
    unless `softening` says otherwise.
    """
    n, m = len(program.c), len(program.A)
    if m:
        return _solve(
            strategy, try_first and bool(warm), program, warm or cold_start(n, m), softening
        )
    free = QP(program.Q, program.c, jnp.zeros((1, n)), -jnp.ones(1), jnp.ones(1))
    x, dual, active, status = _solve(strategy, True, free, cold_start(n, 1), None)
    return QPSolution(x, dual[:0], active[:0], status)


@executable(optimised=True)
def _solve(
    strategy: Strategy,
    try_first: bool,
    program: QP,
    warm: QPSolution,
    softening: Softening | None,
) -> QPSolution:
    fixed, warm, weights = lax.stop_gradient((program, warm, softening))
    inside = None if softening is None else jnp.zeros_like(warm.active)
    needed, kept = _try_warm_start(fixed, warm) if try_first else (True, warm)
    search = functools.partial(_search, strategy)
    found, segments = only_where(needed, search, (fixed, warm, weights), (kept, inside))
    if softening is None:
        return differentiable(program, found)
    penalised = on_segments(
        uncrossed(program, jnp.isfinite(softening.weights)), softening, segments
    )
    solution = differentiable(penalised, found)
    return solution._replace(dual=solution.dual + penalty_slopes(softening, segments))


def _try_warm_start(program: QP, warm: QPSolution) -> tuple[Flag, QPSolution]:
    # The barrier keeps XLA from spending seconds on folding a large batch of cold starts.
    sides = lax.optimization_barrier(program.known_sides(warm.active))
    if batches_lu():
        x, size, dual, is_regular = minimise_by_lu(program, sides)
    else:
        face = Face.of(program.Q, program.A, sides != 0)
        sides, is_regular = sides * face.active, face.convex
        x, size, dual = face.minimise(program, sides)
    dual = program.with_signs(dual, sides)
    solved = is_regular & program.is_solved(x, size, dual, sides, floor=0.0)
    return ~solved, QPSolution(x, dual, sides, as_code(Status.OK))


@functools.partial(jax.jit, static_argnums=0)
def _search(
    strategy: Strategy, arguments: tuple[QP, QPSolution, Softening | None]
) -> tuple[QPSolution, Sides | None]:
    program, warm, softening = arguments
    once = functools.partial(search, strategy)
    if softening is None:
        return once(program, warm), None
    return search_softly(once, program, warm, softening)
