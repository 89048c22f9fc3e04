"""The root of an algebraic plant's equations, by Newton steps that stay on their branch.

A step is taken only as far as the linearisation holds, judged in units of the unknowns as in
Deuflhard's damped Newton method. So the iterates trace the path on which the residual shrinks in
proportion. That path ends where the Jacobian's determinant changes sign: the branch folds there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._numerics.linalg import largest, matvec, value_and_jacobian
from .._numerics.loops import select
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else, uneven
from .._numerics.solve import inverse_and_sign
from .._numerics.types import Count, Flag, Matrix, Scalar, State
from ._settling import PerturbedRate, Settled, negligible

_MAX_ITERATIONS, _MAX_LEAPS = 600, 4


class _Point(NamedTuple):
    z: State
    step: State  # Newton's
    inverse: Matrix
    sign: Scalar
    rounding: State  # the size of what cancels in the equations, in units of z
    peak: State  # of |z| so far


class _Search(NamedTuple):
    iteration: Count
    trial: State
    last: _Point  # that was accepted
    length: Scalar  # of the way from there to `trial`, as a share of the step
    sizes: State  # by which the entries are weighed against each other
    started: Flag
    leaps: Count
    done: Flag
    lost: Flag


def find_root(residual: PerturbedRate, start: State, *, follow: bool) -> Settled:
    """The root on the branch of `start`, or NaN. Unless it must `follow`, it leaps over folds."""
    zero, no, one = jnp.zeros_like(start), jnp.array(False), jnp.ones(())
    blank = _Point(start, zero, jnp.zeros((len(start),) * 2), one, zero, zero)
    state = lax.while_loop(
        lambda state: ~(state.done | state.lost) & (state.iteration < _MAX_ITERATIONS),
        lambda state: _iterate(residual, state, follow),
        _Search(jnp.int32(0), start, blank, one, zero, no, jnp.int32(0), no, no),
    )
    return Settled(jnp.where(state.done, state.last.z, jnp.nan), state.last.inverse)


def _iterate(residual: PerturbedRate, state: _Search, follow: bool) -> _Search:
    n, trial, last = len(state.trial), state.trial, state.last
    value, slopes = value_and_jacobian(
        lambda both: residual(both[:n], both[n]), jnp.pad(trial, (0, 1))
    )
    here = _linearised(trial, value, slopes, last.peak)
    usable = jnp.isfinite(here.step).all()

    moved, left = trial - last.z, matvec(last.inverse, value)
    # Both the value and the slope must agree, or a long step could land on another branch by luck.
    bend = matvec(last.inverse, matvec(slopes[:, :n], moved)) - moved
    misfit = jnp.maximum(jnp.abs(left + last.step - moved), jnp.abs(bend) / 2)
    sizes = jnp.maximum(state.sizes, or_else(jnp.abs(trial) + jnp.abs(left), 0.0))
    weights = 1 / or_else(sizes, np.inf)
    ratio = largest(weights * jnp.maximum(misfit - _allowed(last), 0)) / largest(weights * moved)
    # A kink cannot be passed otherwise.
    tiny = jnp.all(
        jnp.abs(moved) <= by_precision(1e-6, 1e-4) * last.peak + _allowed(last) + negligible()
    )
    on_branch = usable & (here.sign == last.sign)
    accepted = jnp.where(state.started, on_branch & (tiny | (ratio <= 0.5)), usable)
    point = select(accepted, here, last)

    factor = jnp.clip(jnp.where(jnp.isnan(ratio), 0.0, 0.4 / ratio), 0.05, 4.0)
    onward = factor * largest(weights * moved) / largest(weights * here.step)
    length = jnp.where(accepted, jnp.fmin(onward, 1.0), jnp.minimum(factor, 0.25) * state.length)
    length = jnp.where(accepted & (tiny | ~state.started), 1.0, length)
    done = accepted & jnp.all(jnp.abs(here.step) <= _allowed(here))

    folded = state.started & tiny & ~on_branch
    started = (state.started | accepted) & ~folded
    leaps = state.leaps + (~accepted & ~state.started)
    # A singular start is left in any direction, and a fold in that of the last step.
    away = jnp.where(folded, last.step * 3 / largest(last.step / or_else(last.peak, np.inf)), 0.0)
    aside = uneven(n) * or_else(1e-3 * jnp.abs(trial), 1.0) * (-2.0) ** state.leaps
    return _Search(
        state.iteration + 1,
        jnp.where(started, point.z + length * point.step, trial + jnp.where(folded, away, aside)),
        point,
        length,
        jnp.where(accepted, jnp.abs(trial) + here.rounding, sizes),
        started,
        leaps + folded,
        done,
        folded & follow | (leaps > _MAX_LEAPS) | ~jnp.isfinite(trial).all(),
    )


def _linearised(z: State, value: State, slopes: Matrix, peak: State) -> _Point:
    jacobian, terms = slopes[:, :-1], matvec(jnp.abs(slopes), jnp.append(jnp.abs(z), 1.0))
    terms = or_else(terms, 0.0) + jnp.abs(value)
    if len(z) <= 2:
        inverse, sign = inverse_and_sign(jacobian)
    else:  # pivots must not depend on the units of the equations
        rows = or_else(terms, or_else(jnp.abs(jacobian).max(axis=1), 1.0))
        columns = or_else(jnp.abs(jacobian / rows[:, None]).max(axis=0), 1.0)
        inverse, sign = inverse_and_sign(jacobian / rows[:, None] / columns)
        inverse = inverse / columns[:, None] / rows
    step = jnp.where(jnp.all(value == 0), 0.0, -matvec(inverse, value))  # the root may be singular
    # An infinite slope, as that of sqrt at zero, would pass for a step of zero.
    step = jnp.where(jnp.isfinite(jacobian).all() | jnp.all(value == 0), step, jnp.nan)
    rounding = or_else(matvec(jnp.abs(inverse), terms), 0.0)
    return _Point(z, step, inverse, sign, rounding, jnp.maximum(peak, jnp.abs(z)))


def _allowed(point: _Point) -> State:
    """The error that counts as none. For a root at zero, the way there is the only measure."""
    relative = by_precision(1e-9, 1e-4) * jnp.abs(point.z)
    return relative + by_precision(1e-13, 1e-6) * (point.rounding + 1e-17 * point.peak)
