"""The players of a game: a list of different ones, or many of one form."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._numerics.linalg import matvec
from .._numerics.types import Gain, Input, Output, Scalar, Vector
from ._sets import AbstractSet, Rows, admissible_steps

# A Python number for listed players, and a traced one for batched players.
Index: TypeAlias = Any


class Player(eqx.Module):
    """One player's cost, as a function of its measurements and its action, and its set."""

    cost: Callable[[Output, Vector], Any]
    inputs: AbstractSet

    def value(self, y: Output, action: Vector) -> Scalar:
        value = jnp.asarray(self.cost(y, action), dtype=float)
        if value.size != 1:
            raise ValueError(f"costs must each return one number, but one returns {value.shape}.")
        return value.reshape(())

    def gradient(self, y: Output, action: Vector, sensitivity: Gain) -> Vector:
        """The total derivative of the cost in the player's own action."""
        by_output, by_action = jax.grad(self.value, argnums=(0, 1))(y, action)
        return by_action + matvec(sensitivity.T, by_output)


class AbstractPlayers(abc.ABC):
    """Applies a function to each player. With `local`, each sees its own equal share of y."""

    def __init__(self, costs: Any, inputs: Any, sizes: tuple[int, ...], local: bool) -> None:
        self.costs, self.inputs, self.sizes, self.local = costs, inputs, sizes, local

    @abc.abstractmethod
    def player(self, index: Index) -> Player: ...

    @abc.abstractmethod
    def actions(self, u: Vector, index: Index) -> Vector:
        """A player's part of a vector with one entry per input."""

    @abc.abstractmethod
    def map(self, fn: Callable[[Index], Array]) -> Vector:
        """`fn(index)` for all players, flattened and joined."""

    def measurements(self, y: Output, index: Index) -> Output:
        return y.reshape(len(self.sizes), -1)[index] if self.local else y

    @abc.abstractmethod
    def block(self, sensitivity: Gain, index: Index) -> Gain:
        """How a player's action moves its measurements."""

    def project(self, u: Input) -> Input:
        return self.map(lambda i: self.player(i).inputs.project(self.actions(u, i)))

    def admissible(self, steps: Vector) -> Vector:
        return self.map(lambda i: admissible_steps(self.player(i).inputs, self.actions(steps, i)))

    def rows(self) -> Rows | None:
        """All local constraints, or None if a set is not a polyhedron."""
        if (
            callable(self.costs)
            and self.inputs.is_box
            and self.inputs.size in (None, sum(self.sizes))
        ):
            return self.inputs.as_rows(sum(self.sizes))
        parts = [self.player(i).inputs.as_rows(size) for i, size in enumerate(self.sizes)]
        if any(part is None for part in parts):
            return None
        matrices, lower, upper = zip(*parts, strict=True)
        return Rows(block_diag(*matrices), jnp.concatenate(lower), jnp.concatenate(upper))


class ListedPlayers(AbstractPlayers):
    def player(self, index: int) -> Player:
        return Player(self.costs[index], self.inputs[index])

    def _span(self, index: int) -> slice:
        return slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1]))

    def actions(self, u: Vector, index: int) -> Vector:
        return u[self._span(index)]

    def block(self, sensitivity: Gain, index: int) -> Gain:
        rows = self.measurements(np.arange(len(sensitivity)), index)  # type: ignore[arg-type]
        return sensitivity[rows[0] : rows[-1] + 1, self._span(index)]

    def map(self, fn: Callable[[Index], Array]) -> Vector:
        return jnp.concatenate([jnp.ravel(fn(index)) for index in range(len(self.sizes))])


class BatchedPlayers(AbstractPlayers):
    def player(self, index: Index) -> Player:
        def of_player(bound: Array) -> Array:
            whole = bound.size == sum(self.sizes) != self.sizes[0]
            return self.actions(bound, index) if whole else bound

        inputs = jax.tree.map(of_player, self.inputs) if self.inputs.is_box else self.inputs
        return Player(lambda y, action: self.costs(y, action, index), inputs)

    def actions(self, u: Vector, index: Index) -> Vector:
        return u.reshape(len(self.sizes), -1)[index]

    def block(self, sensitivity: Gain, index: Index) -> Gain:
        count, size = len(self.sizes), self.sizes[0]
        if self.local:
            return sensitivity.reshape(count, -1, count, size)[index, :, index]
        return sensitivity.reshape(-1, count, size)[:, index]

    def map(self, fn: Callable[[Index], Array]) -> Vector:
        return jax.vmap(fn)(jnp.arange(len(self.sizes))).ravel()
