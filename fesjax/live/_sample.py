"""One live sample as a compiled program, with the rules for missing and overridden signals."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.status import Status, as_code, fail_if, first_failure, succeeded
from .._compile.cache import keeping_programs
from .._compile.devices import Effort
from .._compile.programs import executable
from .._numerics.linalg import all_finite
from .._numerics.loops import select, strongly_typed
from .._numerics.precision import float_type
from .._numerics.types import Flag, Input, Numbers, Scalar, Vector
from ..controllers._base import AbstractController
from ..controllers._predicting import Predicting, at_period
from ..controllers._sensitivity import prepared
from ..signals._base import signals_in
from ..simulation._period import require_same_kind

_READ_BACK = 2.0**-22  # the relative error of an input that has passed through float32


@executable(Effort.LEAST)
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


def compile_sample(
    controller: AbstractController, state: PyTree, tolerance: Numbers, ny: int, follows: bool
) -> jax.stages.Compiled:
    """From the state's leaves and [applied, y, t] to the next leaves and [u, status].

    Each array costs microseconds on its way in or out, so the signals travel as one.
    """
    leaves, structure = jax.tree.flatten(state)

    def sample(leaves: list[Array], signals: Vector) -> tuple[list[Array], Vector]:
        after, report = _sample(
            controller, jax.tree.unflatten(structure, leaves), signals, tolerance, follows
        )
        return jax.tree.leaves(after), report

    signals = np.zeros(len(tolerance) + ny + 1, float_type())
    with keeping_programs():
        return jax.jit(sample).lower(leaves, signals).compile()


@executable()
def _sample(
    controller: AbstractController, state: PyTree, signals: Vector, tolerance: Input, follows: bool
) -> tuple[PyTree, Vector]:
    (applied, y), t = jnp.split(signals[:-1], [len(tolerance)]), signals[-1]
    asked, is_missed = _input(controller, state), ~all_finite(y)
    differs = jnp.isfinite(applied) & (abs(applied - asked) > tolerance + _READ_BACK * abs(asked))

    def told_of(u: Input, state: PyTree, condition: Flag) -> PyTree:
        return select(condition, controller.with_input(state, u), state) if follows else state

    before = told_of(jnp.where(differs, applied, asked), state, is_overridden := differs.any())
    stepped = strongly_typed(controller.step(before, jnp.where(is_missed, 0.0, y), t))
    require_same_kind(state, stepped)
    u = _input(controller, stepped)
    status = first_failure(
        *(signal.check_horizon(t) for signal in signals_in(controller)),
        controller.status(stepped),
        fail_if(~all_finite(u) | _has_new_nan(before, stepped), Status.NONFINITE),
    )
    holds = is_missed | ~succeeded(as_code(status))
    idle = controller.coasting(before, t) if isinstance(controller, Predicting) else before
    frozen = told_of(jnp.where(holds, asked, u), idle, is_overridden)
    status = jnp.where(is_overridden & ~holds, Status.OVERRIDDEN, status)
    report = jnp.append(jnp.where(holds, asked, u), jnp.where(is_missed, Status.MISSED, status))
    return select(holds | is_overridden, frozen, stepped), report


def _input(controller: AbstractController, state: PyTree) -> Input:
    return jnp.atleast_1d(jnp.asarray(controller.input(state), float))


def _has_new_nan(before: PyTree, after: PyTree) -> Flag:
    """A multiplier or an estimate would keep it for ever, even where the input does not show it."""
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    news = [
        (jnp.isnan(new) & ~jnp.isnan(old)).any()
        for old, new in pairs
        if jnp.issubdtype(new.dtype, jnp.floating)
    ]
    return functools.reduce(jnp.logical_or, news, jnp.array(False))
