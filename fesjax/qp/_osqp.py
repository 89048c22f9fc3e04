"""The only place that uses jaxopt."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._numerics.linalg import largest, matmul
from .._numerics.types import Count
from ._program import QP, Dual, Primal, Sides


@functools.cache
def _box_osqp() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it announces that it is no longer maintained
        import jaxopt

    return jaxopt.BoxOSQP


def guess_sides(
    program: QP, x: Primal, dual: Dual, sides: Sides, iterations: Count, tolerance: float
) -> Sides:
    """The active set that OSQP's iterations reach from (x, dual) on an equilibrated program.

    If they do not converge, as on nearly linear programs, the previous `sides` are the better
    guess.
    """
    size = jnp.maximum(largest(program.Q), largest(program.c))
    size = jnp.where(size > 0, size, 1.0)
    solver = _box_osqp()(
        tol=tolerance,
        eq_qp_solve="lu",
        check_primal_dual_infeasability=False,  # the dual method proves these exactly
        implicit_diff=False,
        unroll=False,
    )
    data = (program.Q / size, program.c / size), program.A, (program.lower, program.upper)
    values = jnp.clip(matmul(program.A, x), program.lower, program.upper)
    with jax.default_matmul_precision("highest"):  # as in `matmul`
        start = solver.init_params(x, *data)._replace(primal=(x, values), dual_eq=dual / size)
        # `solver.run` would compile its first iteration a second time.
        reached, state = lax.while_loop(
            lambda both: (both[1].iter_num < iterations) & (both[1].error > tolerance),
            lambda both: tuple(solver.update(*both, *data)),
            (start, solver.init_state(start, *data)),
        )
    values, dual = reached.primal[1], reached.dual_eq
    at_upper, at_lower = program.upper - values < dual, values - program.lower < -dual
    guess = at_upper.astype(jnp.int8) - at_lower.astype(jnp.int8)
    return jnp.where((state.error <= tolerance) | ~sides.any(), guess, sides)
