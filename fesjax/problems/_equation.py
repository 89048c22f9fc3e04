"""A user's own generalized equation."""

from collections.abc import Callable
from typing import Any, final

import jax.numpy as jnp

from .._arguments.checks import finite
from .._arguments.convert import as_vector
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._arguments.status import Outcome
from .._numerics.linalg import matmul, value_and_jacobian
from .._numerics.solve import solve
from .._numerics.types import Gain, Input, Numbers, Output, Scalar, Vector
from ._base import AbstractProblem
from ._sets import AbstractSet, Box, admissible_steps, check_size


@final
class GeneralizedEquation(AbstractProblem):
    """0 ∈ G(z, y) + A(z) with u = q(z), where A is maximal monotone.

    `ForwardBackward` and `JosephyNewton` run it.

    Args:
        G: From z (nz,) and y (ny,) to shape (nz,).
        resolvent: `(v, step) -> (I + step A)⁻¹ v` for a positive number `step`. Or a set, for which
            A is its normal cone and the resolvent its projection. The default is A = 0.
        q: From z to u. The default is u = z.
        z0: With `q`, the first z, shape (nz,). It is moved as little as makes q(z) the loop's `u0`.

    >>> equation = fes.GeneralizedEquation(lambda z, y: y - 1, fes.Box(0, 0.5))
    >>> equation.residual(jnp.array([0.5]), jnp.array([0.5])).tolist()
    [0.0]
    """

    G: Callable[[Vector, Output], Vector]
    resolvent: AbstractSet | Callable[[Vector, Scalar], Vector]
    q: Callable[[Vector], Input] | None
    z0: Vector | None

    def __init__(
        self,
        G: Callable[..., Any],
        resolvent: AbstractSet | Callable[..., Any] | None = None,
        q: Callable[..., Any] | None = None,
        *,
        z0: Numbers = None,
    ) -> None:
        self.G = as_function("G", G)
        resolvent = Box() if resolvent is None else resolvent
        if not isinstance(resolvent, AbstractSet):
            resolvent = as_function("resolvent", resolvent)
        self.resolvent = resolvent
        if (q is None) != (z0 is None):
            raise ValueError(
                "Give q and z0 together. Without q, z is u and starts at the loop's u0."
            )
        self.q = None if q is None else as_function("q", q)
        self.z0 = None if z0 is None else as_vector("z0", z0)

    def check_values(self) -> Outcome:
        return finite(z0=self.z0)

    def check_sizes(self, nu: int, ny: int) -> None:
        nz = nu if self.z0 is None else len(self.z0)
        if isinstance(self.resolvent, AbstractSet):
            check_size("resolvent", self.resolvent.size, nz, "unknowns")
        shapes = {
            "G": (result_shape("G", lambda z, y: self.at(0.0).operator(z, y), z=nz, y=ny), nz),
            "q": (result_shape("q", lambda z: self.input(z, ny), z=nz), nu),
            "resolvent": (
                result_shape(
                    "resolvent", lambda v, s: self.at(0.0).resolve(v, s, ny), v=nz, step=nz
                ),
                nz,
            ),
        }
        for name, (shape, size) in shapes.items():
            if shape != (size,):
                raise ValueError(f"{name} must return shape ({size},), but returns {shape}.")

    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        return jnp.atleast_1d(jnp.asarray(self.G(z, y), dtype=float))

    @property
    def uses_sensitivity(self) -> bool:
        return False

    def resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        if isinstance(self.resolvent, AbstractSet):
            return self.resolvent.project(v)
        return jnp.asarray(self.resolvent(v, step[0]), dtype=float)

    def start(self, u: Input, y: Output) -> Vector:
        z = u
        if self.z0 is not None:
            reached, jacobian = value_and_jacobian(lambda z: self.input(z, 0), self.z0)
            moved = matmul(jacobian.T, solve(matmul(jacobian, jacobian.T), u - reached))
            z = self.z0 + jnp.where(jnp.isfinite(moved).all(), moved, 0.0)
        return super().start(z, y)

    def input(self, z: Vector, ny: int) -> Input:
        return z if self.q is None else jnp.atleast_1d(jnp.asarray(self.q(z), dtype=float))

    def admissible_steps(self, steps: Vector, ny: int) -> Vector:
        if isinstance(self.resolvent, AbstractSet):
            return admissible_steps(self.resolvent, steps)
        return super().admissible_steps(steps, ny)
