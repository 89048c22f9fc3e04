"""Capability curves: the reactive power that a generator has left at each active power."""

from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """Straight lines between points of rising p, and level beyond them."""

    p: tuple[float, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]

    def at(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.interp(p, self.p, self.low), np.interp(p, self.p, self.high)

    def within(self, least: float, most: float) -> "Curve":
        """Over that range of p, and no further than its own points where the range has no end."""
        least, most = np.where(np.isfinite([least, most]), [least, most], [self.p[0], self.p[-1]])
        p = np.unique(np.clip([least, *self.p, most], least, max(least, most)))
        return Curve(*(tuple(values.tolist()) for values in (p, *self.at(p))))

    def cuts(self) -> np.ndarray | None:
        """Rows (a, b, c) with a p + b q <= c, or None if the area between is not convex."""
        p, rows = np.array(self.p), []
        for side, q in (1.0, np.array(self.high)), (-1.0, -np.array(self.low)):
            slopes = np.diff(q) / np.diff(p) if len(p) > 1 else np.zeros(1)
            if np.any(np.diff(slopes) > 1e-9 * np.abs(slopes).max()):
                return None
            starts = slice(len(slopes))
            rows.append(np.c_[-slopes, side + 0 * slopes, q[starts] - slopes * p[starts]])
        return np.vstack(rows)
