"""A matrix Γ as the step size. Only a projection in the norm of Γ⁻¹ keeps the optimum at rest."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from .._arguments.checks import finite, require
from .._arguments.status import Outcome, first_failure
from .._numerics.batching import one_by_one
from .._numerics.linalg import matvec
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.solve import solve
from .._numerics.structure import namespace
from .._numerics.types import Input, Matrix
from ..problems._sets import AbstractSet, Rows, is_polyhedral, within_bounds
from ..qp._program import QP
from ..qp._solution import cold_start
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet


def require_step_matrix(shape: tuple[int, ...], inputs: AbstractSet, nu: int) -> None:
    if shape != (nu, nu):
        raise ValueError(
            f"gamma must be a number, or have shape ({nu},) or ({nu}, {nu}), but has {shape}."
        )
    if not is_polyhedral(inputs):
        kind = type(inputs).__name__
        raise ValueError(
            f"With a matrix as gamma, the inputs must be a Box or a Polyhedron, not a {kind}."
        )


def check_step_matrix(gamma: Matrix) -> Outcome:
    is_finite, xp = finite(gamma=gamma), namespace(gamma)
    units = or_else(xp.abs(xp.diag(gamma)), 1.0) ** -0.5
    scaled = xp.asarray(gamma) * units * units[:, None]
    eigenvalues = (
        one_by_one(lambda matrix: jnp.linalg.eigvalsh(matrix)) if xp is jnp else np.linalg.eigvalsh
    )
    is_symmetric = xp.abs(scaled - scaled.T).max() <= by_precision(1e-8, 1e-4)
    symmetric = require(is_symmetric, lambda: "gamma must be a symmetric matrix, but is not.")
    least = eigenvalues((scaled + scaled.T) / 2)[0]
    definite = require(
        least > by_precision(1e-13, 1e-6), lambda: "gamma must be positive definite, but is not."
    )
    return first_failure(is_finite, symmetric, definite)


def weighted_step(gamma: Matrix, inputs: AbstractSet, u: Input, gradient: Input) -> Input:
    """The u + d in the set with the least ½ dᵀ Γ⁻¹ d + gradientᵀ d, or NaN if the set is empty."""
    require_step_matrix(gamma.shape, inputs, len(u))
    (A, lower, upper), metric = cast(Rows, inputs.as_rows(len(u))), solve(gamma, jnp.eye(len(u)))
    now, free = matvec(A, u), matvec(A, u - matvec(gamma, gradient))
    program = QP((metric + metric.T) / 2, gradient, A, lower - now, upper - now)
    passed = (free > upper).astype(jnp.int8) - (free < lower).astype(jnp.int8)
    warm = cold_start(len(u), len(A))._replace(active=passed)
    return within_bounds(inputs, u + solve_program(ActiveSet().strategy, program, warm).x)
