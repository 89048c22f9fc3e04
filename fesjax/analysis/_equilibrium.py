"""Where the loop should come to rest."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.checks import finite
from .._arguments.convert import as_scalar, as_vector
from .._arguments.status import Status, first_failure
from .._compile.jax_internals import at_top_level
from .._compile.programs import by_signature, executable
from .._compile.scopes import call_scope
from .._compile.signatures import to_device, to_host
from .._kernel.call import in_kernel
from .._numerics.linalg import at
from .._numerics.loops import (
    blank_like,
    joined,
    recorded,
    rows_of,
    select,
)
from .._numerics.precision import by_precision, float_type
from .._numerics.runs import isolating_failures
from .._numerics.scaling import or_else
from .._numerics.types import Count, Disturbance, Input, Numbers, Scalar, State, Time, Vector
from ..simulation._loop import ClosedLoop, check_loop
from ._equilibrium_problem import (
    EquilibriumProblem,
    equilibrium_problem,
    first_guess,
    has_exact_sensitivity,
    varies_in_time,
)
from ._finder import Equilibrium, EquilibriumResult, Finder, check_operating_point, with_status
from ._view import Attempt

_PIECE = 64
_SCATTERED, _LARGE = 16, 64  # starts, and the states beyond which a plant gets fewer


@call_scope()
def equilibrium(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> Equilibrium:
    """Solve 0 ∈ G(z, h(q(z), w)) + A(z) on the true plant, whatever τ and the gains are.

    Of several solutions it finds the one on the branch of `loop.u0` and `loop.x0`. For a controller
    without a `problem` it finds the fixed point of z ↦ T(z, h(q(z), w)). It is differentiable.

    Args:
        w: The disturbance, shape (nw,). The default is the loop's own at `t`.
        t: The time at which set-points, prices and bounds are taken.

    >>> fes.equilibrium(fes.scenarios.siso(), w=0.25).u.round(9).tolist()
    [0.75]
    """
    valid, (w, t) = check_loop(loop), as_point(loop, w, t)
    conditions = equilibrium_problem(loop, w, as_controlled=False)

    def solve() -> Equilibrium:
        found = find(conditions, t).point
        return with_status(found, first_failure(valid, found.status))

    return to_device(isolating_failures(solve, lambda found: found.status == Status.OK))


@call_scope()
def reference(loop: ClosedLoop, times: Numbers) -> Equilibrium:
    """The equilibrium at each of the `times`, shape (n,), along the loop's disturbance.

    Each solution starts from the one before, and so stays on its branch. Every field of the result
    has n rows.

    >>> fes.reference(fes.scenarios.siso(slope=0.25), [0, 1, 2]).u.round(9).tolist()
    [[1.0], [0.75], [0.5]]
    """
    valid, times = check_loop(loop), as_vector("times", times)
    valid = first_failure(valid, finite(times=times))
    conditions = equilibrium_problem(loop, as_controlled=False)
    if not at_top_level():
        found = _scan_times(conditions, times)
    elif varies_in_time(loop):
        found = _find_in_pieces(conditions, np.asarray(times))
    else:
        once = _find_in_pieces(conditions, np.zeros(1))
        found = jax.tree.map(lambda row: row.repeat(len(times), axis=0), once)
    return to_device(with_status(found, first_failure(valid, found.status)))


def as_point(loop: ClosedLoop, w: Numbers, t: Numbers) -> tuple[Disturbance | None, Scalar]:
    w, t = None if w is None else as_vector("w", w, loop.plant.nw), as_scalar("t", t)
    finite(w=w, t=t)
    return w, t


def find(conditions: EquilibriumProblem, t: Time) -> EquilibriumResult:
    """The answer at one time. Every analysis of a loop starts from this one program."""
    return to_host(find_later(conditions, t))


def find_later(conditions: EquilibriumProblem, t: Time) -> EquilibriumResult:
    """As `find`, for the next program, which is traced while this one compiles."""
    if not at_top_level():
        return _find_once(conditions, jnp.asarray(t, float))
    return _find_piece(conditions, _blank_start(conditions), np.asarray(t).reshape(1), 0)[1]


def is_exact_at(loop: ClosedLoop, w: Disturbance | None, t: Time) -> bool:
    """Whether the controller's sensitivity is the plant's at the equilibrium.

    A model of the plant searches from its own guess, which may lead to another branch than `x0`.
    """
    if has_exact_sensitivity(loop, w):
        return True
    if not (at_top_level() and has_exact_sensitivity(loop, w, on_any_branch=False)):
        return False
    conditions = equilibrium_problem(loop, w, as_controlled=False)
    from_guess = dataclasses.replace(conditions, x0=cast(State, first_guess(loop.plant)))
    one, other = (find(start, t).point.x for start in (conditions, from_guess))
    return bool(np.allclose(one, other, by_precision(1e-6, 1e-3), 0, equal_nan=True))


def checked(conditions: EquilibriumProblem, rest: EquilibriumResult) -> EquilibriumResult:
    status = first_failure(rest.point.status, check_operating_point(conditions.plant, rest.point))
    return rest._replace(point=with_status(rest.point, status))


@executable()
def _find_once(conditions: EquilibriumProblem, t: Scalar) -> EquilibriumResult:
    finder = Finder(conditions)
    return checked(conditions, finder(finder.start(t), t))


def follow(finder: Finder, start: Attempt, t: Scalar) -> tuple[Attempt, EquilibriumResult]:
    rest = finder(start, t)
    return select(rest.point.status == Status.OK, rest.attempt, start), rest


@executable()
def _scan_times(conditions: EquilibriumProblem, times: Vector) -> Equilibrium:
    finder = Finder(conditions)
    first = times[0] if len(times) else jnp.zeros(())
    return lax.scan(functools.partial(follow, finder), finder.start(first), times)[1].point


def _find_in_pieces(conditions: EquilibriumProblem, times: np.ndarray) -> Equilibrium:
    start, pieces = _blank_start(conditions), []
    for done in range(0, max(len(times), 1), _PIECE):
        piece = times[done : done + _PIECE]
        start, _, rows = to_host(_find_piece(conditions, start, piece, done))
        pieces.append(rows_of(rows, slice(len(piece))))
    return joined(pieces)


def _find_piece(
    conditions: EquilibriumProblem, start: Attempt, times: np.ndarray, done: int
) -> tuple[Attempt, EquilibriumResult, Equilibrium]:
    padded = np.pad(times, (0, _PIECE - len(times))).astype(float_type())
    return _find_at_times.later(conditions, start, padded, np.array([done, len(times)], np.int32))


def find_scattered(conditions: EquilibriumProblem) -> Callable[[], Equilibrium]:
    """At t = 0, from u0 and then from other inputs. The function returned waits for the rows."""
    count = _SCATTERED if conditions.plant.nx <= _LARGE else _SCATTERED // 4
    rows = _find_piece(conditions, _blank_start(conditions), np.zeros(count), -1)[2]
    return lambda: rows_of(to_host(rows), slice(count))


@by_signature
def _blank_start(conditions: EquilibriumProblem) -> Attempt:
    return Finder(conditions).start(jnp.zeros(()))


@executable()
def _find_at_times(
    conditions: EquilibriumProblem, start: Attempt, times: Numbers, span: Numbers
) -> tuple[Attempt, EquilibriumResult, Equilibrium]:
    """At the first span[1] `times`, which follow span[0] earlier ones that ended in `start`.

    With span[0] = -1, each search has a start of its own instead. One program serves both.
    """
    finder = Finder(conditions)

    @jax.jit
    def search(
        start: Attempt, first: Input, k: Count
    ) -> tuple[Attempt, EquilibriumResult, Equilibrium]:
        def at_one_time() -> tuple[Attempt, EquilibriumResult, Equilibrium]:
            u0 = jnp.where(k > 0, _scattered(conditions, first, k), conditions.u0)
            own = select((span[0] + k == 0) | (span[0] < 0), finder.start(times[0], u0), start)
            later, rest = follow(finder, own, at(times, k))
            is_last = k == span[1] - 1
            return (
                later,
                lax.cond(is_last, lambda: checked(conditions, rest), lambda: rest),
                rest.point,
            )

        return in_kernel(at_one_time)

    def step(
        carry: tuple[Attempt, Input, EquilibriumResult], k: Count
    ) -> tuple[tuple, Equilibrium]:
        start, rest, point = search(*carry[:2], k)
        return (start, jnp.where(k == 0, point.u, carry[1]), rest), point

    blank = blank_like(search, start, conditions.u0, jnp.int32(0))[1]
    (start, _, last), rows = recorded(step, (start, conditions.u0, blank), span[1], _PIECE)
    return start, last, rows


def _scattered(conditions: EquilibriumProblem, solution: Input, k: Count) -> Input:
    """Within the bounds, the first two in opposite corners. Without, at several distances."""
    bounds = conditions.problem.at(0.0).limits(conditions.plant.ny)[0] if conditions.problem else []
    lower, upper = cast(list[Input], bounds) if len(bounds) == 2 else (-np.inf, np.inf)
    steps = (np.sqrt(2 + 7.3 * np.arange(len(solution))) % 0.5 + 0.2).astype(solution.dtype)
    shares = jnp.where(k <= 2, jnp.where(k == 1, 0.02, 0.98), k * steps % 1)
    size = or_else(jnp.fmax(jnp.abs(conditions.u0), jnp.abs(solution)), 1.0) * (1 << k % 4) ** 2
    low, high = jnp.maximum(lower, conditions.u0 - size), jnp.minimum(upper, conditions.u0 + size)
    is_boxed = jnp.isfinite(upper - lower) & (k % 3 > 0)
    low, high = jnp.where(is_boxed, lower, low), jnp.where(is_boxed, upper, high)
    return low + shares * (high - low)
