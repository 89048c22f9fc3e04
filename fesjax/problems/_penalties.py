"""Convex nonsmooth penalties on the output."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import Checked, finite, nonnegative, ordered
from .._arguments.convert import as_count, common_shape
from .._arguments.status import first_failure
from .._numerics.linalg import clip, matmul
from .._numerics.types import Matrix, Numbers, Output, Scalar, Vector
from ..signals._base import at_time
from ._sets import as_bound


class Hinges(NamedTuple):
    """Σ weight · max(0, low - E y, E y - high)."""

    E: Matrix
    low: Vector
    high: Vector
    weight: Vector

    def excess(self, y: Output) -> Vector:
        values = matmul(self.E, y)
        return jnp.maximum(jnp.maximum(self.low - values, values - self.high), 0.0)


class AbstractPenalty(Checked):
    """A weighted distance of some outputs from intervals."""

    indices: eqx.AbstractVar[tuple[int, ...] | None]

    @abc.abstractmethod
    def _terms(self) -> tuple[Any, Any, Any]:
        """low, high and weight."""

    def _aimed_terms(self) -> tuple[Any, Any, Any]:
        """Those that the controller minimises."""
        return self._terms()

    def __call__(self, y: Output) -> Scalar:
        hinges = self._hinges(len(y), aimed=False)
        return jnp.sum(hinges.weight * hinges.excess(y))

    def _chosen(self, ny: int) -> np.ndarray:
        return np.arange(ny) if self.indices is None else np.array(self.indices)

    def _hinges(self, ny: int, aimed: bool = True) -> Hinges:
        chosen, terms = self._chosen(ny), self._aimed_terms() if aimed else self._terms()
        return Hinges(jnp.eye(ny)[chosen], *(jnp.full(len(chosen), own) for own in terms))

    def _prox(self, y: Output, step: Vector) -> Output:
        (low, high, weight), chosen = self._aimed_terms(), self._chosen(len(y))
        own, reach = y[chosen], step[chosen] * weight
        return y.at[chosen].set(own + clip(clip(own, low, high) - own, -reach, reach))

    def _check_size(self, ny: int) -> None:
        chosen = self._chosen(ny)
        if chosen.max() >= ny:
            raise ValueError(f"penalty has the index {chosen.max()}, but there are {ny} outputs.")
        for own in at_time(self, 0.0)._aimed_terms():
            if own.shape not in ((), chosen.shape):
                raise ValueError(
                    f"penalty has numbers of shape {own.shape}, but acts on {len(chosen)} outputs. "
                    "Choose the outputs with indices=."
                )


def _as_indices(indices: Sequence[int] | None) -> tuple[int, ...] | None:
    if indices is None:
        return None
    chosen = tuple(as_count("indices", index, least=0) for index in indices)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"indices must name different outputs, at least one, but is {chosen}.")
    return chosen


@final
class Band(AbstractPenalty):
    """Σᵢ weightᵢ · max(0, lowᵢ - yᵢ, yᵢ - highᵢ): an exact penalty for leaving a band.

    Args:
        low, high, weight: Numbers, vectors or signals. `low` and `high` may be infinite.
        margin: A back-off. Controllers and `equilibrium` aim at a band narrower by this on each
            side, while costs and violations are still measured against `low` and `high`.
        indices: The outputs that it acts on. The default is all.

    >>> float(fes.Band(20, 25, weight=2.0)(jnp.array([19.0, 22.0, 28.0])))
    8.0
    """

    low: Any
    high: Any
    weight: Any
    margin: Any
    indices: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        low: Numbers,
        high: Numbers,
        weight: Numbers = 1.0,
        *,
        margin: Numbers = 0.0,
        indices: Sequence[int] | None = None,
    ) -> None:
        self.low, self.high = as_bound("low", low), as_bound("high", high)
        self.weight, self.indices = as_bound("weight", weight), _as_indices(indices)
        self.margin = as_bound("margin", margin)
        common_shape(low=self.low, high=self.high, weight=self.weight, margin=self.margin)

    def _check(self) -> Any:
        return first_failure(
            ordered(self.low, self.high, ("low", "high")),
            nonnegative(weight=self.weight, margin=self.margin),
        )

    def _terms(self) -> tuple[Any, Any, Any]:
        return self.low, self.high, self.weight

    def _aimed_terms(self) -> tuple[Any, Any, Any]:
        margin = jnp.minimum(self.margin, (self.high - self.low) / 2)
        return self.low + margin, self.high - margin, self.weight


@final
class L1(AbstractPenalty):
    """Σᵢ weightᵢ · |yᵢ - centerᵢ|. The arguments are as in `Band`.

    >>> float(fes.L1(0.5, center=1.0)(jnp.array([0.0, 4.0])))
    2.0
    """

    weight: Any
    center: Any
    indices: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, weight: Numbers = 1.0, center: Numbers = 0.0, *, indices: Sequence[int] | None = None
    ) -> None:
        self.weight, self.center = as_bound("weight", weight), as_bound("center", center)
        self.indices = _as_indices(indices)
        common_shape(weight=self.weight, center=self.center)

    def _check(self) -> Any:
        return first_failure(nonnegative(weight=self.weight), finite(center=self.center))

    def _terms(self) -> tuple[Any, Any, Any]:
        return self.center, self.center, self.weight
