"""The step nearest to a wanted one that keeps to linearised limits, within the unit cube."""

from typing import NamedTuple

import numpy as np

_REACH = 3.0  # steps, within which a limit is taken as linear
_INSIDE = 0.05  # of a step, by which a point aims to keep off a limit


class Walls(NamedTuple):
    """For each limit, the unit normal, and how far along that the point is beyond it."""

    normals: np.ndarray
    beyond: np.ndarray

    @classmethod
    def of(cls, excess: np.ndarray, slopes: np.ndarray) -> "Walls":
        """A limit without a slope is infinitely far away, on one side or the other."""
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(slopes, axis=1)
            beyond = np.where(lengths > 0, excess / lengths, np.where(excess > 0, np.inf, -np.inf))
            return cls(np.nan_to_num(slopes / lengths[:, None]), beyond)

    def step_near(self, wanted: np.ndarray, point: np.ndarray, length: float) -> np.ndarray | None:
        """None if no step of about this length keeps to them."""
        from scipy.optimize import nnls

        near, size = self.beyond > -_REACH * length, len(point)
        if not near.any():
            return np.clip(point + wanted, 0, 1) - point
        if self.beyond.max() > _REACH * length:
            return None
        normals = np.vstack([self.normals[near], np.eye(size), -np.eye(size)])
        beyond = np.r_[self.beyond[near] + _INSIDE * length, point - 1, -point] + normals @ wanted
        # Lawson and Hanson's least-distance program, in units of the length.
        matrix, last = np.c_[-normals, beyond / length].T, np.eye(size + 1)[-1]
        residual = matrix @ nnls(matrix, last)[0] - last
        if residual[-1] > -1 / (1 + 4 * _REACH**2 * size):
            return None
        return np.clip(point + wanted - length * residual[:-1] / residual[-1], 0, 1) - point
