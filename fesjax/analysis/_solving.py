"""Solving a problem on the plant's steady-state map, without the loop's dynamics or gains."""

import jax.numpy as jnp

from .._numerics.types import Flag, Input, Output, Scalar, Vector
from ..plants._settling import Settled
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, has_output_terms, program_of, subproblem_shape
from ..problems._normal_map import inclusion_of, perturbed, solve_inclusion
from ..problems._sets import Curved, is_polyhedral
from ._curved import solve_curved, straightened
from ._sqp import solve_by_sqp
from ._view import Attempt, SteadyView


def first_attempt(problem: AbstractProblem, u0: Input, y: Output) -> Attempt:
    rows, program = 0, program_of(problem)
    if program and is_polyhedral(program.inputs):
        rows = subproblem_shape(program, len(u0), len(y))[1]
    elif program and (curved := _curved(program, len(u0))):
        plain = straightened(program, curved, len(y))
        rows = subproblem_shape(plain, len(u0), len(y) + len(curved.upper))[1]
    return Attempt(problem.start(u0, y), jnp.zeros(rows, jnp.int8))


def _curved(program: NLP, nu: int) -> Curved | None:
    """Without output terms, any set is handled by its projection."""
    return program.inputs.as_curved(nu) if has_output_terms(program) else None


def solve(
    problem: AbstractProblem, view: SteadyView, ny: int, start: Attempt, *, repeated: bool
) -> tuple[Attempt, Flag, Settled | None]:
    """The solution on the branch of `start`, whether it was found, and the steady state there.

    `repeated` says that this runs at every sample, so that speed counts for more than size.
    """
    program = program_of(problem)
    if program and (curved := _curved(program, len(problem.input(start.z, ny)))):
        return solve_curved(program, curved, view, ny, start, repeated=repeated)
    has_rows = program is not None and len(start.discrete) > 0
    if program and (has_output_terms(program) or has_rows and not program.inputs.is_box):
        return solve_by_sqp(program, view, ny, start, repeated=repeated)

    def operator(z: Vector, settled: Settled | None, perturbation: Scalar) -> Vector:
        y, S = view.linearised(problem.input(z, ny), settled)
        return problem.operator(
            z, perturbed(y, perturbation), perturbed(S.ravel(), -perturbation).reshape(S.shape)
        )

    inclusion = inclusion_of(problem, ny, operator)
    inclusion = inclusion._replace(prepare=lambda z: view.settle(problem.input(z, ny)))
    root = solve_inclusion(inclusion, start.z, descend=program is not None)
    active = jnp.sign(root.pressure).astype(jnp.int8) if has_rows else start.discrete
    return Attempt(root.z, active), root.found, root.prepared
