"""The step nearest to a proposal, among those that the rows admit."""

import jax.numpy as jnp
import numpy as np

from ..._arguments.status import Outcome, Status, succeeded
from ..._numerics.linalg import largest, matvec
from ..._numerics.loops import select
from ..._numerics.scaling import or_else
from ..._numerics.types import Input, Matrix, Scalar
from ...problems._sets import Rows, stack_rows
from ...qp._program import QP, Sides
from ...qp._softening import Softening
from ...qp._solution import cold_start
from ...qp._solve import solve_program
from ...qp._solvers import ActiveSet
from ._limits import Room


def nearest_step(
    proposal: Input, metric: Matrix, reach: Input, inputs: Rows, room: Room, active: Sides
) -> tuple[Input, Sides, Outcome]:
    """In the norm of `metric`, with the status of any QP. `reach` is the size of each input.

    The limits at rest are met as far as the other rows allow. `active` is the warm start for them
    and for the inputs; the rows on the way have moved on since the last step.
    """
    if len(proposal) == 1:
        step = _moved_into(_moved_into(proposal, room.at_rest), inputs)
        return _shortened(step, room.on_the_way), active, Status.OK
    parts, pull = (inputs, room.at_rest, room.on_the_way), matvec(metric, proposal)
    rows, is_soft = stack_rows(parts), np.repeat([0, 1, 0], [len(part.A) for part in parts]) == 1
    warm = cold_start(len(proposal), len(rows.A))
    warm = warm._replace(active=jnp.pad(active, (0, len(room.on_the_way.A))))
    cost = largest(reach * (jnp.abs(pull) + matvec(jnp.abs(metric), reach)))
    weights = 1e4 * cost / or_else(matvec(jnp.abs(rows.A), reach), 1.0)
    softening = Softening(jnp.where(is_soft, weights, jnp.inf), jnp.asarray(~is_soft))
    found = solve_program(ActiveSet().strategy, QP(metric, -pull, *rows), warm, softening)
    is_solved = succeeded(found.status)
    step, status = select(is_solved, (found.x, Status.OK), (0.0, found.status))
    return step, found.active[: len(active)], status


def _passed(step: Input, rows: Rows) -> tuple[Scalar, ...]:
    """For one input: each row's value, whether that is beyond a bound, and which bound."""
    values = rows.A[:, 0] * step[0]
    above = values > rows.upper
    return values, above | (values < rows.lower), jnp.where(above, rows.upper, rows.lower)


def _shortened(step: Input, rows: Rows) -> Input:
    if not len(rows.A):
        return step
    values, beyond, bound = _passed(step, rows)
    return step * jnp.min(jnp.where(beyond, bound, 1.0) / jnp.where(beyond, values, 1.0))


def _moved_into(step: Input, rows: Rows) -> Input:
    (values, beyond, bound), slopes = _passed(step, rows), rows.A[:, 0]
    beyond &= slopes != 0
    moves = jnp.where(beyond, bound - values, 0.0) / jnp.where(beyond, slopes, 1.0)
    return step + moves[jnp.argmax(jnp.abs(moves))]
