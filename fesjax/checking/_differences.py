"""Derivatives against finite differences."""

from collections.abc import Callable

import jax
import numpy as np

from .._numerics.precision import by_precision, epsilon
from .._numerics.types import Matrix, Numbers, Vector


def mismatch(
    fn: Callable[[Numbers], Numbers],
    claimed: Matrix | np.ndarray,
    point: np.ndarray,
    sizes: np.ndarray,
) -> np.ndarray:
    """For each entry of a Jacobian, its distance from the nearest finite difference.

    That is relative to the largest of its row, with each argument in its own size. No one step
    suits all functions, so several are tried. At a kink, anything between the two sides is right.
    """
    shares = np.array([1e-3, 1e-4, 1e-5, 1e-6, 1e-7])
    steps = by_precision(1.0, 30.0) * shares[: int(by_precision(5, 3))]
    moves = steps[:, None, None] * np.diag(sizes)
    points = np.vstack([point, *(point + moves), *(point - moves)])
    values = np.asarray(fn(points), float)
    ahead, behind = values[1:].reshape(2, len(steps), len(point), -1).swapaxes(2, 3)
    now, h = values[0][:, None], steps[:, None, None]
    with np.errstate(all="ignore"):
        forward, backward, claimed = (ahead - now) / h, (now - behind) / h, claimed * sizes
        estimates = np.concatenate([(forward + backward) / 2, forward, backward])
        gaps = np.fmin.reduce(np.abs(estimates - claimed))
        gaps[(forward[-1] - claimed) * (backward[-1] - claimed) <= 0] = 0
        largest = np.fmax(np.abs(claimed), np.fmin.reduce(np.abs(estimates)))
        scale = np.fmax.reduce(np.fmax(largest, np.abs(forward[0] - backward[0])), axis=1)
        relative = gaps / (scale[:, None] + 1e7 * epsilon() * by_precision(1, 1e-3) * np.abs(now))
    return np.where(np.isfinite(relative), relative, 0.0)


def on_rows(fn: Callable[[Vector], Vector]) -> Callable[[Numbers], Numbers]:
    return jax.jit(lambda points: jax.lax.map(fn, points))
