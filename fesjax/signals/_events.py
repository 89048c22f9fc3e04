"""The times at which a plain function of t changes its formula, found from its trace."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision, just_after
from .._numerics.structure import placeholder
from .._numerics.switches import PULSES, Kind, Switches, first_change, slope_alone
from .._numerics.types import Scalar, Time


class Events:
    """It is false for a function that is smooth, and cannot hide a pulse."""

    def __init__(self, fn: Callable[[Scalar], Array]) -> None:
        self.switches = Switches(fn, placeholder())

    def __bool__(self) -> bool:
        return self.switches.may_hide_pulse

    @property
    def unfound(self) -> str | None:
        """An operation that may make it jump, at times that cannot be found."""
        return self.switches.unfound(Kind.JUMP)

    def around(self, t: Time) -> tuple[Scalar, Scalar, Scalar]:
        """A time just after t, the last with the same formula as that one, and the next."""

        def search(t: Scalar) -> tuple[Scalar, Scalar, Scalar]:
            start, end = jnp.maximum(just_after(t), 1 / _never()), jnp.full_like(t, _never())
            ends = first_change(lambda s: self.switches.branches(s, only_monotone=True), start, end)
            before, after = (jnp.where(ends[0] < end, edge, jnp.inf) for edge in ends)
            return start, before, after

        return undifferentiated(search, jnp.asarray(t, float))

    def next_after(self, t: Time) -> Scalar:
        """With the derivative of a jump's time in the function's own numbers."""
        start, before, after = self.around(t)
        ends = [jnp.where(after < jnp.inf, edge, start) for edge in (before, after)]
        (branches, margins), (_, slopes) = jax.jvp(
            self.switches.jumps, (ends[0],), (1 + 0 * start,)
        )
        slopes = lax.stop_gradient(slopes)
        moves = (branches != self.switches.jumps(ends[1])[0]) & (jnp.abs(slopes) > 0)
        delays = jnp.where(moves, margins, 0.0) / jnp.where(moves, slopes, 1.0)
        change = after - slope_alone(delays.sum() / jnp.maximum(moves.sum(), 1))
        if not self.switches.unfound(*PULSES):
            return change
        turn = undifferentiated(self._towards_turn, start)
        return jnp.where(turn < change, turn, change)

    def _towards_turn(self, t: Scalar) -> Scalar:
        """The next turn of an operand that is not monotone, or as far as its parabola holds.

        Such an operand is smooth itself, so these times close in on each turn by Newton's steps.
        """
        derivatives: list[Callable[[Scalar], Array]] = [self.switches.wandering]
        for order in range(1, 5):
            derivatives.append(lambda t, f=derivatives[-1], k=order: jax.jacfwd(f)(t) / k)  # type: ignore[misc]
        slope, bend, *higher = (f(t) for f in derivatives[1:])
        reach = jnp.full_like(slope, jnp.inf)
        for k, term in enumerate(higher, 3):
            shares = 0.05 * jnp.abs(jnp.stack([slope, bend]) / term)
            reach = jnp.fmin(
                reach, jnp.fmax(shares[0] ** (1 / (k - 1)), shares[1] ** (1 / (k - 2)))
            )
        least, to_turn = 64 * (just_after(t) - t), -slope / (2 * bend)
        gaps = jnp.where(to_turn > least, jnp.fmin(to_turn, reach), reach)
        return t + jnp.where(gaps > 0, gaps, jnp.inf).min(initial=jnp.inf).clip(least)


def _never() -> float:
    return by_precision(1e60, 1e18)
