"""The root solve for a steady state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optimistix as optx

from .._numerics.linalg import all_finite, largest, value_and_jacobian
from .._numerics.loops import select
from .._numerics.precision import by_precision
from .._numerics.roots import implicit_root
from .._numerics.solve import one_by_one, solve
from .._numerics.types import Flag, Matrix, Scalar, State

_MAX_STEPS = 500


def settle(rate: Callable[[State], State], guess: State) -> State:
    """The x with rate(x) = 0 that the dynamics lead to from `guess`; NaN if none is found."""

    def search(start: State) -> tuple[State, Flag]:
        solver = _PseudoTransient(by_precision(1e-9, 1e-4), by_precision(1e-13, 1e-6))
        solution: Any = optx.root_find(
            lambda x, _: rate(x), solver, start, max_steps=_MAX_STEPS, throw=False
        )
        found = solution.result == optx.RESULTS.successful
        return jnp.where(found, solution.value, jnp.nan), found

    return implicit_root(rate, guess, search)[0]


class _Search(NamedTuple):
    """The last accepted point with its linearisation, and the time step tried from it."""

    x: State
    rate: State
    jacobian: Matrix
    time_step: Scalar
    started: Flag
    done: Flag


class _PseudoTransient(optx.AbstractRootFinder):
    """Linearly implicit Euler steps that grow until they are Newton's.

    Newton's method alone overshoots on saturating dynamics, stops where the Jacobian is singular,
    and is drawn to unstable steady states as much as to stable ones.
    """

    rtol: float
    atol: float
    norm: Callable[..., Any] = largest

    def init(self, fn: Any, y: State, *_: Any, **__: Any) -> _Search:  # type: ignore[override]
        no = jnp.array(False)
        return _Search(y, jnp.zeros_like(y), jnp.zeros((y.size, y.size)), jnp.ones(()), no, no)

    def step(
        self, fn: Any, y: State, args: Any, options: Any, state: _Search, tags: Any
    ) -> tuple[State, _Search, None]:
        rate, jacobian = value_and_jacobian(lambda x: fn(x, args)[0], y)
        usable = all_finite((rate, jacobian))
        # The surprise in the rate, in units of the state, against the step that led to it.
        moved = y - state.x
        surprise = _implicit_step(state, rate - state.rate - state.jacobian @ moved)
        trusted = largest(surprise) <= 0.25 * largest(moved) + self.atol * largest(y)
        first_step = 0.25 / jnp.where(largest(jacobian) > 0, jnp.abs(jacobian).sum(1).max(), 1.0)
        time_step = jnp.where(state.started, jnp.minimum(4 * state.time_step, 1e30), first_step)
        accepted = usable & (trusted | ~state.started)
        state = select(
            accepted,
            _Search(y, rate, jacobian, time_step, jnp.array(True), state.done),
            state._replace(time_step=state.time_step / 8),
        )
        state = state._replace(time_step=jnp.minimum(state.time_step, _safe_step(state)))
        step = _implicit_step(state, state.rate)
        newton = -solve(state.jacobian, state.rate)
        tolerance = self.rtol * jnp.abs(state.x) + self.atol * jnp.maximum(largest(state.x), 1e-3)
        at_rest = jnp.all(state.rate == 0)
        done = state.started & (jnp.all(jnp.abs(newton) <= tolerance) | at_rest)
        step = jnp.where(done, jnp.where(at_rest, 0.0, newton), step)
        # A guess on the edge of the domain, such as an empty tank, is moved off it.
        trial = jnp.where(state.started, state.x + step, y + 1.0)
        return trial, state._replace(done=done), None

    def terminate(
        self, fn: Any, y: State, args: Any, options: Any, state: _Search, tags: Any
    ) -> tuple[Flag, Any]:
        return state.done, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: State, aux: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        return y, aux, {}


def _implicit_step(state: _Search, rate: State) -> State:
    return solve(jnp.eye(rate.size) / state.time_step - state.jacobian, rate)


def _safe_step(state: _Search) -> Scalar:
    """A limit on the time step while a mode grows, beyond which the step would run backwards.

    The determinant of I - h J changes sign as h passes the time constant of a growing real mode.
    """
    matrix = jnp.eye(state.x.size) / (2 * state.time_step) - state.jacobian
    reversed_flow = _determinant_sign(matrix) <= 0
    return jnp.where(reversed_flow, 0.5 / jnp.abs(state.jacobian).sum(1).max(), jnp.inf)


def _determinant_sign(matrix: Matrix) -> Scalar:
    if len(matrix) == 1:
        return matrix[0, 0]
    if len(matrix) <= 3:  # closed forms
        return jnp.linalg.det(matrix)
    return one_by_one(lambda matrix: jnp.linalg.slogdet(matrix)[0])(matrix)
