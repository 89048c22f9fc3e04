"""Tsit5 with its stages written out."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, final

import diffrax
import jax
import numpy as np
from jaxtyping import PyTree

from ..._numerics.types import Scalar

_TABLEAU: Any = diffrax.Tsit5.tableau


@final
class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras' 5(4) method as a diffrax solver for `ODETerm`s, as straight-line code.

    It takes the same steps as `diffrax.Tsit5`, which loops over its stages. Written out, they fuse
    into a few kernels over the batch. Dense output is linear between steps.

    >>> import diffrax
    >>> term, solver = diffrax.ODETerm(lambda t, x, _: -x), fes.integrators.UnrolledTsit5()
    >>> round(float(diffrax.diffeqsolve(term, solver, 0, 1, 0.1, 1.0).ys[0]), 6)
    0.367879
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        """The state is the rate at the start of the step, which the step before has computed."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        if made_jump is not False:
            solver_state = jax.lax.cond(
                made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state
            )
        y1, error, rates = stages(
            lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0, solver_state, terms.contr(t0, t1)
        )
        return y1, error, {"y0": y0, "y1": y1}, rates[-1], diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


def stages(
    rate: Callable[[Scalar, PyTree], PyTree],
    t: Scalar,
    length: Scalar,
    x: PyTree,
    first_rate: PyTree,
    h: Scalar | None = None,
) -> tuple[PyTree, PyTree, list[PyTree]]:
    """The next state, its error and the stages' rates. Backwards in time, `h` is -`length`."""
    rates, h = [first_rate], length if h is None else h
    for weights, node in zip(_TABLEAU.a_lower, _TABLEAU.c, strict=True):
        x1 = jax.tree.map(lambda x, k: x + h * k, x, _combine(weights, rates))
        rates.append(rate(t + float(node) * length, x1))
    return x1, jax.tree.map(lambda k: h * k, _combine(_TABLEAU.b_error, rates)), rates


def _combine(weights: Sequence[float], rates: list[Any]) -> Any:
    def weighted(*leaves: Any) -> Any:
        first, *rest = (float(weight) * leaf for weight, leaf in zip(weights, leaves, strict=True))
        return sum(rest, first)

    return jax.tree.map(weighted, *rates)


@functools.cache
def weights_within(fraction: float) -> np.ndarray:
    """Of the stages' rates, for the state after that fraction of a step.

    They solve the conditions of order four, which leave no freedom with these seven stages.
    """
    A, c = np.zeros((7, 7)), np.r_[0.0, _TABLEAU.c]
    for row, weights in zip(A[1:], _TABLEAU.a_lower, strict=True):
        row[: len(weights)] = weights
    trees = [c**0, c, c**2, A @ c, c**3, c * (A @ c), A @ c**2, A @ A @ c]
    exact = fraction ** np.array([1, 2, 3, 3, 4, 4, 4, 4]) / [1, 2, 3, 6, 4, 8, 12, 24]
    return np.linalg.lstsq(np.array(trees), exact, rcond=None)[0]
