"""Explicit steps that turn implicit once the plant shows itself to be stiff."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._arguments.status import Status, as_code, fail_if
from ..._numerics.banded import Band
from ..._numerics.linalg import matmul
from ..._numerics.loops import select, undifferentiated
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else, uneven
from ..._numerics.types import Count, Flag, Numbers, Scalar, State, Vector
from ._base import Rate
from ._jacobian import shifted
from ._jumps import Jumps
from ._rodas import GAMMA, increments, weights_after
from ._steps import PATIENCE, ControlledSteps, Parts, Step, Stepper, looks_stiff

_BETWEEN_LOOKS = 32  # steps
_WORTH_SWITCHING = 128  # explicit steps that are left
_LONG_CHAIN = 16  # states


class _Memory(NamedTuple):
    rate: Parts  # at the start of an explicit step
    longest: Scalar
    floors: Parts
    countdown: Count  # to the next look at the stiffness and the states' sizes
    is_implicit: Flag
    implicit_steps: Count
    probe: State  # which follows the linearised motion
    probe_size: State


def _where_needed(is_needed: Flag, fn: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """A batch runs `fn` only if some member needs it."""
    return lax.cond(
        eqxi.unvmap_any(is_needed), lambda: select(is_needed, fn(), otherwise), lambda: otherwise
    )


class SwitchingSteps(NamedTuple):
    """Until its first look it is `steps` itself. The rest of a stiff stretch is implicit."""

    steps: ControlledSteps
    band: Band | None
    from_the_start: bool

    def over(self, rate: Rate, x: State, t0: Scalar, length: Scalar) -> Stepper:
        steps, jumps = self.steps, Jumps(rate, t0, x)
        first_longest, first_floors = steps.limits(rate, x, t0, length)

        def probe_at(x: State, floors: Parts) -> State:
            sizes = jnp.abs(x) + steps.join(floors) / (steps.atol if steps.relative else steps.rtol)
            # At the origin nothing has a size. Any will do, since the probe's motion is linear.
            sizes = jnp.where(sizes > by_precision(1e-280, 1e-28), sizes, 1.0)
            return lax.stop_gradient(sizes * uneven(len(x)))

        def looked_at(start: Scalar, size: Scalar, x: State, memory: _Memory) -> _Memory:
            longest, floors = steps.limits(rate, x, t0 + start * length, length)
            # A state that only decays is not to be followed down to the smallest number.
            floors = tuple(
                jnp.maximum(own, 1e-8 * first)
                for own, first in zip(floors, first_floors, strict=True)
            )
            if len(x) > _LONG_CHAIN and steps.relative:
                coming = undifferentiated(self._coming, rate, t0 + start * length, length, x)
                floors = (jnp.fmax(floors[0], 1e-3 * steps.atol * coming),)
            # Steps that accuracy keeps short are far below the fastest time constant.
            turns = (
                ~memory.is_implicit & (size > 0.5 * longest) & (1 - start > _WORTH_SWITCHING * size)
            )
            probes = select(turns, (probe_at(x, floors),) * 2, memory[-2:])
            countdown = jnp.int32(_BETWEEN_LOOKS)
            kind = memory.is_implicit | turns, memory.implicit_steps
            return _Memory(memory.rate, longest, floors, countdown, *kind, *probes)

        def step(
            start: Scalar, end: Scalar, x: Parts, memory: _Memory, fractions: Sequence[float] = ()
        ) -> Step:
            is_implicit, t, h = memory.is_implicit, t0 + start * length, (end - start) * length

            def judged(x1: Parts, errors: Parts) -> tuple[Parts, Scalar]:
                x1, errors = steps.across(jumps, t, h, x, x1, errors)
                return x1, steps.squared_ratio(
                    x, x1, errors, memory.floors, (end - start), memory.longest
                )

            # In a batch the other kind of step is taken too. With no length, it stays finite.
            def explicit() -> Step:
                points, errors, last = steps.explicit(
                    rate, t, jnp.where(is_implicit, 0, h), x, memory.rate, fractions
                )
                x1, ratio = judged(points[-1], errors)
                return Step(
                    [*points[:-1], x1], memory._replace(rate=last), ratio, as_code(Status.OK)
                )

            def implicit() -> Step:
                own = jnp.where(is_implicit, h, 0)
                points, errors, probe, doubt, is_whole = self._implicit(
                    rate, t, own, steps.join(x), memory, fractions
                )
                x1, ratio = judged(steps.split(points[-1]), steps.split(errors))
                status = as_code(fail_if(~jnp.asarray(is_whole), Status.NOT_RUN))
                return Step(
                    [*map(steps.split, points[:-1]), x1],
                    memory._replace(probe=probe, implicit_steps=memory.implicit_steps + 1),
                    ratio + doubt,
                    status,
                )

            blank = Step([x] * (len(fractions) + 1), memory, jnp.zeros_like(t), as_code(Status.OK))
            taken = _where_needed(
                is_implicit, implicit, _where_needed(~is_implicit, explicit, blank)
            )
            after = taken.memory._replace(countdown=memory.countdown - 1)
            is_due = (after.countdown <= 0) & (taken.squared_ratio <= 1)
            point = lax.stop_gradient((end, end - start, steps.join(taken.points[-1])))
            return taken._replace(
                memory=_where_needed(is_due, lambda: looked_at(*point, after), after)
            )

        countdown = jnp.where(
            looks_stiff(first_longest) | self.from_the_start, _BETWEEN_LOOKS, PATIENCE
        )
        first = _Memory(
            steps.in_parts(rate)(t0, steps.split(x)),
            first_longest,
            first_floors,
            countdown.astype(jnp.int32),
            jnp.array(self.from_the_start),
            jnp.int32(0),
            *[probe_at(x, first_floors)] * 2,
        )
        return Stepper(
            first,
            lambda memory: jnp.where(memory.is_implicit, 1.0, memory.longest),
            step,
            first_longest,
        )

    def _coming(self, rate: Rate, t: Scalar, length: Scalar, x: State) -> State:
        """Roughly how far each state will move. Ahead of a front, its present size is far less."""
        now, linear = jax.linearize(lambda x: rate(t, x), x)
        moves = shifted(linear, jnp.abs(x), length, self.band).solve(length * now[:, None])
        return or_else(jnp.abs(moves[:, 0]), 0.0)

    def _implicit(
        self,
        rate: Rate,
        t: Scalar,
        h: Scalar,
        x: State,
        memory: _Memory,
        fractions: Sequence[float],
    ) -> tuple[list[State], State, State, Scalar, Flag | bool]:
        """The points and the error, the probe's end and its squared ratio, and whether J is whole.

        At rest any step has no error, but a long one has a wrong derivative. The probe shows that.
        """
        linear, n = jax.linearize(rate, t, x)[1], len(x)
        J = shifted(
            lambda move: linear(jnp.zeros_like(t), move), memory.probe_size, GAMMA * h, self.band
        )

        def rates(t: Scalar, both: Vector) -> Vector:
            return jnp.concatenate([rate(t, both[:n]), J.times(both[n:, None])[:, 0]])

        def solve(both: Vector) -> Vector:
            return J.solve(both.reshape(2, n).T).T.ravel()

        drift = linear(jnp.ones_like(t), jnp.zeros_like(x))
        drift = jnp.pad(jnp.where(jnp.isfinite(drift), drift, 0.0), (0, n))
        moves = increments(rates, solve, t, h, jnp.concatenate([x, memory.probe]), drift)
        weights: list[Numbers] = [
            weights_after(share).astype(x.dtype) for share in (*fractions, 1.0)
        ]
        points = [x + matmul(own, moves[:, :n]) for own in weights]
        probe, missed = lax.stop_gradient(
            (memory.probe + matmul(weights[-1], moves[:, n:]), moves[-1, n:])
        )
        # Each new J jolts the probe's fast modes, which die at once. Shampine's filter drops them.
        missed = lax.stop_gradient(J.solve(J.solve(missed[:, None]))[:, 0])
        # The errors of a ringing mode add up, so those of many steps must be smaller.
        allowed = by_precision(1e-5, 1e-3) / jnp.clip(memory.implicit_steps / 200, 1, 30)
        shares = missed / (memory.probe_size + jnp.abs(probe)) / allowed
        doubt = jnp.mean(jnp.where(jnp.isfinite(shares), shares, 0.0) ** 2)
        return points, moves[-1, :n], probe, doubt, J.is_whole
