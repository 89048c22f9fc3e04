"""Minimising a quadratic on the face where some constraints hold with equality."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import at, matmul
from .._numerics.loops import repeated
from .._numerics.precision import by_precision
from .._numerics.scaling import condition
from .._numerics.solve import by_lu
from .._numerics.types import Flag, Matrix
from ._program import QP, Dual, Primal, Sides

_FREE, _CONJUGATED = -1, -2


def dependence_tolerance() -> float:
    return by_precision(1e-11, 1e-5)


class Face(NamedTuple):
    """A basis in which the KKT system of the active constraints is diagonal.

    Each active constraint owns one direction, which moves it by one and no other. The remaining
    directions span the face and are Q-conjugate to all. Building this takes at most n rank-one
    updates of an n × n matrix, an eighth of the work of inverting the KKT matrix. It also shows
    which constraints depend on earlier ones, and along which directions Q is flat.
    """

    directions: Float[Array, "n n"]  # one per row
    owner: Int[Array, " n"]  # a constraint's index, or negative
    slot: Int[Array, " m"]  # the direction that a constraint owns, or -1
    compliance: Float[Array, " n"]  # 1 / curvature along the face; 0 if flat or owned
    convex: Flag

    @classmethod
    def of(cls, Q: Matrix, A: Matrix, wanted: Bool[Array, " m"]) -> "Face":
        n, m = len(Q), len(A)
        index, rows = jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)

        def bind(carry: tuple) -> tuple:
            directions, owner, waiting = carry
            i = _first(waiting)
            row = at(A, i)
            moves = matmul(directions, row)
            available = jnp.where(owner == _FREE, jnp.abs(moves), 0.0)
            j = lax.argmax(available, 0, jnp.int32)
            scale = jnp.abs(row).max() * jnp.abs(at(directions, j)).max()
            usable = waiting.any() & (at(available, j) > dependence_tolerance() * scale)
            pivot = at(directions, j) / at(moves, j)
            reduced = directions - jnp.where(usable, moves[:, None] * pivot, 0.0)
            chosen = usable & (index == j)
            directions = jnp.where(chosen[:, None], pivot, reduced)
            return directions, jnp.where(chosen, i, owner), waiting & (rows != i)

        def conjugate(carry: tuple) -> tuple:
            directions, owner, compliance, convex = carry
            j = _first(owner == _FREE)
            chosen, direction = (owner == _FREE) & (index == j), at(directions, j)
            moves = matmul(directions, matmul(Q, direction))
            curvature, noise = at(moves, j), flat * jnp.sum(direction**2)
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

        top = jnp.abs(jnp.diag(Q)).max()
        flat = by_precision(1e-14, 1e-6) * top
        directions, owner, waiting = _bind_bounds(A, wanted)
        # Each loop runs as long as the batch's longest member needs, and no member is masked.
        count = eqxi.unvmap_max(jnp.sum(waiting, dtype=jnp.int32))
        directions, owner, _ = repeated(count, bind, (directions, owner, waiting))
        free = eqxi.unvmap_max(jnp.sum(owner == _FREE, dtype=jnp.int32))
        directions, owner, compliance, convex = repeated(
            free, conjugate, (directions, owner, jnp.zeros(n, Q.dtype), jnp.array(True))
        )
        slot = matmul((owner == rows[:, None]).astype(Q.dtype), index + 1.0).astype(jnp.int32) - 1
        return cls(directions, owner, slot, compliance, convex)

    @property
    def active(self) -> Bool[Array, " m"]:
        """The wanted constraints, without those that depend on others."""
        return self.slot >= 0

    def _weights(self, force: Primal, gap: Dual) -> Primal:
        along = self.compliance * matmul(self.directions, force)
        return jnp.where(self.owner >= 0, at(gap, jnp.maximum(self.owner, 0)), along)

    def move(self, force: Primal, gap: Dual) -> Primal:
        """The x with Qx + Aᵀλ = force and Ax = gap on the active rows."""
        return matmul(self._weights(force, gap), self.directions)

    def multipliers(self, force: Primal) -> Dual:
        """The λ with Aᵀλ = force, as far as the active rows can carry it."""
        carried = at(matmul(self.directions, force), jnp.maximum(self.slot, 0))
        return jnp.where(self.active, carried, 0.0)

    def minimise(
        self, program: QP, sides: Sides, start: Primal | None = None
    ) -> tuple[Primal, Primal, Dual]:
        """The minimiser that `start` leads to, the size of its terms, and its multipliers."""
        Q, c, A, *_ = program
        bounds = program.bounds_on(sides)
        if start is None:
            weights, start = self._weights(-c, bounds), jnp.zeros_like(c)
        else:
            weights = self._weights(-c - matmul(Q, start), bounds - matmul(A, start))
        x = start + matmul(weights, self.directions)
        terms = jnp.abs(start) + matmul(jnp.abs(weights), jnp.abs(self.directions))
        # One correction, from the small residual, removes the rounding of the large terms.
        dual = self.multipliers(-c - matmul(Q, x))
        imbalance = -c - matmul(Q, x) - matmul(dual, A)
        step = self.move(imbalance, bounds - matmul(A, x))
        x, dual = x + step, dual + self.multipliers(imbalance - matmul(Q, step))
        return x, jnp.abs(x) + jnp.minimum(terms, jnp.abs(x).max() + jnp.abs(bounds).max()), dual


def minimise_by_lu(program: QP, sides: Sides) -> tuple[Primal, Primal, Dual, Flag]:
    """As `Face.minimise`, for a convex program, and whether its KKT matrix is far from singular.

    That takes eight times the arithmetic, but no loop for a GPU's host to run.
    """
    n, active = len(program.c), sides != 0
    A = jnp.where(active[:, None], program.A, 0.0)
    kkt = jnp.block([[program.Q, A.T], [A, jnp.diag(jnp.where(active, 0.0, 1.0))]])
    rhs, inverse = jnp.concatenate([-program.c, program.bounds_on(sides)]), by_lu(kkt)[0]
    first, terms = matmul(inverse, rhs), matmul(jnp.abs(inverse[:n]), jnp.abs(rhs))
    x, dual = jnp.split(first + matmul(inverse, rhs - matmul(kkt, first)), [n])
    size = jnp.abs(x) + jnp.minimum(terms, jnp.abs(x).max() + jnp.abs(rhs[n:]).max())
    return x, size, dual, condition(kkt, inverse) < by_precision(1e9, 1e3)


def _bind_bounds(A: Matrix, wanted: Array) -> tuple[Matrix, Array, Array]:
    """Bounds on single variables need no elimination, and take their directions all at once."""
    (m, n), used = A.shape, (A != 0).astype(A.dtype)
    bound = wanted & (matmul(used, jnp.ones(n, A.dtype)) == 1)
    weights = bound.astype(A.dtype)
    count, row = matmul(weights, used), matmul(weights * jnp.arange(m, dtype=A.dtype), used)
    alone = count == 1  # two bounds on one variable go the general way
    owner = jnp.where(alone, row.astype(jnp.int32), _FREE)
    lengths = jnp.where(alone, 1 / matmul(weights, A), 1.0)
    taken = bound & (matmul(used, alone.astype(A.dtype)) == 1)
    return jnp.eye(n, dtype=A.dtype) * lengths, owner, wanted & ~taken


def _first(flags: Array) -> Array:
    return lax.argmax(flags, flags.ndim - 1, jnp.int32)
