"""The search for a steady state, by linearly implicit Euler steps that grow into Newton's.

Newton's method alone overshoots on saturating dynamics, stops where the Jacobian is singular, and
is drawn to unstable steady states as much as to stable ones. Each iteration here inverts one
matrix, and the last of these inverses serves all derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.linalg import largest, matvec, value_and_jacobian
from .._numerics.loops import select
from .._numerics.precision import by_precision
from .._numerics.solve import inverse_and_sign, solve_with
from .._numerics.types import Count, Flag, Matrix, Scalar, State

_MAX_ITERATIONS = 800


class Settled(NamedTuple):
    """A point within tolerance of a steady state, or NaN, and the inverse of ∂f/∂x there."""

    x: State
    inverse: Float[Array, "nx nx"]


def steady_state(rate: Callable[[State], State], found: Settled) -> State:
    """The root of `rate` next to `found`, with derivatives of all orders."""

    def polish(rate: Callable[[State], State], x: State) -> State:
        step = matvec(found.inverse, rate(x))
        return x - jnp.where(jnp.isfinite(step), step, 0.0)  # ∂f/∂x may be singular at rest

    def solve_tangent(linear: Callable[[State], State], rhs: State) -> State:
        return solve_with(linear, found.inverse, rhs, corrections=1)

    return lax.custom_root(rate, found.x, polish, solve_tangent)


class _Search(NamedTuple):
    iteration: Count
    trial: State
    # The last accepted point with its linearisation.
    x: State
    rate: State
    jacobian: Matrix
    # The step from there: (I / h - J)⁻¹, with h infinite for a Newton step.
    inverse: Matrix
    time_step: Scalar
    newton: Flag
    repeated: Flag  # the step ran backwards, and is taken again with the shorter `time_step`
    started: Flag
    warm: Flag
    done: Flag


def search(rate: Callable[[State], State], guess: State, near: State | None = None) -> Settled:
    """The x with rate(x) = 0 that the dynamics lead to from `guess`.

    A steady state `near` this one, such as the last sample's, is tried first, with Newton steps.
    If that leads nowhere, the search starts again from `guess`.
    """
    no, square = jnp.array(False), jnp.zeros((guess.size, guess.size))
    cold = _Search(jnp.int32(0), guess, guess, guess, square, square, jnp.ones(()), *[no] * 5)

    def iterate(state: _Search) -> _Search:
        state = _iterate(rate, state)
        if near is None:
            return state
        lost = state.warm & ~state.done & (~state.started | (state.iteration >= _MAX_ITERATIONS))
        return state._replace(
            iteration=jnp.where(lost, 0, state.iteration),
            trial=jnp.where(lost, guess, state.trial),
            started=state.started & ~lost,
            warm=state.warm & ~lost,
        )

    state = lax.while_loop(
        lambda state: ~state.done & (state.iteration < _MAX_ITERATIONS),
        iterate,
        cold if near is None else cold._replace(trial=near, warm=~no),
    )
    return Settled(jnp.where(state.done, state.x, jnp.nan), -state.inverse)


def _iterate(fn: Callable[[State], State], state: _Search) -> _Search:
    rtol, atol = by_precision(1e-9, 1e-4), by_precision(1e-13, 1e-6)
    rate, jacobian = value_and_jacobian(fn, state.trial)
    # The surprise in the rate, in units of the state, against the step that led to it.
    moved = state.trial - state.x
    surprise = matvec(state.inverse, rate - state.rate - matvec(state.jacobian, moved))
    trusted = largest(surprise) <= 0.25 * largest(moved) + atol * largest(state.trial)
    accepted = jnp.isfinite(rate + jacobian).all() & (trusted | ~state.started)
    x, rate, jacobian = select(
        accepted, (state.trial, rate, jacobian), (state.x, state.rate, state.jacobian)
    )
    fastest = jnp.abs(jacobian).sum(1).max()
    safe_step = 0.5 / jnp.where(fastest > 0, fastest, 1.0)
    factor = jnp.where(state.newton | state.repeated, 1.0, jnp.where(accepted, 4.0, 1 / 8))
    time_step = jnp.where(state.started, jnp.minimum(factor * state.time_step, 1e30), safe_step / 2)
    allowed = rtol * jnp.abs(x) + atol * jnp.maximum(largest(x), 1e-3)
    resting = state.newton | ~state.repeated & jnp.all(jnp.abs(moved) <= 1e3 * allowed)
    newton = accepted & jnp.where(state.started, resting, state.warm)

    shift = jnp.where(newton, 0.0, 1 / time_step)
    inverse, sign = inverse_and_sign(shift * jnp.eye(x.size) - jacobian)
    step = matvec(inverse, rate)
    done = newton & jnp.all((jnp.abs(step) <= allowed) | jnp.all(rate == 0))
    # The determinant changes sign as h passes the time constant of a growing real mode.
    backwards, started = ~(sign > 0), state.started | accepted
    # A guess on the edge of the domain, such as an empty tank, is moved off it.
    trial = jnp.where(started, jnp.where(backwards, x, x + step), state.trial + 1.0)
    return _Search(
        state.iteration + 1,
        trial,
        x,
        rate,
        jacobian,
        jnp.where(backwards & ~done, 0.0, inverse),
        jnp.where(backwards, safe_step, time_step),
        newton & ~backwards,
        backwards,
        started,
        state.warm,
        done,
    )
