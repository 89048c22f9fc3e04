"""What the plant would do at other levels, once the continuous inputs had been set anew."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._arguments.status import Status, as_code, succeeded
from ..._numerics.degrees import degree_of
from ..._numerics.linalg import all_finite, largest, matmul, matvec, value_and_jacobian
from ..._numerics.loops import select
from ..._numerics.scaling import or_else
from ..._numerics.types import Gain, Input, Output, Scalar, StatusCode
from ...problems._nlp import NLP, newton_subproblem, reduced_gradient, smooth_cost
from ...problems._penalties import hinges_of
from ...problems._sets import widths, within_bounds
from ...problems._subproblem import Subproblem, made_convex
from ...qp._program import QP
from ...qp._softening import Softening
from ...qp._solve import solve_program
from ...qp._solvers import ActiveSet
from ._levels import aimed_cost, held_at

_NEWTON_STEPS = 8  # on a cost that is not quadratic
_SHARES = 1.0, 0.5, 0.2, 0.05, 0.0  # of such a step
_SOFTNESS = 1e6


class Prediction(NamedTuple):
    """At the best continuous inputs. The numbers are infinite if there are none."""

    violation: Scalar  # of `outputs`; exactly zero if they can be met
    cost: Scalar
    penalty: Scalar  # the part of it that an `L1` or a `Band` adds
    u: Input
    status: StatusCode


def predict(
    problem: NLP, integers: tuple[int, ...], S: Gain, y: Output, u: Input, moved: Input
) -> Prediction:
    """For the levels of `moved`, with the outputs at v taken as y + S (v - u)."""
    held, is_free = held_at(problem, integers, moved), ~np.isin(np.arange(len(u)), integers)

    def output(v: Input) -> Output:
        return y + matvec(S, v - u)

    def cost(v: Input) -> Scalar:
        value = aimed_cost(problem, output(v), v)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def slope(v: Input) -> Input:
        return jnp.where(is_free, reduced_gradient(problem, output(v), v, S), 0.0)

    def newton_step(k: int, carry: tuple[Input, StatusCode]) -> tuple[Input, StatusCode]:
        v, (gradient, hessian) = carry[0], value_and_jacobian(slope, carry[0])
        hessian = jnp.where(is_free, hessian, 0.0)
        hessian = made_convex((hessian + hessian.T) / 2, widths(problem.inputs, len(u)))
        sub = newton_subproblem(held, hessian, gradient, S, output(v), v)
        sub = sub._replace(program=_decoupled(sub.program, integers, len(u)))
        softening = _softening(held, sub, S)
        found = solve_program(ActiveSet().strategy, sub.program, None, softening)
        step = found.x[: len(u)]
        if steps > 1:  # the first step is whole, since it has to reach the constraints
            shares = jnp.asarray(_SHARES, float)
            best = jax.vmap(lambda share: cost(v + share * step))(shares).argmin()
            step *= jnp.where(k == 0, 1.0, shares[best])
        # Levels at which the cost has no value are as good as forbidden.
        status = jnp.where(all_finite((gradient, hessian)), found.status, Status.QP_INFEASIBLE)
        stepped = within_bounds(held.inputs, v + step), as_code(status)
        return select((k == 0) | succeeded(carry[1]) & succeeded(status), stepped, carry)

    is_quadratic = degree_of(lambda y, u: smooth_cost(problem, y, u), (y, u), [1, 1]) <= 2
    steps, first = 1 if is_quadratic else _NEWTON_STEPS, (moved, as_code(Status.OK))
    v, status = newton_step(0, first) if steps == 1 else lax.fori_loop(0, steps, newton_step, first)
    violation = jnp.where(status == Status.SOFTENED, _violation(problem, output(v)), 0.0)
    numbers = violation, cost(v), cost(v) - smooth_cost(problem, output(v), v)
    return Prediction(*select(succeeded(status), numbers, (jnp.inf,) * 3), v, status)


def _decoupled(program: QP, integers: tuple[int, ...], nu: int) -> QP:
    """The steps of the levels are zero. Left in the other rows, they would only add rounding."""
    return program._replace(A=program.A.at[nu:, np.array(integers)].set(0.0))


def _violation(problem: NLP, y: Output) -> Scalar:
    """With the rows weighed as a softened QP weighs them."""
    rows = problem.outputs.as_rows(len(y)) if problem.outputs else None
    if rows is None:
        return jnp.zeros(())
    values = matvec(rows.A, y)
    beyond = jnp.maximum(jnp.maximum(rows.lower - values, values - rows.upper), 0.0)
    return (beyond / or_else(jnp.abs(rows.A).max(axis=1), 1.0)).sum()


def _softening(problem: NLP, sub: Subproblem, S: Gain) -> Softening | None:
    """A price on the output limits that outweighs all that the cost can gain within the bounds."""
    if problem.outputs is None:
        return None
    (ny, nu), program = S.shape, sub.program
    reach = widths(problem.inputs, nu)
    # An input without bounds may have to go as far as its own limits on y ask.
    beyond = jnp.maximum(jnp.maximum(program.lower, -program.upper), 0.0)[:, None]
    needed = or_else(beyond / jnp.abs(program.A[:, :nu]), np.inf).min(axis=0)
    reach = jnp.where(jnp.isfinite(reach), reach, or_else(needed, 0.0))
    gain = matmul(reach, jnp.abs(program.c[:nu]) + matvec(jnp.abs(program.Q[:nu, :nu]), reach))
    if problem.penalty:
        hinges = hinges_of(problem.penalty, ny)
        gain += matmul(hinges.weight, matvec(jnp.abs(matmul(hinges.E, S)), reach))
    swing = largest(sub.weights * matvec(jnp.abs(program.A[:, :nu]), reach))
    return sub.softening(_SOFTNESS * or_else(gain, 1.0) / or_else(swing, 1.0))
