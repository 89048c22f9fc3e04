"""Newton's method for 0 ∈ G(z) + A(z), on Robinson's normal map v ↦ σ G(J v) + v - J v.

J is the resolvent. Unlike the natural residual, this map evaluates G at feasible points only.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._numerics.linalg import largest, matmul, matvec, norm, value_and_jacobian
from .._numerics.loops import blank_like, select, undifferentiated
from .._numerics.precision import by_precision, epsilon
from .._numerics.roots import LineSearch, implicit_root, newton_step
from .._numerics.scaling import or_else, uneven
from .._numerics.types import Count, Flag, Matrix, Scalar, Vector
from ._base import AbstractProblem

_MAX_ITERATIONS, _PATIENCE = 200, 40
_MAX_STEPS = 300  # of a descent


Operator = Callable[[Vector, PyTree, Scalar], Vector]


def perturbed(terms: Vector, perturbation: Scalar) -> Vector:
    return terms + perturbation * terms * uneven(len(terms))


class Inclusion(NamedTuple):
    """0 ∈ G(z) + A(z).

    If G rests on a search, as for a steady state, `prepare(z)` does that search and `operator` gets
    its result. The method then holds one copy of the search. `operator` also gets a `perturbation`,
    by which it may change its large inner terms relatively, so that their rounding is no error.
    `is_priced` says that all entries of G(z) z have one unit, as in a gradient.
    """

    operator: Operator
    resolve: Callable[[Vector, Vector], Vector] = lambda v, steps: v
    admissible: Callable[[Vector], Vector] = lambda steps: steps
    prepare: Callable[[Vector], PyTree] = lambda z: None
    is_priced: bool = True


class Root(NamedTuple):
    z: Vector
    found: Flag
    prepared: PyTree  # at a point within tolerance of z
    pressure: Vector  # a positive multiple, entry by entry, of the element of A(z) that balances G


def inclusion_of(problem: AbstractProblem, ny: int, operator: Operator) -> Inclusion:
    """The problem's A, with another G."""
    resolve = functools.partial(problem.resolve, ny=ny)
    return Inclusion(operator, resolve, functools.partial(problem.admissible_steps, ny=ny))


def solve_inclusion(inclusion: Inclusion, z: Vector, *, descend: bool = False) -> Root:
    """A solution near `z`, with derivatives. With `descend`, G is a gradient to go down first."""
    # Each is traced once for its several uses.
    inclusion = inclusion._replace(
        operator=jax.jit(inclusion.operator), resolve=jax.jit(inclusion.resolve)
    )
    last = undifferentiated(lambda z: _iterate(inclusion, z, descend), z)

    def normal_map(v: Vector) -> Vector:
        z = inclusion.resolve(v, last.steps)
        return last.steps * inclusion.operator(z, last.prepared, jnp.zeros(())) + (v - z)

    v = implicit_root(normal_map, last.v + jnp.where(last.found, last.step, 0.0))
    z = inclusion.resolve(v, last.steps)
    return Root(z, last.found & jnp.isfinite(v).all(), last.prepared, v - z)


class _Iterate(NamedTuple):
    """Iteration 0 only chooses σ. With a descent it runs that first, in the σ of iteration -1."""

    iteration: Count
    v: Vector
    step: Vector
    merit: Scalar
    steps: Vector  # σ
    weights: Vector  # of the merit
    peak: Vector  # of |v| and the residual so far
    reach: Vector
    prepared: PyTree
    found: Flag
    stuck: Flag


def _iterate(inclusion: Inclusion, start: Vector, descend: bool) -> _Iterate:
    n = len(start)

    def iterate(state: _Iterate) -> _Iterate:
        sizing = state.iteration <= 0
        v, z, prepared, length = _next_point(inclusion, state, descend)
        value, slopes = value_and_jacobian(
            lambda both: inclusion.operator(both[:n], prepared, both[n]), jnp.pad(z, (0, 1))
        )
        jacobian = slopes[:, :n]
        steps = jnp.where(
            sizing, inclusion.admissible(_step_sizes(z, value, jacobian)), state.steps
        )
        pushed = jnp.where(sizing, z - steps * value, v)
        held, turning = value_and_jacobian(lambda v: inclusion.resolve(v, steps), pushed)
        residual = steps * value + (v - z)
        peak = jnp.maximum(jnp.where(sizing, 0.0, state.peak), jnp.abs(v) + jnp.abs(residual))
        terms = or_else(steps * matvec(jnp.abs(slopes), jnp.append(jnp.abs(z), 1.0)), 0.0)
        size = jnp.abs(v) + terms + by_precision(1e-3, 1e-1) * peak
        reach = jnp.where(state.iteration <= 1, 4 * (peak + terms), state.reach)

        def newton() -> tuple[Vector, Vector, Flag]:
            identity = jnp.eye(n)
            slope = matmul(steps[:, None] * jacobian - identity, turning) + identity
            return v, *newton_step(v, residual, slope, size, jnp.maximum(reach, terms - jnp.abs(v)))

        # Keep the part of G that the constraints hold, and leave the rest of the step to Newton.
        v0 = jnp.where((state.iteration < 0) | jnp.isnan(pushed), z, z + (pushed - held))
        v, step, found = lax.cond(sizing, lambda: (v0, 0 * z, jnp.array(False)), newton)
        weights = lax.rsqrt(steps) if inclusion.is_priced else 1 / or_else(peak + terms, np.inf)
        stuck = ~(jnp.isfinite(v + step).all() & (length > 0))
        # Constants that cancel inside G leave a rounding that no term shows, as at a root of zero.
        hopeless = stuck | (state.iteration >= _PATIENCE)
        found |= hopeless & ~sizing & (largest(jnp.abs(step) + jnp.abs(residual)) <= 4 * epsilon())
        merit = norm(weights * residual)
        return _Iterate(
            state.iteration + 1, v, step, merit, steps, weights, peak, reach, prepared, found, stuck
        )

    zero, ones, no = jnp.zeros_like(start), jnp.ones_like(start), jnp.array(False)
    blank = blank_like(inclusion.prepare, start)
    return lax.while_loop(
        lambda state: (state.iteration <= _MAX_ITERATIONS) & ~state.found & ~state.stuck,
        iterate,
        _Iterate(jnp.int32(-descend), start, zero, zero[0], ones, ones, zero, zero, blank, no, no),
    )


