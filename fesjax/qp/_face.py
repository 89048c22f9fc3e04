"""Minimising a quadratic on the face where some constraints hold with equality."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.convert import by_precision
from .._base.types import Count, Flag, Matrix
from ._program import Dual, Primal, Program, Sides, times, transposed_times

_FREE, _CONJUGATED = -1, -2


def dependence_tolerance() -> float:
    return by_precision(1e-11, 1e-5)


class Face(NamedTuple):
    """A basis in which the KKT system of the active constraints is diagonal.

    Each active constraint owns one direction, which moves it by one and no other. The remaining
    directions span the face and are Q-conjugate to all. Building this takes n rank-one updates of
    an n × n matrix, an eighth of the work of inverting the KKT matrix. It also shows which
    constraints depend on earlier ones, and along which directions Q is flat.
    """

    directions: Float[Array, "n n"]  # one per row
    owner: Int[Array, " n"]  # a constraint's index, or negative
    compliance: Float[Array, " n"]  # 1 / curvature along the face; 0 if flat or owned
    active: Bool[Array, " m"]  # without the dependent ones
    convex: Flag

    @classmethod
    def of(cls, Q: Matrix, A: Matrix, wanted: Bool[Array, " m"]) -> "Face":
        n, m = len(Q), len(A)
        index, count = jnp.arange(n, dtype=jnp.int32), jnp.sum(wanted, dtype=jnp.int32)
        rank = jnp.cumsum(wanted, dtype=jnp.int32) - 1
        order = _first(wanted & (rank == jnp.arange(m, dtype=jnp.int32)[:, None]))

        def bind(k: Count, carry: tuple) -> tuple:
            directions, owner = carry
            row = _at(A, order[k])
            moves = times(directions, row)
            available = jnp.where(owner == _FREE, jnp.abs(moves), 0.0)
            j = lax.argmax(available, 0, jnp.int32)
            scale = jnp.abs(row).max() * jnp.abs(_at(directions, j)).max()
            usable = (k < count) & (_at(available, j) > dependence_tolerance() * scale)
            pivot = _at(directions, j) / _at(moves, j)
            reduced = directions - jnp.where(usable, moves[:, None] * pivot, 0.0)
            chosen = usable & (index == j)
            return jnp.where(chosen[:, None], pivot, reduced), jnp.where(chosen, order[k], owner)

        def conjugate(_: Count, carry: tuple) -> tuple:
            directions, owner, compliance, convex = carry
            j = _first(owner == _FREE)
            chosen, direction = (owner == _FREE) & (index == j), _at(directions, j)
            moves = times(directions, times(Q, direction))
            curvature, noise = _at(moves, j), flat * jnp.sum(direction**2)
            curved = chosen.any() & (curvature > noise)
            factors = jnp.where(curved & ~chosen, moves / curvature, 0.0)
            # In a semidefinite Q, a flat direction is conjugate to all others already.
            coupling = jnp.where(owner == _FREE, moves**2, 0.0).max()
            saddle = ~curved & ((curvature < -1e3 * noise) | (coupling > 1e3 * noise * top))
            return (
                directions - factors[:, None] * direction,
                jnp.where(chosen, _CONJUGATED, owner),
                jnp.where(chosen & curved, 1 / curvature, compliance),
                convex & ~(chosen.any() & saddle),
            )

        top = jnp.abs(Q).max()
        flat, zero = by_precision(1e-14, 1e-6) * top, jnp.int32(0)
        # Each loop runs as long as the batch's longest member needs, and no member is masked.
        start = jnp.eye(n, dtype=Q.dtype), jnp.full(n, _FREE, jnp.int32)
        directions, owner = lax.fori_loop(zero, eqxi.unvmap_max(count), bind, start)
        free = eqxi.unvmap_max(jnp.sum(owner == _FREE, dtype=jnp.int32))
        directions, owner, compliance, convex = lax.fori_loop(
            zero, free, conjugate, (directions, owner, jnp.zeros(n, Q.dtype), jnp.array(True))
        )
        active = jnp.any(owner == jnp.arange(m, dtype=jnp.int32)[:, None], axis=1)
        return cls(directions, owner, compliance, active, convex)

    def _weights(self, force: Primal, gap: Dual) -> Primal:
        along = self.compliance * times(self.directions, force)
        return jnp.where(self.owner >= 0, _at(gap, jnp.maximum(self.owner, 0)), along)

    def move(self, force: Primal, gap: Dual) -> Primal:
        """The x with Qx + Aᵀλ = force and Ax = gap on the active rows."""
        return transposed_times(self.directions, self._weights(force, gap))

    def multipliers(self, force: Primal) -> Dual:
        """The λ with Aᵀλ = force, as far as the active rows can carry it."""
        owns = self.owner == jnp.arange(len(self.active), dtype=jnp.int32)[:, None]
        return jnp.sum(jnp.where(owns, times(self.directions, force), 0.0), axis=1)

    def minimise(self, program: Program, sides: Sides, start: Primal) -> tuple[Primal, Primal, Dual]:
        """The minimiser that `start` leads to, the size of its terms, and its multipliers."""
        Q, c, A, *_ = program
        bounds = program.bounds_on(sides)
        weights = self._weights(-c - times(Q, start), bounds - times(A, start))
        x = start + transposed_times(self.directions, weights)
        terms = jnp.abs(start) + transposed_times(jnp.abs(self.directions), jnp.abs(weights))
        # One correction, from the small residual, removes the rounding of the large terms.
        dual = self.multipliers(-c - times(Q, x))
        imbalance = -c - times(Q, x) - transposed_times(A, dual)
        step = self.move(imbalance, bounds - times(A, x))
        x, dual = x + step, dual + self.multipliers(imbalance - times(Q, step))
        return x, jnp.abs(x) + jnp.minimum(terms, jnp.abs(x).max() + jnp.abs(bounds).max()), dual


def _first(flags: Array) -> Array:
    return lax.argmax(flags, flags.ndim - 1, jnp.int32)


def _at(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
