"""The curvature that a Josephy-Newton step uses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arguments.checks import finite, nonnegative
from .._arguments.convert import as_array, as_choice
from .._arguments.parametric import as_function
from .._arguments.status import Outcome, Status, first_failure
from .._numerics.linalg import matmul
from .._numerics.types import Gain, Input, Matrix, Output
from ..problems._nlp import NLP, cost_hessian
from ..problems._subproblem import made_convex
from ..qp._solvers import semidefinite
from ._sensitivity import evaluate, is_constant


class Named(eqx.Module):
    name: str = eqx.field(static=True)


class Curvature(NamedTuple):
    times: Callable[[Output, Input], tuple[Output, Input]]  # H (d_ξ, d_u)
    reduced: Matrix  # convex, and equal to [S; I]ᵀ H [S; I] if that is


def as_hessian(value: Any) -> Any:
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
    choice: Any,
    problem: NLP,
    sensitivity: Any,
    S: Gain,
    xi: Output,
    u: Input,
    dual: Output,
    y: Output,
) -> Curvature:
    ny, nu = S.shape
    if eqx.is_array(choice) and choice.ndim == 0:
        reduced = choice * (matmul(S.T, S) + jnp.eye(nu))
        return Curvature(lambda d_xi, d_u: (choice * d_xi, choice * d_u), reduced)
    if isinstance(choice, Named):
        matrix = cost_hessian(problem, xi, u)
        if choice.name == "exact" and not is_constant(sensitivity):

            def pulled(d_u: Input) -> Input:
                return matmul(dual, evaluate(sensitivity, u + d_u, y + matmul(S, d_u)))

            matrix = matrix.at[ny:, ny:].add(jax.jacfwd(pulled)(jnp.zeros(nu)))
    else:
        matrix = _in_both(jnp.asarray(choice(xi, u) if callable(choice) else choice, float), ny, nu)
    matrix = (matrix + matrix.T) / 2
    along = jnp.concatenate([S, jnp.eye(nu)])
    reduced = matmul(along.T, matmul(matrix, along))

    def apply(d_xi: Output, d_u: Input) -> tuple[Output, Input]:
        product = matmul(matrix, jnp.concatenate([d_xi, d_u]))
        return product[:ny], product[ny:]

    return Curvature(apply, reduced if eqx.is_array(choice) else made_convex(reduced))


def _in_both(matrix: Matrix, ny: int, nu: int) -> Matrix:
    if matrix.shape == (nu, nu):
        return jnp.pad(matrix, (ny, 0))
    if matrix.shape != (ny + nu, ny + nu):
        raise ValueError(
            f"hessian must have shape {ny + nu, ny + nu} in (y, u), or {nu, nu} in u alone, "
            f"but has shape {matrix.shape}."
        )
    return matrix