def _next_point(
    inclusion: Inclusion, state: _Iterate, descend: bool
) -> tuple[Vector, Vector, PyTree, Scalar]:
    """v after the line search or the descent, its z, what was prepared there, and the length."""
    first, units = state.iteration == 0, jnp.sqrt(state.steps)
    # A singular system promises nothing. A leap that gains by luck would be too far to come back.
    is_singular = norm(state.weights * state.step) > by_precision(1e10, 1e5) * state.merit

    def attempt(carry: tuple) -> tuple:
        line, descent, *_ = carry
        v = state.v + line.length * state.step
        v = jnp.where(first, descent.target * units, v) if descend else v
        z = inclusion.resolve(v, state.steps)
        z = z if descend else jnp.where(first, v, z)
        prepared = inclusion.prepare(z)
        value = inclusion.operator(z, prepared, jnp.zeros(()))
        reached = norm(state.weights * (state.steps * value + (v - z)))
        line = line.after(jnp.maximum(reached, jnp.where(is_singular, state.merit, 0.0)))
        if descend:
            descent = descent.after(z / units, value * units)
            line = line._replace(done=jnp.where(first, ~descent.running, line.done))
        return line, descent, v, z, prepared

    line = LineSearch.start(state.merit, whole=state.iteration <= 1)
    descent = Descent.start(state.v / units) if descend else None
    start = line, descent, state.v, state.v, state.prepared
    line, _, v, z, prepared = lax.while_loop(lambda carry: ~carry[0].done, attempt, start)
    return v, z, prepared, line.length


def _step_sizes(z: Vector, value: Vector, jacobian: Matrix) -> Vector:
    """σ that puts each row of G in the units of z. Multipliers get it from the Schur complement."""
    diagonal = jnp.abs(jnp.diag(jacobian))
    newton = jnp.where(diagonal > 0, 1 / diagonal, 0.0)
    coupled = jnp.sum(jnp.abs(jacobian * jacobian.T) * newton, axis=1)
    constant = jnp.abs(value) / or_else(jnp.abs(z), 1.0)
    steps = 1 / jnp.where(diagonal > 0, diagonal, jnp.where(coupled > 0, coupled, constant))
    return jnp.where(jnp.isfinite(steps) & (steps > 0), steps, 1.0)


class Descent(NamedTuple):
    """Projected gradient steps into the basin of a minimiser, since Newton also likes maximisers.

    The caller evaluates the gradient at the projection of `target` while `running`.

    A step counts only if the gradient changes by well under its size along it, so that it does not
    leap into another basin. That test needs no cost, and so suits a wrong sensitivity too. All
    vectors are in units in which the curvature at the start is one.
    """

    steps: Count
    u: Vector
    gradient: Vector
    length: Scalar
    steepest: Scalar
    horizon: Scalar
    running: Flag

    @classmethod
    def start(cls, u: Vector) -> "Descent":
        zero = jnp.zeros(())
        return cls(jnp.int32(0), u, jnp.zeros_like(u), zero, zero, zero, jnp.array(True))

    @property
    def target(self) -> Vector:
        return self.u - self.length * self.gradient

    def after(self, trial: Vector, gradient: Vector) -> "Descent":
        """Given the `gradient` at the `trial` point."""
        first, length, size = self.steps == 0, self.length, norm(trial)
        moved, turned, slope = norm(trial - self.u), norm(gradient - self.gradient), norm(gradient)
        accept = first | (length * turned <= 0.6 * moved)
        opening = 0.03 * jnp.minimum(or_else(size / slope, 1.0), 1.0)
        horizon = jnp.where(first, by_precision(1e8, 1e3) * (size + slope), self.horizon)
        fitted = jnp.where(turned > 0, 0.5 * moved / turned, jnp.inf)
        longer = jnp.where(accept, jnp.minimum(2 * length, fitted), jnp.fmin(length / 2, fitted))
        pace = jnp.where(first, 0.0, moved / length)
        steepest = jnp.where(accept, jnp.maximum(self.steepest, pace), self.steepest)
        flat = (pace <= 1e-2 * steepest) | (moved <= by_precision(1e-13, 1e-7) * size)
        u, gradient = select(accept, (trial, gradient), (self.u, self.gradient))
        ends = ~first & accept & (flat | ~(size < horizon)) | (self.steps >= _MAX_STEPS)
        ends |= first & ~jnp.isfinite(horizon)
        length = jnp.where(first, jnp.maximum(opening, 1e-6), longer)
        return Descent(self.steps + 1, u, gradient, length, steepest, horizon, ~ends)
