"""How far each nonlinear operation can be from its tangent.

A range is two sizes, up and down, along the first axis: -z[1] <= z <= z[0].
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.types import Numbers
from ._forms import EPS, SLACK


class Function(NamedTuple):
    value: Callable[[Numbers], Numbers]
    slope: Callable[[Numbers], Numbers]
    bend: float = 0.0  # a bound on |f''|, or zero if it is convex or concave, so that ends decide


FUNCTIONS = {
    "exp": Function(np.exp, np.exp),
    "log": Function(np.log, np.reciprocal),
    "sqrt": Function(np.sqrt, lambda z: 0.5 / np.sqrt(z)),
    "reciprocal": Function(np.reciprocal, lambda z: -1 / z**2),
    "square": Function(np.square, lambda z: 2 * z),
    "ramp": Function(lambda z: np.maximum(z, 0), lambda z: (1 + np.sign(z)) / 2),
    "cosh": Function(np.cosh, np.sinh),
    "sin": Function(np.sin, np.cos, 1.0),
    "cos": Function(np.cos, lambda z: -np.sin(z), 1.0),
    "tanh": Function(np.tanh, lambda z: np.cosh(z) ** -2, 0.77),
    "atan": Function(np.arctan, lambda z: 1 / (1 + z**2), 0.65),
    "asinh": Function(np.arcsinh, lambda z: (1 + z**2) ** -0.5, 0.39),
    "erf": Function(
        np.vectorize(math.erf, [float]), lambda z: 2 / math.pi**0.5 * np.exp(-(z**2)), 0.97
    ),
}


@functools.lru_cache(256)
def power(exponent: float, least: float = -np.inf) -> Function:
    """Of max(z, least). The caller keeps it to where it is convex or concave."""
    return Function(
        lambda z: np.maximum(z, least) ** exponent,
        lambda z: exponent * np.maximum(z, least) ** (exponent - 1),
    )


class Unary(NamedTuple):
    """q[column] = f(centre + z[row]) - f(centre) - slope z[row]."""

    function: Function
    column: int
    row: int
    centre: float
    slope: float


class Product(NamedTuple):
    """q[column] = z[left] z[right]."""

    column: int
    left: int
    right: int


class Guard(NamedTuple):
    """centre + z[row] must keep its sign."""

    row: int
    centre: float
    otherwise: str


class Remainders:
    """The first entries of q are the disturbances, which are left at zero here."""

    def __init__(
        self,
        size: int,
        unaries: Sequence[Unary],
        products: Sequence[Product],
        guards: Sequence[Guard],
    ) -> None:
        self._size, self._guards = size, guards
        functions = list(dict.fromkeys(own.function for own in unaries))
        unaries = sorted(unaries, key=lambda own: functions.index(own.function))
        counts = np.cumsum([0, *(sum(own.function == f for own in unaries) for f in functions)])
        self._groups = list(zip(functions, map(slice, counts, counts[1:]), strict=True))
        table = np.array([(*own[1:], own.function.bend) for own in unaries]).reshape(-1, 5).T
        self._column, self._row = table[:2].astype(int)
        self._centre, self._slope, self._bend = table[2:]
        self._at_rest = self._each(0, self._centre)
        self._shares = np.linspace(0, 1, 9 if self._bend.any() else 2)[:, None]
        self._products = np.array(products, int).reshape(-1, 3).T
        guarded, centres = np.array([own[:2] for own in guards]).reshape(-1, 2).T
        self._guarded = 1 * (centres > 0), guarded.astype(int)
        self._room = np.abs(centres) * (1 - 4 * SLACK)

    def _each(self, derivative: int, points: np.ndarray) -> np.ndarray:
        values = np.empty_like(points)
        for function, span in self._groups:
            values[..., span] = function[derivative](points[..., span])  # type: ignore[operator]
        return values

    def _points(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Across each argument's range, and their spacing."""
        rounding = EPS * np.abs(self._centre)
        up, down = z[:, self._row] * (1 + SLACK) + rounding
        points = self._centre + np.concatenate([-self._shares[1:] * down, self._shares * up])
        return points, np.maximum(up, down) * (self._shares[1] * (1 + SLACK)) + rounding

    def breach(self, z: np.ndarray) -> str | None:
        """What goes wrong within the range z, if anything."""
        holds = z[self._guarded] < self._room
        return None if holds.all() else self._guards[holds.argmin()].otherwise

    def within(self, z: np.ndarray) -> np.ndarray:
        """The range of q, for a range of z that has no `breach`."""
        points, spacing = self._points(z)
        values, tangents = self._each(0, points), self._slope * (points - self._centre)
        left = values - self._at_rest - tangents
        # A slope's own rounding can tilt the remainder, and so do its terms.
        pad = 2 * SLACK * (np.abs(values) + np.abs(tangents)).max(axis=0)
        pad += np.where(self._bend > 0, self._bend / 8 * spacing**2, 0.0)
        q = np.zeros((2, self._size))
        q[:, self._column] = np.maximum([left.max(axis=0), -left.min(axis=0)], 0) + pad
        column, a, b = self._products[0], z[:, self._products[1]], z[:, self._products[2]]
        q[:, column] = (a * b).max(axis=0), (a * b[::-1]).max(axis=0)
        return q

    def changes(self, z: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """How far q can differ between two points of the range z, given how far those do."""
        points, spacing = self._points(z)
        slopes = self._each(1, points)
        tilts = np.abs(slopes - self._slope) + SLACK * np.abs(slopes)
        steepest = tilts.max(axis=0) + self._bend * spacing / 2
        (column, left, right), size = self._products, z.max(axis=0)

        def change(apart: np.ndarray) -> np.ndarray:
            q = np.zeros(self._size)
            q[self._column] = steepest * apart[self._row]
            q[column] = size[left] * apart[right] + size[right] * apart[left]
            return q

        return change
