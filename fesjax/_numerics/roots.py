"""The pieces of a semismooth Newton method, and implicit derivatives of roots."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from .linalg import value_and_jacobian
from .loops import batched_like, select
from .precision import by_precision
from .scaling import or_else, own_rates
from .solve import solve
from .types import Count, Flag, Matrix, Scalar, Vector

Residual = Callable[[Vector], Vector]

_MAX_TRIALS = 60


def implicit_root(residual: Residual, root: Vector, solve_tangent: Partial | None = None) -> Vector:
    """A known `root`, with derivatives of all orders from what `residual` closes over.

    `solve_tangent(linear, rhs)` inverts the residual's derivative. The default is a dense solve.
    """
    root, solve_tangent = lax.stop_gradient((root, solve_tangent))
    return _implicit_root((eqx.filter_closure_convert(residual, root), root, solve_tangent))


# `lax.custom_root` traces the linear solve at once, and has no second derivative in JAX 0.11.
@eqx.filter_custom_jvp
def _implicit_root(parts: tuple[Residual, Vector, Partial | None]) -> Vector:
    return batched_like(parts[1], parts[1])


@_implicit_root.def_jvp
def _implicit_root_jvp(primals: PyTree, tangents: PyTree) -> tuple[Vector, Vector]:
    ((residual, _, solve_tangent),), ((change, *_),) = primals, tangents
    root = _implicit_root(*primals)
    drift = eqx.filter_jvp(lambda residual: residual(root), (residual,), (change,))[1]
    if drift is None:
        return root, jnp.zeros_like(root)
    if solve_tangent:
        return root, -solve_tangent(jax.linearize(residual, root)[1], drift)
    jacobian = value_and_jacobian(residual, root)[1]
    return root, -_solve_shifted(jacobian, drift, by_precision(1e-15, 1e-7))


def _solve_shifted(matrix: Matrix, rhs: Vector, shift: float) -> Vector:
    """Solve with a slight shift of each row, which picks one root where they are not isolated."""
    rates = lax.stop_gradient(own_rates(matrix))
    return solve(matrix + jnp.diag(shift * or_else(rates, 1.0)), rhs)


def newton_step(
    point: Vector, value: Vector, jacobian: Matrix, size: Vector, reach: Vector
) -> tuple[Vector, Flag]:
    """The step for a residual in the same units as its argument, and whether it is the last.

    Each entry is judged by itself, and by the `size` of the terms whose rounding it suffers. Beyond
    `reach`, a residual may look small only because the point has run away.
    """
    relative, rounding = by_precision(1e-8, 3e-4), by_precision(2e-15, 2e-7)
    step = -_solve_shifted(jacobian, value, by_precision(1e-12, 1e-6))
    allowed = relative * jnp.abs(point) + 500 * rounding * size
    close = jnp.all(
        (jnp.abs(step) <= allowed) & (jnp.abs(value) <= 100 * (allowed + relative * size))
    )
    exact = jnp.all(jnp.abs(value) <= rounding * jnp.minimum(size, reach))
    return jnp.where(exact & ~close, 0.0, step), close | exact


class LineSearch(NamedTuple):
    """The search for about the longest step that gains half of what the linearisation promises.

    On a piecewise linear map that step always passes the next kink, where plain backtracking would
    creep up to the kink and stall. The caller evaluates the residual at `length` until `done`; the
    last length tried is the one chosen.
    """

    length: Scalar
    merit: Scalar
    good: Scalar
    bad: Scalar
    bad_merit: Scalar
    trials: Count
    chosen: Flag
    done: Flag

    @classmethod
    def start(cls, merit: Scalar, whole: Flag) -> "LineSearch":
        one = jnp.ones_like(merit)
        return cls(one, merit, 0 * one, one, one, jnp.int32(0), whole, jnp.array(False))

    def after(self, reached: Scalar) -> "LineSearch":
        """Given the residual's norm at `length`."""
        length, merit = self.length, self.merit
        accepted = reached <= (1 - length / 2 + by_precision(1e-6, 1e-3)) * merit
        good = jnp.where(accepted, length, self.good)
        bad, bad_merit = select(accepted, (self.bad, self.bad_merit), (length, reached))
        harmless = bad_merit <= 1.01 * merit
        chosen = (good == 1) | (bad - good <= 0.02 * good) & harmless | (self.trials >= _MAX_TRIALS)
        best = jnp.where(self.chosen, length, jnp.where(harmless & (good < 1), bad, good))
        chosen |= self.chosen
        following = jnp.where(chosen, best, jnp.where(good > 0, (good + bad) / 2, bad / 8))
        done = chosen & (best == length)
        return LineSearch(following, merit, good, bad, bad_merit, self.trials + 1, chosen, done)
