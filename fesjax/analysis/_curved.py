"""A program whose input set is curved, as one with a box and further outputs that have limits."""

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from .._compile.signatures import with_fields
from .._numerics.linalg import value_and_jacobian
from .._numerics.types import Flag, Gain, Input, Output
from ..plants._settling import Settled
from ..problems._nlp import NLP, split
from ..problems._penalties import AbstractPenalty, Intervals
from ..problems._polyhedron import RowSet
from ..problems._sets import Curved, Rows
from ._sqp import solve_by_sqp
from ._view import Attempt, SteadyView


class _OnFirstOutputs(AbstractPenalty):
    penalty: AbstractPenalty
    indices: tuple[int, ...] = eqx.field(static=True)

    def intervals(self, aimed: bool = True) -> Intervals:
        return self.penalty.intervals(aimed)


def straightened(problem: NLP, curved: Curved, ny: int) -> NLP:
    """Its outputs are the problem's `ny`, and then the set's `values`."""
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


def solve_curved(
    problem: NLP, curved: Curved, view: SteadyView, ny: int, start: Attempt, *, repeated: bool
) -> tuple[Attempt, Flag, Settled | None]:
    def linearised(u: Input, settled: Settled | None) -> tuple[Output, Gain]:
        pairs = zip(view.linearised(u, settled), value_and_jacobian(curved.values, u), strict=True)
        y, S = (jnp.concatenate(pair) for pair in pairs)
        return y, S

    longer, start = ny + len(curved.upper), start._replace(z=jnp.pad(start.z, len(curved.upper)))
    plain, wider = straightened(problem, curved, ny), view._replace(linearised=linearised)
    attempt, found, settled = solve_by_sqp(plain, wider, longer, start, repeated=repeated)
    y, u, dual = split(attempt.z, longer)
    return attempt._replace(z=jnp.concatenate([y[:ny], u, dual[:ny]])), found, settled
