"""The colour of what a fit leaves unexplained."""

import numpy as np
import scipy
from jaxtyping import Float

_MOST_LAGS = 24


def autocovariance(residual: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """That of the autoregression which Akaike's criterion picks, for all lags."""
    count = len(residual)
    lags = min(_MOST_LAGS, count // 8)
    seen = np.array([residual[k:] @ residual[: count - k] for k in range(lags + 1)]) / count
    if not seen[0] > 0:
        return np.zeros(count)
    seen[0] *= 1 + 1e-10
    fits = [scipy.linalg.solve_toeplitz(seen[:p], seen[1 : p + 1]) for p in range(1, lags + 1)]
    fits.insert(0, np.zeros(0))
    best = min(fits, key=lambda a: np.log(seen[0] - a @ seen[1 : len(a) + 1]) + 3 * len(a) / count)
    poles = np.r_[1.0, -best]
    start = np.convolve(poles, seen[: len(poles)])[: len(poles)]
    return scipy.signal.lfilter(start, poles, np.eye(1, count)[0])


def memory(residual: Float[np.ndarray, " rows"]) -> float:
    """How many rows are worth one independent row."""
    covariance = autocovariance(residual)
    return max(2 * covariance.sum() / covariance[0] - 1, 1.0) if covariance[0] else 1.0


def spread(influences: Float[np.ndarray, "rows n"], residual: np.ndarray) -> np.ndarray:
    """The standard deviations of sums of the noise with these weights."""
    covariance = autocovariance(residual)
    smeared = scipy.linalg.matmul_toeplitz(covariance, influences)
    return np.sqrt(np.maximum((influences * smeared).sum(axis=0), 0.0))
