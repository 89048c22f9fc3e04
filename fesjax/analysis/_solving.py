"""Solving a problem on the plant's steady-state map, without the loop's dynamics or gains."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._compile.signatures import with_fields
from .._numerics.linalg import value_and_jacobian
from .._numerics.types import Flag, Gain, Input, Output, Scalar, Vector
from ..plants._settling import Settled
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, has_output_terms, program_of, split, subproblem_shape
from ..problems._normal_map import inclusion_of, perturbed, solve_inclusion
from ..problems._penalties import AbstractPenalty, Intervals
from ..problems._polyhedron import RowSet
from ..problems._sets import Curved, Rows, is_polyhedral
from ._sqp import solve_by_sqp
from ._view import Attempt, SteadyView


def first_attempt(problem: AbstractProblem, u0: Input, y: Output) -> Attempt:
    rows, program = 0, program_of(problem)
    if program and is_polyhedral(program.inputs):
        rows = subproblem_shape(program, len(u0), len(y))[1]
    elif program and (curved := _curved(program, len(u0))):
        plain = _straightened(program, curved, len(y))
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
        return _solve_curved(program, curved, view, ny, start, repeated=repeated)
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


class _OnFirstOutputs(AbstractPenalty):
    penalty: AbstractPenalty
    indices: tuple[int, ...] = eqx.field(static=True)

    def intervals(self, aimed: bool = True) -> Intervals:
        return self.penalty.intervals(aimed)


def _straightened(problem: NLP, curved: Curved, ny: int) -> NLP:
    """With a box for its curved inputs, and the set's `values` as outputs after its own `ny`."""
    count, none = len(curved.upper), jnp.zeros(0)
    limits = problem.outputs.as_rows(ny) if problem.outputs else None
    limits = limits or Rows(jnp.zeros((0, ny)), none, none)
    rows = Rows(
        block_diag(limits.A, jnp.eye(count)),
        jnp.concatenate([limits.lower, jnp.full(count, -jnp.inf)]),
        jnp.concatenate([limits.upper, curved.upper]),
    )
    penalty = problem.penalty
    if penalty:
        penalty = _OnFirstOutputs(penalty=penalty, indices=penalty.indices or tuple(range(ny)))
    program = with_fields(problem, cost=lambda y, u: problem.cost(y[:ny], u))
    return with_fields(program, inputs=curved.box, outputs=RowSet(rows), penalty=penalty)


def _solve_curved(
    problem: NLP, curved: Curved, view: SteadyView, ny: int, start: Attempt, *, repeated: bool
) -> tuple[Attempt, Flag, Settled | None]:
    def linearised(u: Input, settled: Settled | None) -> tuple[Output, Gain]:
        pairs = zip(view.linearised(u, settled), value_and_jacobian(curved.values, u), strict=True)
        y, S = (jnp.concatenate(pair) for pair in pairs)
        return y, S

    longer, start = ny + len(curved.upper), start._replace(z=jnp.pad(start.z, len(curved.upper)))
    plain, wider = _straightened(problem, curved, ny), view._replace(linearised=linearised)
    attempt, found, settled = solve_by_sqp(plain, wider, longer, start, repeated=repeated)
    y, u, dual = split(attempt.z, longer)
    return attempt._replace(z=jnp.concatenate([y[:ny], u, dual[:ny]])), found, settled
