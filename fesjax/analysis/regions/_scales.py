"""The typical size of each state and input. A box is measured in these, and no proof needs them."""

import numpy as np

from ..._numerics.scaling import or_else
from ._cut import Cut


def scales_of(cut: Cut, start: np.ndarray, given: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Of (x, u). `given` has the plant's own for x, and `limits` those of u, or NaN."""
    nx, M, at_rest = len(given), cut.flow.on_state, abs(cut.rest[: len(start)])
    answers, moves = _responses(M[:nx, :nx], M[:nx, nx : len(start)])
    # The search from the start cannot tell less than this from zero.
    x, u = np.split(np.where(at_rest > 1e-9 * abs(start), at_rest, 0.0), [nx])
    if nx and np.isfinite(given).all():
        inputs = or_else(given[:, None] / moves, np.inf).min(axis=0)
        return np.concatenate([given, or_else(inputs, or_else(u, 1.0))])
    by_rest, by_start = (
        np.maximum(abs(own[nx:]), list(map(_typical, (abs(own[:nx, None]) / moves).T)))
        for own in (np.append(x, u), start)
    )
    by_limits = or_else((limits[1] - limits[0]) / 2, 0.0)
    u = or_else(np.maximum(by_rest * (by_rest > 1e-9 * by_start), by_limits), 1.0)
    x = np.maximum(x, (moves * u).max(axis=1))
    # A state that rests at zero and that no input moves is measured by what it does to the others.
    by_effect = or_else(x[:, None] * np.diag(answers) / answers, np.inf).min(axis=0, initial=np.inf)
    return np.concatenate([or_else(x, or_else(by_effect, 1.0)), u])


def _responses(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How far each state follows a push on each other, and each input, at any of its own rates."""
    rates = or_else(abs(np.linalg.eigvals(A)), 0.0)
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    # Off the imaginary axis, no resonance counts.
    points = np.append(1e-6 * rates.min(), np.geomspace(rates.min(), rates.max(), 5)) * (0.6 + 0.7j)
    resolvents = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    return abs(resolvents).max(axis=0), abs(resolvents @ B).max(axis=0)


def _typical(sizes: np.ndarray) -> float:
    """The median of those that are more than the rounding of the others."""
    sizes = np.sort(or_else(sizes, 0.0))
    sizes = sizes[sizes > 1e-8 * sizes.max(initial=0.0)]
    return sizes[(len(sizes) - 1) // 2] if len(sizes) else 0.0


def with_memory(cut: Cut, scales: np.ndarray) -> np.ndarray:
    """For all of ξ. The rest of a controller's state is as large as a step makes it."""
    known, units = len(scales), np.pad(scales, (0, len(cut.resets)))
    for _ in range(2):
        units[known:] = or_else(units[known:], (abs(cut.jump.on_state) @ units)[known:])
    return or_else(units, 1.0)
