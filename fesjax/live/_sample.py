"""One live sample as a compiled program, with the rules for missing and overridden signals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.status import Status, as_code, fail_if, first_failure, succeeded
from .._compile.programs import executable
from .._numerics.linalg import all_finite
from .._numerics.loops import select, strongly_typed
from .._numerics.precision import float_type
from .._numerics.types import Flag, Input, Numbers, Scalar, Vector
from ..controllers._base import AbstractController
from ..controllers._predicting import after, at_period, frozen
from ..controllers._sensitivity import prepared
from ..signals._base import signals_in
from ..simulation._period import require_same_kind

_READ_BACK = 2.0**-22  # the relative error of an input that has passed through float32


@executable()
def made_ready(
    controller: AbstractController, u0: Input, tau: Scalar | None, rows: int
) -> tuple[AbstractController, PyTree, Vector]:
    """With the work that is the same in every sample done; its first state; and [u, status]."""
    controller = prepared(controller)
    controller = controller if tau is None else at_period(controller, tau, rows)
    state = strongly_typed(controller.init(u0))
    return controller, state, jnp.append(_input(controller, state), controller.status(state))


def can_follow(controller: AbstractController, state: PyTree) -> bool:
    """Whether it can be told of another input than its own."""
    try:
        jax.eval_shape(lambda state: controller.with_input(state, _input(controller, state)), state)
    except TypeError:
        return False
    return True


def trace_sample(
    controller: AbstractController, state: PyTree, tolerance: Numbers, ny: int, follows: bool
) -> jax.stages.Traced:
    """From the state's leaves and [applied, y, t, period] to the next leaves and [u, status].

    Each array costs microseconds on its way in or out, so the signals travel as one.
    """
    leaves, structure = jax.tree.flatten(state)

    def sample(leaves: list[Array], signals: Vector) -> tuple[list[Array], Vector]:
        later, report = _sample(
            controller, jax.tree.unflatten(structure, leaves), signals, tolerance, follows
        )
        return jax.tree.leaves(later), report

    return jax.jit(sample).trace(leaves, np.zeros(len(tolerance) + ny + 2, float_type()))


@executable(optimised=True)
def _sample(
    controller: AbstractController, state: PyTree, signals: Vector, tolerance: Input, follows: bool
) -> tuple[PyTree, Vector]:
    (applied, y), (t, length) = jnp.split(signals[:-2], [len(tolerance)]), signals[-2:]
    asked, is_missed = _input(controller, state), ~_is_reading(y).all()
    off = jnp.where(_is_reading(applied), abs(applied - asked) - _READ_BACK * abs(asked), 0.0)
    start, is_overridden = jnp.where(off > tolerance, applied, asked), jnp.any(off > tolerance)
    controller = after(controller, length, jnp.where(off > 0, applied, asked), tolerance)

    def told_of(u: Input, state: PyTree, condition: Flag) -> PyTree:
        return select(condition, controller.with_input(state, u), state) if follows else state

    before = told_of(start, state, is_overridden)
    stepped = strongly_typed(controller.step(before, jnp.where(is_missed, 0.0, y), t))
    require_same_kind(state, stepped)
    u = _input(controller, stepped)
    status = first_failure(
        *(signal.check_horizon(t) for signal in signals_in(controller)),
        controller.status(stepped),
        fail_if(~all_finite(u) | _has_overflowed(before, stepped), Status.NONFINITE),
    )
    holds = is_missed | ~succeeded(as_code(status))
    u, kept = jnp.where(holds, start, u), frozen(controller, before, stepped, t, holds)
    kept = told_of(u, kept, is_overridden & ~holds)

    # The governor's warning outranks those two, since it is about the plant.
    is_unguarded = (is_missed | is_overridden & ~holds) & (
        controller.status(kept) == Status.UNGUARDED
    )
    status = jnp.where(is_overridden & ~holds, Status.OVERRIDDEN, status)
    status = jnp.where(is_unguarded, Status.UNGUARDED, jnp.where(is_missed, Status.MISSED, status))
    return select(holds | is_overridden, kept, stepped), jnp.append(u, status)


def _input(controller: AbstractController, state: PyTree) -> Input:
    return jnp.atleast_1d(jnp.asarray(controller.input(state), float))


def _is_reading(values: Vector) -> Array:
    """A number whose square overflows is a logger's mark for a fault, and no measurement."""
    return jnp.isfinite(values * values)


def _has_overflowed(before: PyTree, later: PyTree) -> Flag:
    """A multiplier or an estimate would stay so for ever, even where the input does not show it."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(later), strict=True)
    news = [
        (jnp.isnan(new) & ~jnp.isnan(old) | jnp.isinf(new) & jnp.isfinite(old)).any()
        for old, new in pairs
        if jnp.issubdtype(new.dtype, jnp.floating)
    ]
    return functools.reduce(jnp.logical_or, news, jnp.array(False))
