"""The quadratic program of one Josephy-Newton step on an NLP.

With d_ξ = S d_u + y - ξ eliminated, its variables are d_u and one slack per penalised output.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool

from .._numerics.batching import one_by_one
from .._numerics.linalg import matmul
from .._numerics.scaling import or_else
from .._numerics.types import Gain, Input, Matrix, Output, Scalar, Vector
from ..qp._program import QP
from ..qp._softening import Softening
from ._penalties import Hinges
from ._sets import Rows


class Subproblem(NamedTuple):
    program: QP
    output_rows: Matrix  # the last rows of the program, as functions of the next output
    essential: Bool[Array, " m"]  # the rows of the input set
    weights: Vector  # of each row when softened, per unit of softness; 0 if it stays hard

    def output_force(self, dual: Vector) -> Output:
        """The subgradient of the penalty and the output set that these multipliers pick."""
        return matmul(dual[len(dual) - len(self.output_rows) :], self.output_rows)

    def softening(self, softness: Scalar) -> Softening:
        """The output set as an ℓ1 penalty with this weight per unit of y."""
        weights = jnp.where(self.weights > 0, softness * self.weights, jnp.inf)
        return Softening(weights, self.essential)


def subproblem(
    hessian: Matrix,
    gradient: Input,
    sensitivity: Gain,
    y: Output,
    u: Input,
    inputs: Rows,
    outputs: Rows | None,
    hinges: Hinges | None,
) -> Subproblem:
    """Minimise ½ dᵀ hessian d + gradientᵀ d + hinges(y + S d), with u + d and y + S d feasible."""
    none = jnp.zeros(0)
    outputs = outputs or Rows(jnp.zeros((0, len(y))), none, none)
    hinges = hinges or Hinges(jnp.zeros((0, len(y))), none, none, none)
    slacks, free = jnp.eye(len(hinges.E)), jnp.full(len(hinges.E), jnp.inf)
    on_outputs = jnp.concatenate([outputs.A, hinges.E, hinges.E])
    on_slacks = jnp.concatenate([jnp.zeros((len(outputs.A), len(slacks))), slacks, -slacks])
    A = jnp.concatenate(
        [block_diag(inputs.A, slacks), jnp.hstack([matmul(on_outputs, sensitivity), on_slacks])]
    )
    now = jnp.concatenate([matmul(inputs.A, u), jnp.zeros_like(free), matmul(on_outputs, y)])
    lower = jnp.concatenate([inputs.lower, jnp.zeros_like(free), outputs.lower, hinges.low, -free])
    upper = jnp.concatenate([inputs.upper, free, outputs.upper, free, hinges.high])
    Q, c = block_diag(hessian, 0 * slacks), jnp.concatenate([gradient, hinges.weight])
    before = len(inputs.A) + len(slacks)
    weights = jnp.pad(1 / jnp.abs(outputs.A).max(axis=1).clip(min=1e-30), (before, 2 * len(slacks)))
    essential = jnp.asarray(np.arange(len(A)) < len(inputs.A))
    return Subproblem(QP(Q, c, A, lower - now, upper - now), on_outputs, essential, weights)


def made_convex(matrix: Matrix, units: Vector | None = None) -> Matrix:
    """A symmetric matrix with its negative eigenvalues mirrored, so that steps leave saddles.

    The eigenvalues are those in the given `units` of the variables, or if one is not finite, in
    those that give a unit diagonal. So the result follows any change of units.
    """
    fixed = jnp.abs(lax.stop_gradient(matrix))
    diagonal = jnp.diag(fixed)
    implied = or_else(fixed**2 / diagonal, 0.0).max(axis=1)
    natural = lax.rsqrt(
        or_else(jnp.abs(jnp.diag(matrix)), or_else(implied, or_else(fixed.max(axis=1), 1.0)))
    )
    if units is not None:
        known = lax.stop_gradient(or_else(units, 0.0)).all()
        natural = jnp.where(known, or_else(units, 1.0), natural)
    scale = natural * natural[:, None]
    return matrix + _twice_negative_part(matrix * scale) / scale


@jax.custom_jvp
def _twice_negative_part(matrix: Matrix) -> Matrix:
    values, vectors = _eigen(matrix)
    return matmul(vectors * (jnp.abs(values) - values), vectors.T)


@_twice_negative_part.defjvp
def _twice_negative_part_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Matrix, Matrix]:
    # Daleckii and Krein's formula. JAX's rule for eigenvectors fails at repeated eigenvalues.
    values, vectors = _eigen(primals[0])
    sums = jnp.abs(values) + jnp.abs(values)[:, None]
    slopes = jnp.where(sums > 0, (values + values[:, None]) / jnp.where(sums > 0, sums, 1.0), 1.0)
    turned = matmul(vectors.T, matmul((tangents[0] + tangents[0].T) / 2, vectors))
    change = matmul(vectors, matmul((slopes - 1) * turned, vectors.T))
    return _twice_negative_part(primals[0]), change


def _eigen(matrix: Matrix) -> tuple[Input, Matrix]:
    if len(matrix) == 1:
        return jax.lax.stop_gradient(matrix[0]), jnp.ones((1, 1))
    return one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(matrix)
