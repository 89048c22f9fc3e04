"""The generalized equation 0 ∈ G(z, y) + A(z), u = q(z), as which every problem is solved."""

import abc
from typing import Any, Self

import jax.numpy as jnp

from .._arguments.checks import Checked
from .._numerics.types import Gain, Input, Output, Scalar, Time, Vector
from ..signals._base import at_time


class AbstractProblem(Checked):
    """0 ∈ G(z, y) + A(z) with u = q(z), where A is maximal monotone.

    `NLP`, `Game` and `GeneralizedEquation` are its instances.
    """

    @abc.abstractmethod
    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        """G(z, y), given ∇ᵤh at that point."""

    @abc.abstractmethod
    def _resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        """The resolvent (I + step A)⁻¹ v."""

    @abc.abstractmethod
    def _start(self, u: Input, y: Output) -> Vector:
        """A first z with q(z) near `u`."""

    @abc.abstractmethod
    def _input(self, z: Vector, ny: int) -> Input:
        """q(z)."""

    @abc.abstractmethod
    def _dual(self, z: Vector, y: Output) -> Vector: ...

    @abc.abstractmethod
    def _admissible(self, steps: Vector, ny: int) -> Vector:
        """Step sizes, none above `steps`, that `_resolve` accepts."""

    @abc.abstractmethod
    def _check_sizes(self, nu: int, ny: int) -> None: ...

    def at(self, t: Time) -> Self:
        """The problem at time `t`, if it holds signals."""
        return at_time(self, t)

    def residual(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        """The natural residual z - (I + A)⁻¹ (z - G(z, y)), which is zero exactly at solutions."""
        return z - self._resolve(z - self.operator(z, y, sensitivity), jnp.ones_like(z), len(y))

    def objective(self, y: Output, u: Input) -> Scalar:
        """The total cost of operating at (y, u)."""
        raise ValueError(f"A {type(self).__name__} has no cost.")

    def violation(self, y: Output, u: Input) -> Scalar:
        """How far (y, u) is from meeting the constraints that projection does not enforce."""
        return jnp.zeros(())

    def _limits(self, ny: int) -> tuple[list[Any], list[Any]]:
        """The bounds that a plot draws for u and for y."""
        return [], []


def required(sensitivity: Gain | None) -> Gain:
    if sensitivity is None:
        raise ValueError("sensitivity must be given: this problem's G contains ∇ᵤh.")
    return sensitivity
