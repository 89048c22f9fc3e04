"""The search for a steady state, by linearly implicit Euler steps that grow into Newton's.

Newton's method alone overshoots on saturating dynamics, stops where the Jacobian is singular, and
is drawn to unstable steady states as much as to stable ones. Each iteration here inverts one
matrix, and the last of these inverses serves all derivatives.

Where the Jacobian is singular at rest, as with a conserved total or an empty queue, one more
iteration finds the projector P on its neutral modes. Newton's steps then invert σP - J, and so
leave those modes where they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PyTree

from .._numerics.linalg import all_finite, matmul, matvec, value_and_jacobian
from .._numerics.loops import select
from .._numerics.precision import by_precision, epsilon
from .._numerics.roots import implicit_root
from .._numerics.scaling import is_singular, or_else, own_rates, uneven
from .._numerics.solve import inverse_and_sign, solve_with
from .._numerics.types import Count, Disturbance, Flag, Input, Matrix, Scalar, State

_MAX_ITERATIONS, _PATIENCE = 800, 200


class Settled(NamedTuple):
    """A point within tolerance of a steady state, or NaN, and the inverse of ∂f/∂x there.

    Only the model that found it reads `inverse`, so that may keep something else in its place.
    """

    x: State
    inverse: PyTree


def steady_state(rate: Callable[[State], State], found: Settled) -> State:
    """The root of `rate` next to `found`, with derivatives of all orders."""
    # A search that failed hands on no derivative.
    found = found._replace(inverse=jnp.where(all_finite(found.x), found.inverse, jnp.nan))
    # A state that nothing moves has a zero column, and its rate's derivatives may be NaN.
    live = jnp.any(found.inverse != 0, axis=0)

    def residual(x: State) -> State:
        return jnp.where(live, rate(x), 0.0)

    step = matvec(*lax.stop_gradient((found.inverse, residual(found.x))))
    polished = found.x - jnp.where(jnp.isfinite(step), step, 0.0)  # ∂f/∂x may be singular at rest
    return implicit_root(residual, polished, Partial(_by_inverse, found.inverse))


def _by_inverse(inverse: Matrix, linear: Callable[[State], State], rhs: State) -> State:
    return solve_with(linear, inverse, rhs, corrections=1)


def on_another_branch(rate: Callable[[State], State], found: Settled, x: State) -> Flag:
    """Whether x is a root of `rate` that `found`, a root for another input, does not lead to.

    On one branch, the input's difference pushes the state from `found` towards x.
    """
    drift, push = -matmul(jax.vmap(rate)(jnp.stack([x, found.x])), found.inverse.T)
    terms = jax.jvp(rate, (found.x,), (found.x * uneven(len(x)),))[1]
    sizes = matvec(jnp.abs(found.inverse), jnp.abs(terms))
    apart = jnp.abs(x - found.x)
    at_rest = jnp.all(jnp.abs(drift) <= 1e-4 * (apart + jnp.abs(x) + sizes))
    # Only the states that have clearly come to rest elsewhere count.
    far = apart > jnp.maximum(1e-2 * (jnp.abs(x) + jnp.abs(found.x)), 1e-4 * sizes)
    far &= jnp.abs(drift) < 1e-4 * apart
    explained = jnp.any(far & (push / (x - found.x) > 1e-3))
    return at_rest & far.any() & ~explained


# f, with u and w changed by a small relative amount. That shows the size of their terms.
PerturbedRate = Callable[[State, Scalar], State]


def with_perturbation(
    fn: Callable[[State, Input, Disturbance], State], u: Input, w: Disturbance
) -> PerturbedRate:
    return lambda x, perturbation: fn(
        x,
        u + perturbation * (u + negligible()) * uneven(len(u)),
        w - perturbation * w * uneven(len(w)),
    )


class _Search(NamedTuple):
    iteration: Count
    trial: State
    # The last accepted point with its linearisation.
    x: State
    rate: State
    jacobian: Matrix
    terms: State  # the size of what cancels in each rate
    peak: State  # of |x| so far
    stuck: Bool[Array, " nx"]  # at rest where the rate has no derivative, as an empty tank is
    # The step from there: (I / h - J)⁻¹, with h infinite for a Newton step.
    inverse: Matrix
    neutral: Matrix  # P, which is zero unless a Newton step has met a singular Jacobian
    time_step: Scalar
    newton: Flag
    probing: Flag  # the next iteration is to find P
    repeated: Flag  # the step ran backwards, and is taken again with the shorter `time_step`
    started: Flag
    may_restart: Flag
    done: Flag


def search(
    rate: PerturbedRate, guess: State, scale: State | None, start: State | None, near: bool
) -> tuple[Settled, Matrix]:
    """The x at rest that the dynamics lead to from `start`, or else from `guess`, and P there.

    A start that is `near` a steady state, such as the last sample's, is tried with Newton steps.
    """
    no, zero, square = jnp.array(False), jnp.zeros_like(guess), jnp.zeros((guess.size, guess.size))
    cold = _Search(
        jnp.int32(0),
        guess,
        guess,
        zero,
        square,
        zero,
        zero,
        zero != 0,
        square,
        square,
        jnp.ones(()),
        *[no] * 6,
    )

    def iterate(state: _Search) -> _Search:
        state = _iterate(rate, scale, state, state.may_restart & near)
        if start is None:
            return state
        exhausted = (state.iteration >= _MAX_ITERATIONS) | ~state.started & (state.iteration > 1)
        # Having started on an unstable steady state is no reason to stay there.
        lost = state.may_restart & jnp.where(state.done, state.repeated, exhausted)
        return state._replace(
            iteration=jnp.where(lost, 0, state.iteration),
            trial=jnp.where(lost, guess, state.trial),
            started=state.started & ~lost,
            may_restart=state.may_restart & ~lost,
            done=state.done & ~lost,
        )

    state = lax.while_loop(
        lambda state: ~state.done & (state.iteration < _MAX_ITERATIONS),
        iterate,
        cold if start is None else cold._replace(trial=start, may_restart=~no),
    )
    # A stuck state counts as constant only if nothing else moves it.
    nudged = jnp.where(
        state.stuck, state.x, state.x * (1 + 1e-3 * uneven(guess.size)) + negligible()
    )
    idle = rate(nudged, jnp.asarray(1e-3)) == 0
    inverse = jnp.where(state.stuck, jnp.where(idle, 0.0, jnp.nan), -state.inverse)
    return Settled(jnp.where(state.done, state.x, jnp.nan), inverse), state.neutral


def negligible() -> float:
    """Nothing in any likely unit, yet not zero."""
    return by_precision(1e-40, 1e-18)


def _iterate(fn: PerturbedRate, scale: State | None, state: _Search, warm: Flag) -> _Search:
    """Every test here judges each state by its own size, so that units do not matter."""
    n, trial = len(state.x), state.trial
    rate, slopes = value_and_jacobian(lambda both: fn(both[:n], both[n]), jnp.pad(trial, (0, 1)))
    stuck = (rate == 0) & ~jnp.isfinite(slopes).all(axis=1)
    slopes = jnp.where(stuck[:, None], -np.eye(n, n + 1, dtype=rate.dtype), slopes)
    jacobian, terms = slopes[:, :n], matvec(jnp.abs(slopes), jnp.append(jnp.abs(trial), 1.0))
    accepted = jnp.isfinite(rate + terms).all() & (~state.started | _is_trusted(state, rate, scale))
    reached = (
        trial,
        rate,
        jacobian,
        terms,
        jnp.maximum(state.peak * state.started, jnp.abs(trial)),
        stuck,
    )
    x, rate, jacobian, terms, peak, stuck = select(accepted, reached, state[2:8])

    safe_step = 0.5 / or_else(own_rates(jacobian).max(), 1.0)
    factor = jnp.where(state.newton | state.repeated, 1.0, jnp.where(accepted, 4.0, 1 / 8))
    time_step = jnp.where(state.started, jnp.minimum(factor * state.time_step, 1e30), safe_step / 2)
    still = jnp.all(jnp.abs(trial - state.x) <= 1e3 * _allowed(state, scale))
    newton = accepted & jnp.where(state.started, state.newton | ~state.repeated & still, warm)

    probing, neutral = state.probing & accepted, jnp.where(newton, state.neutral, 0.0)
    longest = by_precision(1e-4, 1e-2) / epsilon() * safe_step
    shift = jnp.where(probing, 1 / longest, jnp.where(newton, 0.0, 1 / time_step))
    matrix = shift * jnp.eye(n) + neutral / safe_step - jacobian
    inverse, sign = inverse_and_sign(matrix)
    singular, is_deflated = newton & ~probing & is_singular(matrix, inverse), neutral.any()
    state = state._replace(
        x=x, rate=rate, jacobian=jacobian, terms=terms, peak=peak, inverse=inverse
    )
    step, rests = matvec(inverse, rate), jnp.all(rate == 0)
    close = jnp.all(jnp.abs(step) <= _allowed(state, scale)) | rests
    drift, cancelling = jnp.abs(matvec(neutral, rate)), matvec(jnp.abs(neutral), terms) + terms
    drifts = close & jnp.any(drift > by_precision(1e-9, 1e-4) * cancelling)
    done = newton & ~probing & jnp.where(singular, is_deflated & rests, close & ~drifts)
    to_probe = singular & ~is_deflated & (state.started | rests)
    neutral = lax.cond(
        eqxi.unvmap_any(probing),
        lambda: jnp.where(probing, _purified(inverse * shift), neutral),
        lambda: neutral,
    )
    # The determinant changes sign as h passes the time constant of a growing real mode.
    waits, started = to_probe | probing, state.started | accepted
    backwards = ~waits & (singular | ~(sign > 0))
    # A start on the edge of the domain is moved off it: very slightly, and then by more.
    offset = jnp.where(state.iteration == 0, negligible() + 1e3 * epsilon() * jnp.abs(trial), 1.0)
    return state._replace(
        iteration=state.iteration + 1,
        trial=jnp.where(started, jnp.where(backwards | waits, x, x + step), trial + offset),
        stuck=stuck,
        inverse=jnp.where(
            done, jnp.where(singular, jnp.nan, inverse), jnp.where(backwards | waits, 0.0, inverse)
        ),
        neutral=neutral,
        time_step=jnp.where(backwards, safe_step, time_step),
        newton=newton & ~backwards & ~drifts,
        probing=to_probe,
        repeated=backwards,
        started=started,
        done=done,
    )


def _purified(nearly: Matrix) -> Matrix:
    """The projector whose eigenvalues 0 and 1 are nearest to these, by McWeeny's iteration."""

    def closer(P: Matrix, _: None) -> tuple[Matrix, None]:
        square = matmul(P, P)
        return 3 * square - 2 * matmul(square, P), None

    return lax.scan(closer, nearly, length=4)[0]


