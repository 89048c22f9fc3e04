"""A quadratic program, its optimality conditions, and its equilibration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.linalg import matmul, power_of_two
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.types import Flag, Matrix

Primal = Float[Array, " n"]
Dual = Float[Array, " m"]
Sides = Int[Array, " m"]  # -1 on the lower bound, +1 on the upper, 0 inactive

_RUIZ_PASSES = 6


def tolerance() -> float:
    """The residual that rounding explains, relative to the terms that it sums."""
    return by_precision(2e-13, 1e-5)


class QP(NamedTuple):
    """Minimise ½ xᵀQx + cᵀx subject to lower <= Ax <= upper."""

    Q: Float[Array, "n n"]
    c: Primal
    A: Float[Array, "m n"]
    lower: Dual
    upper: Dual

    def known_sides(self, sides: Sides) -> Sides:
        """`sides` without those whose bound is infinite."""
        return sides * jnp.isfinite(self.bounds_on(sides))

    def bounds_on(self, sides: Sides) -> Dual:
        return jnp.where(sides > 0, self.upper, jnp.where(sides < 0, self.lower, 0.0))

    def with_signs(self, dual: Dual, sides: Sides) -> Dual:
        """The multipliers, with any of the wrong sign set to zero."""
        return jnp.where((sides * dual > 0) | (self.lower == self.upper), dual, 0.0)

    def infeasibility(self, x: Primal, size: Primal, sides: Sides) -> Dual:
        """How far beyond rounding each row is outside its bounds, or off an active one."""
        values = matmul(self.A, x)
        lower = jnp.where(sides > 0, self.upper, self.lower)
        upper = jnp.where(sides < 0, self.lower, self.upper)
        outside = jnp.maximum(lower - values, values - upper)
        return outside - tolerance() * matmul(jnp.abs(self.A), size)

    def force_sizes(self, size: Primal, dual: Dual) -> Primal:
        """The magnitudes that cancel in each entry of Qx + c + Aᵀλ."""
        terms = matmul(jnp.abs(self.Q), size) + jnp.abs(self.c)
        return terms + matmul(jnp.abs(dual), jnp.abs(self.A))

    def is_solved(self, x: Primal, size: Primal, dual: Dual, sides: Sides, floor: float) -> Flag:
        """The KKT conditions, each entry against its own terms, so that scaling hides nothing.

        `size` bounds the terms that were summed to get x, and `dual` has the right signs. Entries
        count as at least `floor` times the largest, which is fair only on equilibrated data.
        """
        size = size + floor * size.max()
        forces = self.force_sizes(size, dual)
        imbalance = matmul(self.Q, x) + self.c + matmul(dual, self.A)
        stationary = jnp.abs(imbalance) <= tolerance() * (forces + floor * forces.max())
        feasible = self.infeasibility(x, size, sides) <= 0
        return stationary.all() & feasible.all() & jnp.isfinite(forces).all()

    def _natural_units(self, A: Matrix, couples: Array) -> Primal:
        """A size for each variable that follows its unit. Ruiz's iteration finds none by itself.

        It errs on the small side, since that iteration does enlarge what is too small.
        """
        spans = jnp.where(
            (A > 0) & ~couples[:, None], (self.upper - self.lower)[:, None] / A, np.inf
        )
        width = or_else(spans, np.inf).min(axis=0)
        curvature, slope = jnp.abs(jnp.diag(self.Q)), jnp.abs(self.c)
        cost = or_else(or_else((curvature * width + slope) * width, np.inf).min(), np.inf)
        cost = or_else(cost, or_else(or_else(slope**2 / curvature, 0.0).max(), 1.0))
        free = or_else(jnp.sqrt(cost / curvature), or_else(cost / slope, np.inf))
        return or_else(jnp.minimum(width, free), 1.0)

    def equilibrated(self) -> tuple["QP", Primal, Dual]:
        """The program in variables x / columns and multipliers λ / rows, by Ruiz's iteration.

        The factors are powers of two, so scaling rounds nothing.
        """
        Q, A = lax.stop_gradient((jnp.abs(self.Q), jnp.abs(self.A)))
        # A bound on one variable says nothing about that variable's unit.
        couples = jnp.sum(A > 0, axis=1) > 1
        natural = lax.stop_gradient(self)._natural_units(A, couples)
        Q = Q / or_else((Q * natural * natural[:, None]).max(), 1.0)

        def inverse_root(size: Array) -> Array:
            return jnp.where(size > 0, lax.rsqrt(size), 1.0)

        def improve(_: int, columns: Primal) -> Primal:
            rows = jnp.where(couples, inverse_root((A * columns).max(axis=1)) ** 2, 0.0)
            sizes = jnp.maximum((A * rows[:, None]).max(axis=0), (Q * columns[:, None]).max(axis=0))
            return columns * inverse_root(sizes * columns)

        columns = power_of_two(lax.fori_loop(0, _RUIZ_PASSES, improve, natural))
        rows = power_of_two(inverse_root((A * columns).max(axis=1)) ** 2)
        scaled = QP(
            self.Q * columns * columns[:, None],
            self.c * columns,
            self.A * columns * rows[:, None],
            self.lower * rows,
            self.upper * rows,
        )
        return scaled, columns, rows
