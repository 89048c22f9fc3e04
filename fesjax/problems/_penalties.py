"""Convex nonsmooth penalties on the output."""

import abc
from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import Checked, finite, nonnegative, ordered
from .._arguments.convert import as_count, common_shape
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import clip, matmul
from .._numerics.types import Matrix, Numbers, Output, Scalar, Vector
from ..signals._base import at_time
from ._sets import Bound, as_bound


class Hinges(NamedTuple):
    """Σ weight · max(0, low - E y, E y - high)."""

    E: Matrix
    low: Vector
    high: Vector
    weight: Vector

    def excess(self, y: Output) -> Vector:
        values = matmul(self.E, y)
        return jnp.maximum(jnp.maximum(self.low - values, values - self.high), 0.0)


class Intervals(NamedTuple):
    """The intervals of a penalty, and the price of each unit outside them."""

    low: Bound
    high: Bound
    weight: Bound


class AbstractPenalty(Checked):
    """A weighted distance of some outputs from intervals."""

    indices: eqx.AbstractVar[tuple[int, ...] | None]

    @abc.abstractmethod
    def intervals(self, aimed: bool = True) -> Intervals:
        """`low`, `high` and `weight`: those that controllers aim at, or those that costs use."""

    def limits(self) -> tuple[Bound, Bound] | None:
        """The bounds whose breach counts as a violation, or None if there are none."""
        return None

    def __call__(self, y: Output) -> Scalar:
        hinges = hinges_of(self, len(y), aimed=False)
        return jnp.sum(hinges.weight * hinges.excess(y))


def _chosen(penalty: AbstractPenalty, ny: int) -> np.ndarray:
    return np.arange(ny) if penalty.indices is None else np.array(penalty.indices)


def hinges_of(penalty: AbstractPenalty, ny: int, aimed: bool = True) -> Hinges:
    chosen = _chosen(penalty, ny)
    terms = (jnp.full(len(chosen), bound) for bound in penalty.intervals(aimed))
    return Hinges(jnp.eye(ny)[chosen], *terms)


def penalty_prox(penalty: AbstractPenalty, y: Output, step: Vector) -> Output:
    (low, high, weight), chosen = penalty.intervals(), _chosen(penalty, len(y))
    outputs, reach = y[chosen], step[chosen] * weight
    return y.at[chosen].set(outputs + clip(clip(outputs, low, high) - outputs, -reach, reach))


def check_penalty_size(penalty: AbstractPenalty, ny: int) -> None:
    chosen = _chosen(penalty, ny)
    if chosen.max() >= ny:
        raise ValueError(f"penalty has the index {chosen.max()}, but there are {ny} outputs.")
    for bound in jax.eval_shape(lambda: at_time(penalty, 0.0).intervals()):
        if bound.shape not in ((), chosen.shape):
            raise ValueError(
                f"penalty has numbers of shape {bound.shape}, but acts on {len(chosen)} outputs. "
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

    low: Bound
    high: Bound
    weight: Bound
    margin: Bound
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

    def check_values(self) -> Outcome:
        return first_failure(
            ordered(self.low, self.high, ("low", "high")),
            nonnegative(weight=self.weight, margin=self.margin),
        )

    def intervals(self, aimed: bool = True) -> Intervals:
        if not aimed:
            return Intervals(self.low, self.high, self.weight)
        margin = jnp.minimum(self.margin, (self.high - self.low) / 2)
        return Intervals(self.low + margin, self.high - margin, self.weight)

    def limits(self) -> tuple[Bound, Bound]:
        return self.low, self.high


@final
class L1(AbstractPenalty):
    """Σᵢ weightᵢ · |yᵢ - centerᵢ|. The arguments are as in `Band`.

    >>> float(fes.L1(0.5, center=1.0)(jnp.array([0.0, 4.0])))
    2.0
    """

    weight: Bound
    center: Bound
    indices: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self, weight: Numbers = 1.0, center: Numbers = 0.0, *, indices: Sequence[int] | None = None
    ) -> None:
        self.weight, self.center = as_bound("weight", weight), as_bound("center", center)
        self.indices = _as_indices(indices)
        common_shape(weight=self.weight, center=self.center)

    def check_values(self) -> Outcome:
        return first_failure(nonnegative(weight=self.weight), finite(center=self.center))

    def intervals(self, aimed: bool = True) -> Intervals:
        return Intervals(self.center, self.center, self.weight)
