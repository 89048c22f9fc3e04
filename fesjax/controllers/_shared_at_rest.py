"""A game's shared limits near rest, where several may say the same, as an equality's two rows do.

Their multipliers can then rise together without moving any player. That direction never decays,
but nothing can see it, so the spectral radius leaves it out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._compile.signatures import with_fields
from .._numerics.linalg import matmul, matvec
from .._numerics.loops import rows_of
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else, sizes_along
from .._numerics.types import Count, Gain, Input, Matrix, Output, Vector
from ..problems._game import Game, shared_excess, shared_rows
from ._base import AbstractController
from ._game_steps import Moves


class SharedAtRest(NamedTuple):
    binds: Bool[Array, " m"]
    merged: Matrix | None  # from a change of λ to one with the same effect, in independent rows
    # A limit that is touched with λ = 0 binds from one side only. This is without those.
    other_side: "SharedAtRest | None" = None

    @classmethod
    def of(cls, moves: Moves, u: Input, y: Output, S: Gain, dual: Vector) -> "SharedAtRest":
        if len(dual) < 2:
            return cls(dual > 0, None)
        rows = shared_rows(moves.game, S)
        binds = (dual > 0) | _touched(moves.game, rows, u, y)
        pushes = jax.jacfwd(lambda dual: moves.of_all(u, y, matvec(rows.T, dual), S, None))(dual)
        sides = jnp.stack([binds, dual > 0])
        merged = jax.vmap(lambda binds: _in_independent_columns(pushes * binds))(sides)
        return cls(sides[0], merged[0], cls(sides[1], merged[1]))

    def seen(self, change: Array) -> Array:
        """Changes of λ, along the last axis, without their parts that move no player."""
        return self.binds * change if self.merged is None else matmul(change, self.merged.T)


def on_each_side(fn: Callable[[AbstractController], PyTree], at_rest: AbstractController) -> PyTree:
    """The results for a controller near rest, with a row for each of its linearisations."""
    shared = getattr(at_rest, "shared", None)
    if not isinstance(shared, SharedAtRest) or shared.other_side is None:
        return rows_of(fn(at_rest), None)
    sides = shared._replace(other_side=None), shared.other_side
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sides)
    return jax.vmap(lambda side: fn(with_fields(at_rest, shared=side)))(both)


def _touched(game: Game, rows: Matrix, u: Input, y: Output) -> Bool[Array, " m"]:
    terms = matvec(jnp.abs(rows), jnp.abs(u)) + jnp.abs(shared_excess(game, 0 * u, 0 * y))
    return shared_excess(game, u, y) > -by_precision(1e-9, 1e-5) * or_else(terms, 0.0)


def _in_independent_columns(matrix: Matrix) -> Matrix:
    """T with `matrix` T = `matrix`, whose rows are zero for columns that earlier ones span.

    It is Gram-Schmidt, after a scaling so that units do not decide the rank.
    """
    matrix = matrix / sizes_along(matrix / sizes_along(matrix, 0), 1)
    count = matrix.shape[1]

    def add(carry: tuple[Matrix, Matrix], column: tuple[Count, Vector]) -> tuple[tuple, Vector]:
        """Each row of `basis` is the combination of columns in that row of `recipes`."""
        (basis, recipes), (i, vector) = carry, column
        shares = matvec(basis, vector) / or_else((basis**2).sum(axis=1), 1.0)
        rest, known = vector - matvec(basis.T, shares), matvec(recipes.T, shares)
        own = jnp.arange(count) == i
        is_new = (rest**2).sum() > by_precision(1e-18, 1e-9) * (vector**2).sum()
        slot = (own & is_new)[:, None]
        carry = jnp.where(slot, rest, basis), jnp.where(slot, own - known, recipes)
        return carry, jnp.where(is_new, own, known)

    start = jnp.zeros_like(matrix.T), jnp.zeros((count, count))
    return lax.scan(add, start, (jnp.arange(count), matrix.T))[1].T
