"""The one-period map, which simulation, sweeps, tuning and linearisation all share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arguments.status import as_code, first_failure
from .._numerics.loops import strongly_typed
from .._numerics.types import Count, Disturbance, Input, Output, Scalar, State, StatusCode
from ..controllers._sensitivity import prepared
from ._loop import ClosedLoop


class LoopState(NamedTuple):
    x: State
    z: PyTree
    status: StatusCode


class Signals(NamedTuple):
    t: Scalar
    x: State
    y: Output
    u: Input
    w: Disturbance


class Observer:
    """What can be told about a loop without advancing its plant."""

    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.controller = loop, prepared(loop.controller)

    def start(self) -> LoopState:
        z = strongly_typed(self.controller.init(self.loop.u0))
        return LoopState(self.loop.x0, z, as_code(self.controller.status(z)))

    def time(self, k: Count) -> Scalar:
        return jnp.asarray(k, dtype=float) * self.loop.tau

    def input(self, z: PyTree) -> Input:
        u, nu = jnp.atleast_1d(jnp.asarray(self.controller.input(z), float)), self.loop.plant.nu
        if u.shape != (nu,):
            raise ValueError(f"controller.input must return shape ({nu},), but returns {u.shape}.")
        return u

    def observe(self, x: State, u: Input, t: Scalar) -> Signals:
        w = disturbance_at(self.loop, t)
        return Signals(t, x, self.loop.plant.output(x, w), u, w)


class PeriodMap(Observer):
    """A loop with everything that is the same in each period worked out."""

    def __init__(self, loop: ClosedLoop) -> None:
        super().__init__(loop)
        self.flow = loop.integrator.flow(loop.plant, loop.disturbance, loop.tau)

    def __call__(self, state: LoopState, t0: Scalar, t1: Scalar) -> LoopState:
        loop = self.loop
        x, integrated = self.flow(state.x, self.input(state.z), t0, t1)
        y = loop.plant.output(x, disturbance_at(loop, t1))
        measured = y if loop.noise is None else y + loop.noise(t1)
        z = strongly_typed(self.controller.step(state.z, measured, t1))
        _require_same_kind(state.z, z)
        status = first_failure(state.status, integrated, self.controller.status(z))
        return LoopState(x, z, as_code(status))

    def advance(self, state: LoopState, k: Count) -> LoopState:
        """From sample `k` to the next."""
        return self(state, self.time(k), self.time(k + 1))


def disturbance_at(loop: ClosedLoop, t: Scalar) -> Disturbance:
    return jnp.broadcast_to(loop.disturbance(t), (loop.plant.nw,))


def _require_same_kind(before: PyTree, after: PyTree) -> None:
    old, new = (jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", z) for z in (before, after))
    if old != new:
        raise ValueError(
            f"controller.step must return a state like the one from init, {old}, but returns {new}."
        )
