"""Ranges that a loop cannot leave, and the search for the largest box that has one."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernel.formula import Formula
from ..._numerics.types import Numbers
from ..certificates._reading import Unprovable
from ._cut import Cut, cut
from ._forms import EPS
from ._gains import Gains
from ._scales import scales_of, with_memory

LARGEST, _SMALLEST = 4.0**32, 4.0**-20  # of the sizes that are tried
# For the search for a range: its widening in each step, the room that it must have, and the steps.
# What the quick search proves has so much room that the close one proves it again.
_CLOSE, _QUICK = (1.0005, 1.0, 1000), (1.006, 1.002, 32)


class LoopNumbers(NamedTuple):
    """What a loop's formula is taken at."""

    operands: list[np.ndarray]
    tau: Numbers
    rest: Numbers  # (x, u, the rest of the controller's state), or NaN
    root: Numbers  # the steady state of the controller's model
    w: Numbers  # the middle of the disturbance's range, and then of the noise's
    spread: Numbers  # how far they move from there
    is_rough: Numbers  # whether `rest` is only where a search for it starts
    limits: Numbers  # of the inputs, (2, nu), or NaN unless they form a box
    start: Numbers  # (x0, u0), as the controller projects it
    state_scale: Numbers  # the plant's own, or NaN


class Claim(NamedTuple):
    """For all starts (x, u) from `lower` to `upper`, and w within `bound` of the loop's."""

    lower: np.ndarray
    upper: np.ndarray
    bound: np.ndarray


class Bounds(NamedTuple):
    """The corners of two boxes over (x, u)."""

    always: np.ndarray
    eventually: np.ndarray
    forgets_start: bool  # whether any two runs under the same w approach each other


@np.errstate(all="ignore")
def cut_at(formula: Formula, numbers: LoopNumbers) -> Cut:
    if not np.isfinite(np.concatenate([numbers.rest, numbers.root])).all():
        raise Unprovable("no point of rest was found, for the loop or for its controller's model")
    return cut(
        formula, numbers.operands, numbers.rest, numbers.w, numbers.root, bool(numbers.is_rough)
    )


