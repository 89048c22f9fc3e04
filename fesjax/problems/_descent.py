"""Projected gradient steps into the basin of a minimiser, since Newton also likes maximisers."""

from typing import NamedTuple

import jax.numpy as jnp

from .._numerics.linalg import norm
from .._numerics.loops import select
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.types import Count, Flag, Scalar, Vector

_MAX_STEPS = 300


class Descent(NamedTuple):
    """The caller evaluates the gradient at the projection of `target` while `running`.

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
