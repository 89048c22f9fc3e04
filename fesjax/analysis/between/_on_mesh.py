"""Integrals and peaks along the motion of a small linear plant, on a mesh that follows from A.

It serves functions that are quadratic between switches which are affine in x, such as the excess
over a limit. Nothing has to be estimated for those, so a step is a few products. In each, the
motion is a parabola. A step is looked at closely only if it may hold a switch, a new peak, or the
end of an excursion.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments.status import Outcome, Status, fail_if
from ..._numerics.expm import BOTTOM, doubled, doublings
from ..._numerics.linalg import at, clip, matmul, matvec
from ..._numerics.loops import select
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.switches import Switches
from ..._numerics.types import Count, Matrix, Scalar, State, Vector
from ...plants._base import LinearPart
from ...simulation.integrators._panels import deepest
from ..metrics._continuous import Terms
from ._stretch import Quadrature, Stretch, Totals

_MOST_STEPS = 2**22  # in a stretch
_GAUSS = 0.6**0.5 / 2  # from the middle of a piece to its two other nodes, as a share of it


class _Mesh(NamedTuple):
    """Row j is the part of the stretch that ends at 2⁻ʲ of it, since fast modes die out early."""

    first: Count  # the row that starts at zero
    counts: Float[Array, " rows"]  # of steps
    lengths: Float[Array, " rows"]  # of one
    changes: Float[Array, "rows nx nx"]  # exp(Ah) - I, over half a step
    responses: Float[Array, "rows nx nx"]  # the integral of exp(As) over that


class _Sums(NamedTuple):
    """Over the stretch so far."""

    integral: Vector
    peak: Vector
    worst: Vector  # the peak of each settling term
    outside: Vector  # and the last time at which it was outside its band


class _Parabola(NamedTuple):
    """middle + slope s + bend s², for s from -1/2 to 1/2."""

    middle: Array
    slope: Array
    bend: Array

    @classmethod
    def through(cls, values: Sequence[Array], gap: float = _GAUSS) -> "_Parabola":
        before, middle, after = values
        return cls(middle, (after - before) / (2 * gap), ((before + after) / 2 - middle) / gap**2)

    def __call__(self, s: Scalar | float) -> Array:
        return self.middle + s * (self.slope + s * self.bend)

    def top(self) -> Array:
        inner = clip(-self.slope / jnp.where(self.bend < 0, 2 * self.bend, jnp.inf), -0.5, 0.5)
        return jnp.maximum(self(inner), jnp.maximum(self(-0.5), self(0.5)))

    def roots(self) -> tuple[Array, Array]:
        """NaN or infinite where there are none."""
        spread = jnp.sqrt(self.slope**2 - 4 * self.bend * self.middle)
        large = -(self.slope + jnp.where(self.slope < 0, -spread, spread)) / 2
        return large / self.bend, self.middle / large


class OnMesh(Quadrature):
    """It has no derivative. A step is `angle` radians of the fastest mode that is still alive."""

    def __init__(self, part: LinearPart, angle: float) -> None:
        self.part, self.angle = part, angle

    def prepare(self, length: Scalar) -> _Mesh:
        A, rows = self.part.A * length, deepest()
        identity = jnp.eye(len(A))

        def double(both: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
            return doubled(both[0]), 2 * both[1] + matmul(*both)

        start = A * 2.0**-BOTTOM, identity * (length * 2.0**-BOTTOM)
        changes, responses = doublings(double, start, BOTTOM)
        # The rate that is left at the start of each row, from each entry's fourth derivative. Its
        # factors are damped before they meet, so that rounding keeps no fast mode alive.
        free = identity + changes
        sizes = or_else(jnp.maximum(jnp.abs(free).max(axis=0), identity), np.inf)
        slopes = matmul(A, free[2 : rows + 4])
        squares = matmul(slopes, slopes)
        rates = (jnp.abs(matmul(squares, squares)) / sizes).max(axis=(1, 2)) ** 0.25
        spans = 0.5 ** np.arange(rows + 1, dtype=A.dtype)
        first = jnp.minimum(jnp.sum(rates[-1] * spans > self.angle), rows).astype(jnp.int32)
        halvings = jnp.ceil(jnp.log2(jnp.maximum(rates[1:] * spans / (2 * self.angle), 1.0)))
        halvings = jnp.where(np.arange(rows + 1) < first, clip(jnp.nan_to_num(halvings), 0, 22), 0)
        levels = np.arange(rows + 1) + (np.arange(rows + 1) < first) + halvings.astype(int)
        counts, lengths = jnp.exp2(halvings).round(), length * jnp.exp2(-levels.astype(A.dtype))
        return _Mesh(first, counts, lengths, changes[levels + 1], responses[levels + 1])

    def add(
        self, mesh: _Mesh, totals: Totals, memory: None, stretch: Stretch
    ) -> tuple[Totals, None, State, Outcome]:
        t, w = stretch.start, stretch.w(stretch.start)
        drive = matvec(self.part.B, self.part.drive(stretch.inlet)) + matvec(self.part.Bw, w)

        def terms(x: State) -> Terms:
            return stretch.terms(stretch.instant(t, x, w))

        steps = _Steps(lambda x: terms(x)._replace(last=jnp.zeros(0)), stretch)

        def over_row(carry: tuple[Count, Scalar, State, _Sums]) -> tuple:
            row, now, x, sums = carry
            count, h, change, response = (at(column, row) for column in mesh[1:])

            def step(carry: tuple) -> tuple:
                done, x, move, first, sums = carry
                later = move + matvec(change, move)
                points = x, x + move, x + move + later
                last, sums = steps.after(sums, now + done * h, h, points, first)
                return done + 1, points[2], later + matvec(change, later), last, sums

            move = matvec(response, matvec(self.part.A, x) + drive)
            start = jnp.zeros(()), x, move, steps.at(x), sums
            _, x, *_, sums = lax.while_loop(lambda carry: carry[0] < count, step, start)
            return row - 1, now + count * h, x, sums

        first, before = terms(stretch.x), totals.excursions
        peaks = jnp.maximum(totals.peak, first.peaked), jnp.maximum(before.peak, first.settling)
        sums = _Sums(jnp.zeros_like(first.summed), *peaks, before.start)
        fits = mesh.counts.sum() <= _MOST_STEPS
        start = jnp.where(fits, mesh.first, -1), t, stretch.x, sums
        *_, x, sums = lax.while_loop(lambda carry: carry[0] >= 0, over_row, start)
        reached = sums.peak, before._replace(peak=sums.worst, start=sums.outside)
        peak, excursions = select(stretch.lasts, reached, (totals.peak, before))
        totals = totals._replace(peak=peak, excursions=excursions)
        added = totals.after(sums.integral, terms(x).last, stretch.lasts)
        return added, None, x, fail_if(~fits, Status.MAX_STEPS)


class _Steps:
    def __init__(self, terms: Callable[[State], Terms], stretch: Stretch) -> None:
        self.terms, self.switches, self.bands = terms, Switches(terms, stretch.x), stretch.bands

    def at(self, x: State) -> tuple[Terms, Vector]:
        return self.terms(x), self.switches.margins(x)

    def after(
        self, sums: _Sums, t: Scalar, h: Scalar, points: tuple, first: tuple[Terms, Vector]
    ) -> tuple[tuple[Terms, Vector], _Sums]:
        """Given x at the step's start, middle and end. With what is known at its end."""
        (start, before), (middle, amid), (end, after) = first, *map(self.at, points[1:])

        def hull(start: Vector, middle: Vector, end: Vector) -> Vector:
            """A parabola lies between its ends and this."""
            return 2 * middle - (start + end) / 2

        worst = jnp.maximum(sums.worst, end.settling)
        is_outside = end.settling > self.bands * worst
        plain = _Sums(
            sums.integral + h / 6 * (start.summed + 4 * middle.summed + end.summed),
            jnp.maximum(sums.peak, end.peaked),
            worst,
            jnp.where(is_outside, t + h, sums.outside),
        )
        error = jnp.maximum(hull(start.settling, middle.settling, end.settling), start.settling)
        is_eventful = (
            jnp.any((before * after < 0) | (hull(before, amid, after) * (before + after) < 0))
            | jnp.any(hull(start.peaked, middle.peaked, end.peaked) > plain.peak)
            | jnp.any(error > jnp.where(is_outside, worst, self.bands * worst))
        )
        closely = lax.cond(
            eqxi.unvmap_any(is_eventful),
            lambda: select(is_eventful, self._in_pieces(sums, t, h, points, len(before)), plain),
            lambda: plain,
        )
        return (end, after), closely

    def _in_pieces(self, sums: _Sums, t: Scalar, h: Scalar, points: tuple, count: int) -> _Sums:
        """A piece ends at the first switch within it, until it holds none."""
        motion, most = _Parabola.through(points, 0.5), 3 * count + 4

        def attempt(carry: tuple[Count, Scalar, Scalar, _Sums]) -> tuple:
            trips, start, end, sums = carry
            middle, width = (start + end) / 2, end - start
            nodes = [self.at(motion(middle + side * _GAUSS * width)) for side in (-1, 0, 1)]
            roots = jnp.concatenate(_Parabola.through([m for _, m in nodes]).roots())
            is_within = (0.5 - jnp.abs(roots)) * width > by_precision(1e-7, 1e-3)
            cut = jnp.where(is_within & (trips < most), roots, 0.5).min(initial=0.5)
            added = self._with_piece(sums, t + h * (middle + 0.5), h * width, [v for v, _ in nodes])
            shorter = start, middle + cut * width, sums
            return trips + 1, *select(cut < 0.5, shorter, (end, 0.5, added))

        half = jnp.full((), 0.5)
        return lax.while_loop(lambda c: c[1] < 0.5, attempt, (jnp.int32(0), -half, half, sums))[3]

    def _with_piece(self, sums: _Sums, middle: Scalar, h: Scalar, nodes: list[Terms]) -> _Sums:
        summed, peaked, _, settling = zip(*nodes, strict=True)
        errors = _Parabola.through(settling)
        worst = jnp.maximum(sums.worst, errors.top())
        excess = errors._replace(middle=errors.middle - self.bands * worst)
        one, other = (jnp.where(jnp.abs(root) <= 0.5, root, -0.5) for root in excess.roots())
        last = jnp.where(excess(0.5) > 0, 0.5, jnp.maximum(one, other))
        return _Sums(
            sums.integral + h / 18 * (5 * (summed[0] + summed[2]) + 8 * summed[1]),
            jnp.maximum(sums.peak, _Parabola.through(peaked).top()),
            worst,
            jnp.where(excess.top() > 0, middle + last * h, sums.outside),
        )
