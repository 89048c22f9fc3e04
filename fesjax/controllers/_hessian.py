"""The curvature that a Josephy-Newton step uses."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments.checks import finite, nonnegative
from .._arguments.convert import as_array, as_choice
from .._arguments.parametric import as_function
from .._arguments.status import Outcome, Status, first_failure
from .._numerics.linalg import as_dense, matmul
from .._numerics.types import Gain, Input, Matrix, Output
from ..problems._nlp import NLP, cost_hessian
from ..problems._sets import widths
from ..problems._subproblem import made_convex
from ..qp._solvers import semidefinite


class Named(eqx.Module):
    name: str = eqx.field(static=True)


HessianChoice: TypeAlias = Named | Array | Callable[[Output, Input], Matrix]


class Curvature(NamedTuple):
    full: Array  # H in (ξ, u), or a number for a multiple of the identity
    reduced: Matrix  # convex, and equal to [S; I]ᵀ H [S; I] if that is

    def times(self, d_xi: Output, d_u: Input) -> tuple[Output, Input]:
        if self.full.ndim == 0:
            return self.full * d_xi, self.full * d_u
        product = matmul(self.full, jnp.concatenate([d_xi, d_u]))
        return product[: len(d_xi)], product[len(d_xi) :]


def is_exact(choice: HessianChoice) -> bool:
    return isinstance(choice, Named) and choice.name == "exact"


def damping_matrix(damping: Array, size: int) -> Matrix:
    if damping.shape not in ((), (size,)):
        raise ValueError(
            f"damping must be a number or have shape ({size},), but has {damping.shape}."
        )
    return damping * np.eye(size, dtype=damping.dtype)


def as_hessian(value: Any) -> HessianChoice:
    if value is None or isinstance(value, str):
        name = (value or "exact").lower().replace("_", "-")
        return Named(as_choice("hessian", name, ("exact", "gauss-newton")))
    if callable(value):
        return as_function("hessian", value)
    matrix = as_array("hessian", value)
    if matrix.ndim not in (0, 2) or matrix.shape != matrix.shape[::-1]:
        raise ValueError(f"hessian must be a number or a square matrix, but has {matrix.shape}.")
    return matrix


def check_hessian(hessian: Any) -> Outcome:
    if not eqx.is_array(hessian):
        return Status.OK
    if hessian.ndim == 0:
        return nonnegative(hessian=hessian)
    return first_failure(finite(hessian=hessian), semidefinite("hessian", hessian))


def curvature(
    choice: HessianChoice,
    problem: NLP,
    S: Gain,
    slope: Callable[[Input], Gain] | None,
    xi: Output,
    u: Input,
    dual: Output,
) -> Curvature:
    """With `slope`, the change of S along a move of u, the curvature of h counts too."""
    full, reduced = own = unmirrored(choice, problem, S, slope, xi, u, dual)
    if eqx.is_array(choice):
        return own
    return Curvature(full, made_convex(reduced, widths(problem.inputs, len(u))))


def unmirrored(
    choice: HessianChoice,
    problem: NLP,
    S: Gain,
    slope: Callable[[Input], Gain] | None,
    xi: Output,
    u: Input,
    dual: Output,
) -> Curvature:
    ny, nu = S.shape
    if isinstance(choice, Named):
        matrix = cost_hessian(problem, xi, u)
        if slope:
            matrix += jnp.pad(as_dense(lambda d: matmul(dual, slope(d)), u), (ny, 0))
    elif callable(choice):
        matrix = _in_both(jnp.asarray(choice(xi, u), float), ny, nu)
    elif choice.ndim == 0:
        return Curvature(choice, choice * (matmul(S.T, S) + jnp.eye(nu)))
    else:
        matrix = _in_both(choice, ny, nu)
    matrix = (matrix + matrix.T) / 2
    along = jnp.concatenate([S, jnp.eye(nu)])
    return Curvature(matrix, matmul(along.T, matmul(matrix, along)))


def _in_both(matrix: Matrix, ny: int, nu: int) -> Matrix:
    if matrix.shape == (nu, nu):
        return jnp.pad(matrix, (ny, 0))
    if matrix.shape != (ny + nu, ny + nu):
        raise ValueError(
            f"hessian must have shape {ny + nu, ny + nu} in (y, u), or {nu, nu} in u alone, "
            f"but has shape {matrix.shape}."
        )
    return matrix