def _allowed(state: _Search, scale: State | None) -> State:
    """The error that counts as none: relative, or within the rounding of the terms."""
    # For a state that ends at zero, the way that it has come is the only other measure.
    by_peak = jnp.where(state.iteration > _PATIENCE, 1.0, 1e-17) * state.peak
    rounding = matvec(jnp.abs(state.inverse), state.terms) if scale is None else scale
    relative = by_precision(1e-9, 1e-4) * jnp.abs(state.x)
    return relative + by_precision(1e-13, 1e-6) * (or_else(rounding, 0.0) + by_peak)


def _is_trusted(state: _Search, rate: State, scale: State | None) -> Flag:
    """Whether the surprise in the rate, in units of the state, is small against the last step."""
    moved = state.trial - state.x
    surprise = jnp.abs(matvec(state.inverse, rate - state.rate - matvec(state.jacobian, moved)))
    surprise, moved = jnp.maximum(surprise - _allowed(state, scale), 0.0), jnp.abs(moved)
    size = matvec(jnp.abs(state.inverse), state.terms) if scale is None else scale
    size = size + jnp.maximum(state.peak, jnp.abs(state.trial))
    # A state that others drive off zero has no size yet, and is judged at the next step.
    driven = (state.peak == 0) & jnp.any(surprise < 0.25 * moved)
    surprise = jnp.where(driven | (surprise == 0), 0.0, surprise / size)
    return surprise.max() <= 0.25 * (moved / or_else(size, np.inf)).max()