class Prover:
    """Its methods raise `Unprovable` with the cause."""

    @np.errstate(all="ignore")
    def __init__(self, cut: Cut, numbers: LoopNumbers) -> None:
        self._cut, self.numbers, self.rest = cut, numbers, cut.rest[: len(numbers.start)]
        self.scale = scales_of(cut, numbers.start, numbers.state_scale, numbers.limits)
        self._gains = Gains(cut, float(numbers.tau), with_memory(cut, self.scale))
        free = np.full(len(numbers.state_scale), np.inf)
        self._is_box = not np.isnan(numbers.limits).any()
        limits = (
            numbers.limits
            if self._is_box
            else [[-np.inf], [np.inf]] + np.zeros_like(numbers.limits)
        )
        self._limits = np.hstack([[-free, free], limits])

    def around(self, centre: np.ndarray, sizes: np.ndarray, bound: np.ndarray) -> Claim:
        """The box that reaches so far from `centre`, within the inputs' limits."""
        lower, upper = np.clip([centre - sizes, centre + sizes], *self._limits)
        return Claim(lower, upper, bound)

    def disturbance_unit(self, nw: int) -> float:
        """About the w that moves some state by its scale within a period."""
        E, H = (
            own.on_remainders[: len(self.scale), :nw] for own in (self._cut.flow, self._cut.jump)
        )
        moves = (self.numbers.tau * abs(E) + abs(H)) / self.scale[:, None]
        return 1 / (moves.max() or 1.0)

    @np.errstate(all="ignore")
    def prove(self, claim: Claim) -> Bounds:
        always = self._invariant(claim)
        self._require_convergence(always)
        eventually = self._shrunk(always, self.disturbances(claim), 0.0)
        return Bounds(self._corners(always), self._corners(eventually), self._contracts(eventually))

    @np.errstate(all="ignore")
    def largest(self, claims: Callable[[float], Claim]) -> float:
        """To 2 %, the largest size whose claim is proven. A larger one must hold the smaller."""
        passed: dict[float, np.ndarray] = {}

        def is_bounded(size: float) -> bool:
            smaller = passed.get(max((own for own in passed if own < size), default=0.0))
            with contextlib.suppress(Unprovable):
                passed[size] = self._invariant(claims(size), smaller, is_quick=True)
            return size in passed

        def converges(size: float) -> bool:
            return (size in passed or is_bounded(size)) and self._contracts(
                self._settled(passed[size])
            )

        size = _largest(is_bounded)
        if size and (converges(size) or (size := _largest(converges))):
            return size
        self._require_convergence(self._invariant(claims(0.0), is_quick=True))  # for the cause
        raise Unprovable("no box around that start is shown to return")

    def _projected(self, claim: Claim) -> np.ndarray:
        """The corners of a box that holds the starts once the controller has made u feasible."""
        corners = np.clip([claim.lower, claim.upper], *self._limits)
        if not self._is_box:  # a projection moves no point away from one of the set
            inputs = slice(len(self.numbers.state_scale), None)
            reach = np.linalg.norm(abs(corners - self.rest).max(axis=0)[inputs])
            reach += 1e-6 * (reach + np.linalg.norm(self.rest[inputs]))  # rest need not be exact
            corners[:, inputs] = self.rest[inputs] + [[-reach], [reach]]
        return corners

    def disturbances(self, claim: Claim) -> np.ndarray:
        """How far w and the noise may be from their middles."""
        spread = self.numbers.spread
        return spread + np.pad(claim.bound, (0, len(spread) - len(claim.bound)))

    def _image(self, z: np.ndarray, w: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
        q = self._cut.remainders.within(z)
        q[:, : len(w)] = w
        return self._gains.image(z, q, free)

    def _invariant(
        self, claim: Claim, z: np.ndarray | None = None, *, is_quick: bool = False
    ) -> np.ndarray:
        """A range of z that is mapped strictly into itself. That is the proof."""
        corners = np.hstack([self._projected(claim) - self.rest, [self._cut.offsets] * 2])
        free, w = self._gains.free_response(*corners), self.disturbances(claim)
        z = np.zeros((2, len(self._cut.arguments.on_state))) if z is None else z
        widening, margin, steps = _QUICK if is_quick else _CLOSE
        growths: list[float] = []
        for _ in range(steps):
            if cause := self._cut.remainders.breach(z):
                raise Unprovable(cause if z.any() else f"at rest, {cause}")
            if ((image := self._image(z, w, free)) * margin < z).all():
                return image
            step = widening * image - z
            z = z + step
            growths.append((step[:, : len(self.scale)] / self.scale).sum())
            if not growths[-1] < 1e100:
                break
            if is_quick and len(growths) > 2 and min(growths[-3:]) > 0:
                earlier, ratio = growths[-2] / growths[-3], growths[-1] / growths[-2]
                if ratio > earlier > 1:
                    break
                if 0.4 < ratio < 1:  # skip ahead along the geometric series
                    z, growths = z + np.maximum(step, 0) * min(ratio / (1 - ratio), 6), []
        raise Unprovable("the nonlinear terms are too large for this box and this disturbance")

    def _shrunk(self, z: np.ndarray, w: np.ndarray, share: float) -> np.ndarray:
        """The range that is left once the start has faded, or one within that share of z."""
        goal = share * z
        for _ in range(1000):
            z, before = np.fmin(z, self._image(z, w)), z
            if not (z < (1 - 1e-4) * before)[z > goal].any():
                break
        return z

    def _settled(self, z: np.ndarray) -> np.ndarray:
        return self._shrunk(z, 0 * self.numbers.spread, 1e-9)

    def _contracts(self, z: np.ndarray) -> bool:
        """Whether any two runs within this range approach each other, under the same w."""
        change, apart = self._cut.remainders.changes(z), (least := z.max(axis=0))
        for _ in range(64):
            q = change(apart)
            image = self._gains.image(np.stack([apart] * 2), np.stack([q, q]), one=0.0).max(axis=0)
            if (image < apart).all():
                return True
            apart = least + image
        return False

    def _require_convergence(self, z: np.ndarray) -> None:
        if not self._contracts(self._settled(z)):
            raise Unprovable("the runs stay bounded, but are not shown to end at one point")

    def _corners(self, z: np.ndarray) -> np.ndarray:
        up, down = z[:, : len(self.rest)] + EPS * abs(self.rest)
        return np.clip([self.rest - down, self.rest + up], *self._limits)


def _largest(passes: Callable[[float], bool]) -> float:
    """By bisection of the logarithm. Only a size that has passed is returned, or else zero."""
    low, high = 0.0, 0.25
    while passes(high):
        if high >= LARGEST:
            return high
        low, high = high, 4 * high
    if not (low or passes(low := high / 4) or passes(low := _SMALLEST)):
        return 0.0
    while high > 1.022 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if passes(middle) else (low, middle)
    return low
