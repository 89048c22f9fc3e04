"""The gradient step, bent so that it approaches each output limit without crossing it."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments.checks import finite, positive, require_each
from .._arguments.convert import as_scalar, as_scalar_or_vector, as_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, first_failure
from .._compile.programs import executable
from .._numerics.linalg import largest
from .._numerics.loops import select
from .._numerics.scaling import or_else
from .._numerics.structure import namespace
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
from ._state import Remembering
from ._step_limit import as_max_step, check_max_step, within_reach


class _Entries(NamedTuple):
    u: Input
    qp_dual: Vector
    active: Sides
    status: StatusCode


class SafeGradientState(Remembering, _Entries):
    """The input, the last QP's solution as a warm start, and how the last step ended."""


@final
class SafeGradient(AbstractSeeker):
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
        if not isinstance(problem, NLP):
            raise TypeError(f"problem must be an NLP, but is a {type(problem).__name__}.")
        if problem.penalty is not None:
            raise ValueError("SafeGradient takes no penalty. Give the limits as outputs.")
        require_polyhedral(problem, "For SafeGradient")
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        gamma = default_gains(problem, self.sensitivity, None, 0.0)[0] if gamma is None else gamma
        self.gamma, self.approach = (
            as_scalar_or_vector("gamma", gamma),
            as_scalar("approach", approach),
        )
        self.solver, self.max_step = as_solver(solver), as_max_step(max_step)

    def check_values(self) -> Outcome:
        return first_failure(
            positive(gamma=self.gamma, approach=self.approach),
            require_each(
                "approach",
                self.approach,
                namespace(self.approach).less_equal(self.approach, 1),
                "be at most 1",
            ),
            finite(sensitivity=self.sensitivity),
            check_max_step(self.max_step),
        )

    def init(self, u0: Input) -> SafeGradientState:
        problem = self.problem.at(0.0)
        u = problem.inputs.project(as_vector("u0", u0, problem.inputs.size))
        ny = sensitivity_model(self.sensitivity).count_outputs(len(u))
        _, *warm = cold_start(
            *subproblem_shape(within_reach(problem, u, self.max_step), len(u), ny)
        )
        return SafeGradientState(u, *warm).remembering(first_memory(self.sensitivity, u))

    def step(self, state: SafeGradientState, y: Output, t: Time = 0.0) -> SafeGradientState:
        return _step(self, state, as_vector("y", y), jnp.asarray(t, dtype=float))

    def input(self, state: SafeGradientState) -> Input:
        return state.u

    def status(self, state: SafeGradientState) -> StatusCode:
        return state.status

    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, Input]:
        return _SafeGradientAtRest(at_time(self, t), solution.active), solution.u


def _subproblem(now: SafeGradient, problem: NLP, u: Input, y: Output, S: Gain) -> Subproblem:
    metric = jnp.diag(jnp.broadcast_to(1 / step_sizes(now.gamma, Box(), len(u)), u.shape))
    return newton_subproblem(
        problem, metric, reduced_gradient(problem, y, u, S), S / now.approach, y, u
    )


@executable()
def _step(
    controller: SafeGradient, state: SafeGradientState, y: Output, t: Time
) -> SafeGradientState:
    now, u = at_time(controller, t), state.u
    memory, S = sense(now.sensitivity, state.memory, u, y)
    problem = within_reach(now.problem, u, now.max_step)
    sub, cold = _subproblem(now, problem, u, y, S), cold_start(len(u), len(state.active))
    warm = cold._replace(dual=state.qp_dual, active=state.active)
    steepest = jnp.maximum(largest(sub.program.c), largest(sub.program.Q))
    softening = sub.softening(1e6 * or_else(steepest / largest(S), 1.0))
    solution = solve_program(now.solver.strategy, sub.program, warm, softening)
    kept = lax.stop_gradient(select(solution.status == Status.OK, solution[1:3], warm[1:3]))
    u = within_bounds(problem.inputs, u + jnp.where(jnp.isfinite(solution.x), solution.x, 0.0))
    u = nudged(now.sensitivity, memory, problem.inputs.project, u)
    return SafeGradientState(u, *kept, solution.status).remembering(memory)


class _SafeGradientAtRest(AbstractController):
    """The same derivatives, on the solution's active set and so without a search."""

    now: SafeGradient
    active: Sides

    def init(self, u0: Input) -> Input:
        return u0

    def input(self, state: Input) -> Input:
        return state

    def step(self, state: Input, y: Output, t: Time = 0.0) -> Input:
        S = sense(self.now.sensitivity, None, state, y)[1]
        sub = _subproblem(self.now, self.now.problem, state, y, S)
        return state + solve_on_face(sub.program, self.active)[0]
