"""The generalized equation 0 ∈ G(z, y) + A(z), u = q(z), as which every problem is solved."""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arguments.checks import Checked
from .._numerics.types import Count, Gain, Input, Output, Scalar, Time, Vector
from ..signals._base import at_time
from ._sets import Bound


class Solution(NamedTuple):
    """A solution of a problem on a plant at rest.

    Attributes:
        z, u, y, dual: As in `Equilibrium`.
        active: For a polyhedral `NLP`, +1 or -1 for each row of its Newton step's QP that rests on
            its upper or lower bound, and else 0. Empty for any other problem.
        sample: How many steps the controller is to have taken.
    """

    z: Vector
    u: Input
    y: Output
    dual: Vector
    active: Int[Array, " rows"]
    sample: Count


class AbstractProblem(Checked):
    """0 ∈ G(z, y) + A(z) with u = q(z), where A is maximal monotone.

    `NLP`, `Game` and `GeneralizedEquation` are its instances. A subclass of your own needs only
    `operator`; then z is u and A is zero. `ForwardBackward` and `JosephyNewton` run it.

    >>> class Reach(fes.AbstractProblem):
    ...     target: jax.Array
    ...     def operator(self, z, y, sensitivity=None): return sensitivity.T @ (y - self.target)
    >>> Reach(jnp.array(3.0)).residual(jnp.zeros(1), jnp.ones(1), jnp.eye(1)).tolist()
    [-2.0]
    """

    @abc.abstractmethod
    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        """G(z, y), shape (nz,), given ∇ᵤh at that point, shape (ny, nu)."""

    def resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        """The resolvent (I + step A)⁻¹ v, shape (nz,). For a constraint it is the projection."""
        return v

    def admissible_steps(self, steps: Vector, ny: int) -> Vector:
        """Step sizes, one per entry of z and none above `steps`, that `resolve` accepts."""
        return jnp.full_like(steps, steps.min())

    def start(self, u: Input, y: Output) -> Vector:
        """A first z in the domain of A, with q(z) near `u`."""
        # A step of zero leaves only the projection onto that domain.
        return self.resolve(u, jnp.full_like(u, 1e-30), len(y))

    def input(self, z: Vector, ny: int) -> Input:
        """q(z), shape (nu,)."""
        return z

    def multipliers(self, z: Vector, y: Output) -> Vector:
        """What `Equilibrium.dual` reports."""
        return jnp.zeros(0)

    def check_sizes(self, nu: int, ny: int) -> None:
        """Raise a `ValueError` if the problem does not fit a plant of these sizes."""

    @property
    def uses_sensitivity(self) -> bool:
        """Whether `operator` reads ∇ᵤh. If not, controllers need not compute it."""
        return True

    def as_program(self) -> "AbstractProblem | None":
        """The problem as an `NLP` with the same z, if it is one. Its solutions are minimisers."""
        return None

    def as_game(self) -> "AbstractProblem | None":
        """The problem as a `Game` with the same z, if it is one."""
        return None

    def at(self, t: Time) -> Self:
        """The problem at time `t`, if it holds signals."""
        return at_time(self, t)

    def residual(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        """The natural residual z - (I + A)⁻¹ (z - G(z, y)), which is zero exactly at solutions."""
        return z - self.resolve(z - self.operator(z, y, sensitivity), jnp.ones_like(z), len(y))

    def objective(self, y: Output, u: Input) -> Scalar:
        """The total cost of operating at (y, u)."""
        raise ValueError(f"A {type(self).__name__} has no cost.")

    def violation(self, y: Output, u: Input) -> Scalar:
        """How far (y, u) is from meeting the constraints that projection does not enforce."""
        return jnp.zeros(())

    def limits(self, ny: int) -> tuple[list[Bound], list[Bound]]:
        """The bounds that a plot draws for u and for y."""
        return [], []


def required(sensitivity: Gain | None) -> Gain:
    if sensitivity is None:
        raise ValueError("sensitivity must be given: this problem's G contains ∇ᵤh.")
    return sensitivity
