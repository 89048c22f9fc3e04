"""The gradient step, bent so that it approaches each output limit without crossing it."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .._arguments.checks import at_most_one, positive
from .._arguments.convert import as_scalar, as_scalar_or_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, first_failure
from .._numerics.linalg import largest
from .._numerics.loops import select
from .._numerics.scaling import or_else
from .._numerics.types import Gain, Input, Numbers, Output, Scalar, StatusCode, Time, Vector
from ..problems._base import Solution
from ..problems._nlp import (
    NLP,
    newton_subproblem,
    reduced_gradient,
    require_polyhedral,
    subproblem_shape,
)
from ..problems._sets import Box, within_bounds
from ..problems._subproblem import Subproblem
from ..qp._derivative import solve_on_face
from ..qp._program import Sides
from ..qp._solution import cold_start
from ..qp._solve import solve_program
from ..qp._solvers import AbstractQPSolver, as_solver
from ..signals._base import at_time
from ._base import AbstractController, AbstractSeeker
from ._frame import Algorithm, NearRest, as_nlp, first_input
from ._output_limits import default_gains
from ._proximal_gradient import step_sizes
from ._sensitivity import (
    Sensitivity,
    as_sensitivity,
    first_memory,
    nudged,
    sense,
    sensitivity_model,
)
from ._step_limit import as_max_step, within_reach


class SafeGradientState(NamedTuple):
    """The input, the last QP's solution as a warm start, and how the last step ended."""

    u: Input
    qp_dual: Vector
    active: Sides
    status: StatusCode
    memory: PyTree = None  # the sensitivity's


@final
class SafeGradient(Algorithm, AbstractSeeker):
    """u ← u + d, with the output limits as c(y) <= 0, their Jacobian C, and the cost's gradient g:

        minimise ‖d + γ g‖²   subject to C S d <= -a c(y), and u + d in `inputs`.

    So a step closes at most the share a of the distance to a limit. A run that starts within the
    limits stays there if the plant settles within a period, w is constant, S is exact, and each
    c(h(u)) is concave along the step, as a voltage is in the power fed in. Otherwise a smaller a
    leaves more room for the error. If no step meets the constraints, the status is `SOFTENED`.

    Args:
        problem: An `NLP` with polyhedral sets and no penalty.
        sensitivity, max_step: As in `JosephyNewton`.
        gamma: A number, or one per input, which then also weighs the norm. The default is that of
            `PrimalDual`.
        approach: a, from above 0 to 1.
        solver: `OSQP()` or `ActiveSet()`.

    >>> problem = fes.NLP(lambda y, u: ((u - 9) ** 2).sum(), outputs=fes.Box(upper=2.0))
    >>> controller = fes.SafeGradient(problem, [[1.0]], gamma=0.5, approach=0.5)
    >>> plant = fes.StaticPlant(lambda u, w: u, nu=1)
    >>> fes.simulate(fes.ClosedLoop(plant, controller, 1.0), 3).u[:, 0].round(9).tolist()
    [0.0, 1.0, 1.5, 1.75]
    """

    problem: NLP
    sensitivity: Sensitivity
    gamma: Array
    approach: Scalar
    solver: AbstractQPSolver = eqx.field(static=True)
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        problem: NLP,
        sensitivity: Any,
        gamma: Numbers = None,
        approach: Numbers = 0.5,
        *,
        solver: AbstractQPSolver | None = None,
        max_step: Numbers = None,
    ) -> None:
        if as_nlp(problem).penalty is not None:
            raise ValueError("SafeGradient takes no penalty. Give the limits as outputs.")
        require_polyhedral(problem, "For SafeGradient")
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        gamma = default_gains(problem, self.sensitivity, None, 0.0)[0] if gamma is None else gamma
        self.gamma = as_scalar_or_vector("gamma", gamma)
        self.approach = as_scalar("approach", approach)
        self.solver, self.max_step = as_solver(solver), as_max_step(max_step)

    def _check_gains(self) -> Outcome:
        valid = positive(gamma=self.gamma, approach=self.approach)
        return first_failure(valid, at_most_one(approach=self.approach))

    def init(self, u0: Input) -> SafeGradientState:
        problem, u = self.problem.at(0.0), first_input(self.problem, u0)
        ny = sensitivity_model(self.sensitivity).count_outputs(len(u))
        _, *warm = cold_start(
            *subproblem_shape(within_reach(problem, u, self.max_step), len(u), ny)
        )
        return SafeGradientState(u, *warm, first_memory(self.sensitivity, u))  # type: ignore[call-arg]

    def _advance(self, state: SafeGradientState, y: Output) -> SafeGradientState:
        u = state.u
        memory, S = sense(self.sensitivity, state.memory, u, y)
        problem = within_reach(self.problem, u, self.max_step)
        sub, cold = _subproblem(self, problem, u, y, S), cold_start(len(u), len(state.active))
        warm = cold._replace(dual=state.qp_dual, active=state.active)
        steepest = jnp.maximum(largest(sub.program.c), largest(sub.program.Q))
        softening = sub.softening(1e6 * or_else(steepest / largest(S), 1.0))
        solution = solve_program(self.solver.strategy, sub.program, warm, softening)
        kept = lax.stop_gradient(select(solution.status == Status.OK, solution[1:3], warm[1:3]))
        u = within_bounds(problem.inputs, u + jnp.where(jnp.isfinite(solution.x), solution.x, 0.0))
        u = nudged(self.sensitivity, memory, problem.inputs.project, u)
        return SafeGradientState(u, *kept, solution.status, memory)

    def status(self, state: SafeGradientState) -> StatusCode:
        return state.status

    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, Input]:
        return _SafeGradientAtRest(at_time(self, t), solution.active), solution.u


def _subproblem(now: SafeGradient, problem: NLP, u: Input, y: Output, S: Gain) -> Subproblem:
    metric = jnp.diag(jnp.broadcast_to(1 / step_sizes(now.gamma, Box(), len(u)), u.shape))
    return newton_subproblem(
        problem, metric, reduced_gradient(problem, y, u, S), S / now.approach, y, u
    )


class _SafeGradientAtRest(NearRest):
    """The same derivatives, on the solution's active set and so without a search."""

    now: SafeGradient
    active: Sides

    def input(self, state: Input) -> Input:
        return state

    def step(self, state: Input, y: Output, t: Time = 0.0) -> Input:
        S = sense(self.now.sensitivity, None, state, y)[1]
        sub = _subproblem(self.now, self.now.problem, state, y, S)
        return state + solve_on_face(sub.program, self.active)[0]
