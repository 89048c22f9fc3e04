"""A rest that only a wrong sign explains.

A controller whose sensitivity has the wrong sign runs away from the optimum until a bound stops
it. It then rests there, as stably as the plant does, and nothing in its motion shows the fault.
"""

from typing import cast

import jax.numpy as jnp
from jax import lax

from .._numerics.linalg import matvec
from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.solve import inverse_and_sign
from .._numerics.types import Flag, Gain, Input, Scalar
from ..problems._base import AbstractProblem
from ._equilibrium_problem import EquilibriumProblem
from ._finder import EquilibriumResult


def is_held_by_wrong_sign(
    conditions: EquilibriumProblem, rest: EquilibriumResult, assumed: Gain, t: Scalar
) -> Flag | None:
    """Whether an input is on a bound that it would leave but for a wrong sign.

    That is the sign of an entry, or of a square sensitivity's determinant. A sensitivity that
    is merely rough may end on a bound too, and does not count.
    """
    problem, (ny, nu) = cast(AbstractProblem, conditions.problem).at(t), assumed.shape
    point, settled, assumed = lax.stop_gradient((rest.point, rest.settled, assumed))
    if len(bounds := problem.limits(ny)[0]) != 2:
        return None
    true = undifferentiated(conditions.plant.steady_model().sensitivity, point.u, point.w, settled)
    lower, upper = (
        jnp.abs(point.u - bound)
        <= by_precision(1e-9, 1e-5) * or_else(jnp.abs(bounds[1] - bounds[0]), jnp.abs(point.u))
        for bound in bounds
    )
    outwards = 1.0 * upper - lower

    def downhill(S: Gain) -> Input:
        return -problem.input(problem.operator(point.z, point.y, S), ny)

    held, mended = outwards * downhill(assumed) > 0, jnp.where(assumed * true < 0, true, assumed)
    by_entry = held & (outwards * downhill(true) < 0) & (outwards * downhill(mended) < 0)
    if not ny == nu > 1:
        return by_entry.any()
    rows = or_else(jnp.abs(true).max(axis=1, keepdims=True), 1.0)
    (inverse, sign), (_, assumed_sign) = (inverse_and_sign(S / rows) for S in (true, assumed))
    # The way to the optimum along the plant's weak direction, which the other inputs follow.
    way = matvec(inverse, matvec(inverse.T, downhill(true)))
    return jnp.any(by_entry | held & (outwards * way < 0) & (sign * assumed_sign < 0))
