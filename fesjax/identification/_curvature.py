"""The part of a misfit that no linear model can take up, since the plant is curved.

A linear response is odd in the signals, about the middle of their range. Curvature adds an even
part. Left alone, that would buy false poles, which mimic it on the few steps of a log.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._noise import memory
from ._regression import LeastSquares, Regression, orthonormal, slowest_of
from ._response import Response, later


class Bend(NamedTuple):
    even: Float[np.ndarray, " used"]  # that part in each row, less what noise would explain
    left: float  # the mean squared error without it

    def prevails(self, fit: LeastSquares, richer: LeastSquares) -> bool:
        """Whether it is most of the misfit beyond white noise, and more than a pole takes up."""
        white = min(np.mean(np.diff(fit.residual) ** 2) / 2, self.left)
        is_most = np.mean(self.even**2) > 3 * (self.left - white)
        return bool(self.even.any() and is_most and self.left - white < (richer.misfit - white) / 2)


def bend(fit: LeastSquares) -> Bend:
    series, rows = fit.regression.series, len(fit.residual)
    parts = zip(fit.terms, fit.motions(), strict=True)
    forced = [(term, motion) for term, motion in parts if term.source is not None]
    if not forced:
        return Bend(np.zeros(rows), fit.misfit)
    lag = min(slowest_of(fit.terms), rows / 4)
    lags = Response.with_poles(np.exp(-1 / (lag * np.array([0.1, 0.35, 1.0]))))
    # A product of two responses would be linear in one while the other rests.
    products = []
    for (source, response, _), motion in forced:
        u, y = _centred(later(series.u[:, source], response.delay)), _centred(motion)
        products += [y * y, u * y, u * u]
    even = np.hstack([np.c_[lags.states(own - own[0]), later(own - own[0], 1)] for own in products])
    odd = np.hstack([np.ones((len(series.y), 1)), *fit.directions()])
    if even.shape[1] + odd.shape[1] > rows / 2:
        return Bend(np.zeros(rows), fit.misfit)
    linear = Regression(series, odd)
    span = orthonormal(linear.beside(even), np.linalg.norm(even, axis=0))
    explained = span @ (span.T @ linear.target)
    left = np.mean((rest := linear.target - explained) ** 2)
    by_chance = min((2 * span.shape[1] + 12) * memory(rest), rows) * left
    share = max(1 - by_chance / (explained @ explained + 1e-300), 0.0)
    return Bend(explained * np.sqrt(share), float(left * rows / (rows - span.shape[1])))


def _centred(signal: np.ndarray) -> np.ndarray:
    return signal - (signal.max() + signal.min()) / 2
