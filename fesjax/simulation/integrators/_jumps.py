"""Steps across a jump of the plant's rate in x: their error, and the slope of the crossing's time.

Where a margin g(x, t) crosses its level at t*, the rate changes from f⁻ to f⁺. A change δg moves
the crossing by -δg / g', and so adds (f⁺ - f⁻) δg / g' to the state. Differentiating the steps
alone leaves that out.
"""

from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics.loops import select, undifferentiated
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.scaling import or_else, uneven
from ..._numerics.switches import Kind, Switches, first_change, slope_alone
from ..._numerics.types import Count, Flag, Scalar, State, Vector
from ._base import Rate

_MOST_CHANGES = 16  # of branches within one step. Error control has shortened any with more


class _Crossings(NamedTuple):
    share: Scalar  # of the step, plus one, up to which they are counted
    sizes: State  # the sum of |f⁺ - f⁻|
    change: State  # f⁺ - f⁻ of the last
    weights: Vector  # 1 / g' at the margin of that one, and else zero
    is_clean: Flag  # whether there is at most one, and the motion goes on through it
    changes: Count  # of branches so far


class Jumps:
    """Those of one rate. It is false if the rate's trace shows none."""

    def __init__(self, rate: Rate, t: Scalar, x: State) -> None:
        self.rate, self.switches = rate, Switches(lambda x, t: rate(t, x), x, t)

    def __bool__(self) -> bool:
        return self.switches.has(Kind.JUMP)

    def across(self, t: Scalar, h: Scalar, x: State, x1: State) -> tuple[State, State]:
        """x1 with the right derivative, and how far the jumps may have put it off.

        The second also shows a narrow band of x in which no stage of the step has fallen.
        """

        def crossed() -> tuple[State, State]:
            found = undifferentiated(self._along_chord, t, h, x, x1)
            margins = jnp.where(found.weights != 0, self.switches.jumps(x, t)[1], 0.0)
            # Without a derivative, any slope overflows. NaN would spoil a rejected step too.
            huge = jnp.where(found.is_clean, 1.0, jnp.finfo(x.dtype).max)
            delay = (margins * found.weights).sum() * huge
            return slope_alone(found.change * delay * huge), found.sizes

        before, after = (
            self.switches.branches(*lax.stop_gradient(p)) for p in ((x, t), (x1, t + h))
        )
        changes = eqxi.unvmap_any(jnp.any(before != after))
        kick, sizes = lax.cond(changes, crossed, lambda: (jnp.zeros_like(x),) * 2)
        return x1 + kick, lax.stop_gradient(h * sizes / 2)

    def _along_chord(self, t: Scalar, h: Scalar, x: State, x1: State) -> _Crossings:
        def point(share: Scalar) -> tuple[State, Scalar]:
            return jnp.where(share == 2, x1, x + (share - 1) * (x1 - x)), t + (share - 1) * h

        def following(so_far: _Crossings) -> _Crossings:
            ends = first_change(lambda s: self.switches.branches(*point(s)), so_far.share, two)
            sides = point(ends[0] - gap), point(ends[1] + gap)
            change, weights, is_clean = self._between(*sides, x1 - x)
            change = jnp.where(ends[0] < 2, change, 0.0)  # else nothing was found
            counted = so_far._replace(share=ends[1] + gap, changes=so_far.changes + 1)
            jumped = counted._replace(
                sizes=so_far.sizes + jnp.abs(change),
                change=change,
                weights=weights,
                is_clean=is_clean & ~so_far.sizes.any(),
            )
            return select(change.any(), jumped, counted)

        # Right at a surface, rounding picks the side, and need not pick alike in two places.
        coarseness = jnp.min(jnp.where(x1 != x, jnp.abs(x / (x1 - x)), jnp.inf))
        gap = jnp.clip(by_precision(1024, 16) * epsilon() * coarseness, epsilon() ** 0.5, 0.25)
        two, zero = jnp.full_like(t, 2.0), jnp.zeros_like(x)
        none = jnp.zeros_like(self.switches.jumps(x, t)[1])
        start = _Crossings(two / 2, zero, zero, none, jnp.array(True), jnp.int32(0))
        return lax.while_loop(
            lambda c: (c.share < 2) & (c.changes < _MOST_CHANGES), following, start
        )

    def _between(
        self, before: tuple[State, Scalar], after: tuple[State, Scalar], step: State
    ) -> tuple[State, Vector, Flag]:
        """For two points close by. A `where` between formulas that meet makes no jump."""
        (x, t), probe = before, jnp.asarray(uneven(len(step)), step.dtype)
        reach = (jnp.abs(x) + jnp.abs(step)) * probe
        rate, spread = jax.jvp(lambda x: self.rate(t, x), (x,), (reach,))
        span = after[1] - t, after[0] - x
        later, drift = jax.jvp(self.rate, after[::-1], span)
        drifts = jnp.stack([drift, jax.jvp(self.rate, (t, x), span)[1]])
        drifts = jnp.where(jnp.isfinite(drifts), drifts, 0.0)
        rounding = 256 * epsilon() * (jnp.abs(rate) + or_else(jnp.abs(spread), 0.0))
        is_jump = jnp.abs(later - rate) > rounding + 2 * jnp.abs(drifts).sum(axis=0)
        change = jnp.where(is_jump, later - rate - drifts.mean(axis=0), 0.0)

        def margins_along(direction: State, pace: float) -> Vector:
            tangents = direction, jnp.full_like(t, pace)
            return jax.jvp(lambda x, t: self.switches.jumps(x, t)[1], before, tangents)[1]

        flips = self.switches.jumps(*before)[0] != self.switches.jumps(*after)[0]
        if not flips.size:
            return change, jnp.zeros(0), jnp.array(True)
        approach, departure = margins_along(rate, 1.0), margins_along(later, 1.0)
        # Several comparisons may describe one surface, and then agree on any delay.
        delays, first = margins_along(reach, 0.0) / approach, jnp.argmax(flips)
        agree = jnp.abs(delays - delays[first]) <= by_precision(1e-9, 1e-4) * jnp.abs(delays)
        is_clean = jnp.all(~flips | agree & (approach * departure > 0))
        inverse = jnp.where(approach != 0, 1 / approach, 1.0)
        return change, jnp.where(flips & (jnp.arange(len(flips)) == first), inverse, 0.0), is_clean
