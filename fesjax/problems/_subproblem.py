"""The quadratic program of one Josephy-Newton step on an NLP.

With d_ξ = S d_u + y - ξ eliminated, its variables are d_u and one slack per penalised output.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool

from .._numerics.linalg import matmul
from .._numerics.solve import one_by_one
from .._numerics.types import Gain, Input, Matrix, Output, Scalar, Vector
from ..qp._program import Program
from ..qp._softening import Softening
from ._penalties import Hinges
from ._sets import Rows


class Subproblem(NamedTuple):
    program: Program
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
    return Subproblem(Program(Q, c, A, lower - now, upper - now), on_outputs, essential, weights)


@jax.custom_jvp
def made_convex(matrix: Matrix) -> Matrix:
    """The symmetric part with its eigenvalues' signs dropped, so that steps leave saddles."""
    values, vectors = _eigen(matrix)
    return matmul(vectors * jnp.abs(values), vectors.T)


@made_convex.defjvp
def _made_convex_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Matrix, Matrix]:
    # Daleckii and Krein's formula. JAX's rule for eigenvectors fails at repeated eigenvalues.
    values, vectors = _eigen(primals[0])
    sums = jnp.abs(values) + jnp.abs(values)[:, None]
    slopes = jnp.where(sums > 0, (values + values[:, None]) / jnp.where(sums > 0, sums, 1.0), 1.0)
    turned = matmul(vectors.T, matmul((tangents[0] + tangents[0].T) / 2, vectors))
    return made_convex(primals[0]), matmul(vectors, matmul(slopes * turned, vectors.T))


def _eigen(matrix: Matrix) -> tuple[Input, Matrix]:
    if len(matrix) == 1:
        return jax.lax.stop_gradient(matrix[0]), jnp.ones((1, 1))
    return one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(matrix)
