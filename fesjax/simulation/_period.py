"""The one-period map, which simulation, sweeps, tuning and linearisation all share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arguments.status import Outcome, as_code, first_failure
from .._compile.programs import by_signature
from .._numerics.loops import strongly_typed
from .._numerics.types import Count, Disturbance, Input, Matrix, Output, Scalar, State, StatusCode
from ..controllers._base import status_in_loop
from ..controllers._predicting import Setting, Truth, at_period, predictors_in
from ..controllers._sensitivity import prepared
from ..signals._range import widened
from ._capacity import check_history
from ._delay import Past, channels_of, shifted
from ._loop import ClosedLoop
from ._motion import Motion, disturbance_at, solution_at


class LoopState(NamedTuple):
    x: State
    z: PyTree
    status: StatusCode
    y: Output | None = None  # kept if it depends on the input from before the update
    past: Past | None = None  # kept if there is a dead time
    w_span: Matrix | None = None  # its least and its most so far, kept for a governor


class Signals(NamedTuple):
    t: Scalar
    x: State
    y: Output
    u: Input
    w: Disturbance


class Observer:
    """What can be told about a loop without advancing its plant."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop = loop
        self.controller = at_period(prepared(loop.controller), loop.tau, loop.rows)

    def start(self) -> LoopState:
        z = strongly_typed(self.controller.init(self.loop.u0))
        loop, y = self.loop, None
        plant, x, status = loop.plant, loop.x0, status_in_loop(self.controller, z)
        if plant.has_feedthrough or plant.algebraic.any():
            u, w = self.input(z), disturbance_at(loop, jnp.zeros(()))
            x, solvable = solution_at(plant, x, u, w, follow=False)
            y = plant.readout(x, u, w) if plant.has_feedthrough else None
            status = first_failure(status, solvable)
        for part in predictors_in(loop.controller):
            channels = channels_of(plant, loop.delay)
            setting = Setting(
                plant, channels and channels.delays, x, self.input(z), loop.disturbance
            )
            status = first_failure(status, part.check_setting(setting))
        past = jnp.tile(self.input(z), (loop.history, 1)) if loop.history else None
        span = None
        if predictors_in(loop.controller) and not loop.disturbance.is_constant:
            span = jnp.tile(jax.lax.stop_gradient(disturbance_at(loop, jnp.zeros(()))), (2, 1))
        return LoopState(x, z, as_code(first_failure(check_history(loop), status)), y, past, span)

    def time(self, k: Count) -> Scalar:
        return jnp.asarray(k, dtype=float) * self.loop.tau

    def input(self, z: PyTree) -> Input:
        u, nu = jnp.atleast_1d(jnp.asarray(self.controller.input(z), float)), self.loop.plant.nu
        if u.shape != (nu,):
            raise ValueError(f"controller.input must return shape ({nu},), but returns {u.shape}.")
        return u

    def observe(self, state: LoopState, k: Count) -> Signals:
        t, u = self.time(k), self.input(state.z)
        w = disturbance_at(self.loop, t)
        y = self.loop.plant.readout(state.x, u, w) if state.y is None else state.y
        return Signals(t, state.x, y, u, w)


class PeriodMap(Observer):
    """A loop with everything that is the same in each period worked out."""

    def __init__(self, loop: ClosedLoop) -> None:
        super().__init__(loop)
        self.motion = Motion(loop)

    def __call__(self, state: LoopState, t0: Scalar, t1: Scalar) -> LoopState:
        return self.sampled(
            state, *self.motion(state.x, self.input(state.z), state.past, t0, t1), t1
        )

    def sampled(
        self, state: LoopState, x: State, y: Output, integrated: Outcome, t1: Scalar
    ) -> LoopState:
        """The controller's side of the period, once the plant has reached x and y."""
        loop, u = self.loop, self.input(state.z)
        measured = y if loop.noise is None else y + loop.noise(t1)
        z = strongly_typed(self.controller.step(state.z, measured, t1))
        require_same_kind(state.z, z)
        status = first_failure(state.status, integrated, status_in_loop(self.controller, z))
        if (span := state.w_span) is not None:
            span = widened(span, loop.disturbance, t1 - loop.tau, t1)
        for part in predictors_in(loop.controller):
            truth = Truth(y, measured - y, None if span is None else span[1] - span[0])
            status = first_failure(status, part.check_truth(truth))
        kept = y if loop.plant.has_feedthrough else None
        return LoopState(x, z, as_code(status), kept, shifted(state.past, u), span)

    def advance(self, state: LoopState, k: Count) -> LoopState:
        """From sample `k` to the next."""
        return self(state, self.time(k), self.time(k + 1))


@by_signature
def blank_state(loop: ClosedLoop) -> LoopState:
    """Zeros in the shapes of the first state."""
    return Observer(loop).start()


def require_same_kind(before: PyTree, after: PyTree) -> None:
    old, new = (jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", z) for z in (before, after))
    if old != new:
        raise ValueError(
            f"controller.step must return a state like the one from init, {old}, but returns {new}."
        )
