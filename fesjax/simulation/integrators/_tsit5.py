"""Tsit5 with its stages written out."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..._numerics.types import Scalar

# Ch. Tsitouras, Computers & Mathematics with Applications 62, 2011. They are diffrax's too, but
# that takes longer to import than a small sweep does to run.
WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (
        *(5.86145544294642, -12.92096931784711, 8.159367898576159),
        *(-0.071584973281401, -0.028269050394068383),
    ),
    (
        *(0.09646076681806523, 0.01, 0.4798896504144996),
        *(1.379008574103742, -3.290069515436081, 2.324710524099774),
    ),
)
ERROR_WEIGHTS = (
    *(0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629),
    *(-0.5823571654525552, 0.45808210592918686, -0.015151515151515152),
)
NODES = 0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0


def stages(
    rate: Callable[[Scalar, PyTree], PyTree],
    t: Scalar,
    h: Scalar,
    x: PyTree,
    first_rate: PyTree,
) -> tuple[PyTree, PyTree, list[PyTree]]:
    """The next state, its error and the stages' rates."""
    rates = [first_rate]
    for weights, node in zip(WEIGHTS, NODES, strict=True):
        x1 = jax.tree.map(lambda x, k: x + h * k, x, _combine(weights, rates))
        rates.append(rate(t + node * h, x1))
    return x1, jax.tree.map(lambda k: h * k, _combine(ERROR_WEIGHTS, rates)), rates


def _combine(weights: Sequence[float], rates: list[Any]) -> Any:
    def weighted(*leaves: Any) -> Any:
        first, *rest = (weight * leaf for weight, leaf in zip(weights, leaves, strict=True))
        return sum(rest, first)

    return jax.tree.map(weighted, *rates)


@functools.cache
def weights_within(fraction: float) -> np.ndarray:
    """Of the stages' rates, for the state after that fraction of a step.

    They solve the conditions of order four, which leave no freedom with these seven stages.
    """
    A, c = np.zeros((7, 7)), np.r_[0.0, NODES]
    for row, weights in zip(A[1:], WEIGHTS, strict=True):
        row[: len(weights)] = weights
    trees = [c**0, c, c**2, A @ c, c**3, c * (A @ c), A @ c**2, A @ A @ c]
    exact = fraction ** np.array([1, 2, 3, 3, 4, 4, 4, 4]) / [1, 2, 3, 6, 4, 8, 12, 24]
    return np.linalg.lstsq(np.array(trees), exact, rcond=None)[0]
