"""The paper's sufficient conditions for an equilibrium to be strongly regular."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports its packages on first use

from .._arguments.status import Status
from .._compile.programs import executable
from .._compile.scopes import call_scope
from .._numerics.linalg import largest, matvec
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.types import Numbers
from ..controllers._base import problem_of
from ..controllers._game_constants import (
    PseudoGradient,
    game_constants,
    sample_actions,
    spectral_norm,
)
from ..controllers._model_sensitivity import ModelSensitivity
from ..controllers.integers._controller import integers_in
from ..controllers.integers._levels import held_at
from ..problems._base import AbstractProblem
from ..problems._game import Game, game_of, players_of
from ..problems._nlp import NLP, cost_gradients, newton_subproblem, program_of, reduced_gradient
from ..problems._sets import Rows, stack_rows
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ..simulation._loop import ClosedLoop
from ._equilibrium import equilibrium
from ._finder import Equilibrium
from ._sqp import expand, input_sizes
from ._view import SteadyView

Kind = TypeVar("Kind")


class SecondOrder(NamedTuple):
    """The result of `second_order`.

    Attributes:
        holds: Whether Lemma 1 applies, that is `curvature` > 0.
        curvature: The least eigenvalue of the Lagrangian's Hessian along ξ = ∇ᵤh u.
        strict_minimum: Whether `constrained_curvature` > 0. This is weaker, and enough for a
            strict local minimiser.
        constrained_curvature: The same eigenvalue, over the directions that keep to the constraints
            with nonzero multipliers. It is infinite at a vertex.
    """

    holds: bool
    curvature: float
    strict_minimum: bool
    constrained_curvature: float


@call_scope()
def second_order(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> SecondOrder:
    """Check the second-order condition of an `NLP` at `equilibrium(loop, w, t=t)`.

    >>> fes.second_order(fes.scenarios.siso())
    SecondOrder(holds=True, curvature=1.0, strict_minimum=True, constrained_curvature=1.0)
    """
    problem = _problem(loop, "NLP", program_of).at(t)
    found = equilibrium(loop, w, t=t)
    if found.status != Status.OK:
        raise ValueError(Status(int(found.status)).message)
    if mixed := integers_in(loop.controller):
        problem = held_at(problem, mixed.integers, found.u)
    hessian, binding = jax.tree.map(np.asarray, _local_model(loop, problem, found))
    # The signs are judged in the units that give a unit diagonal, and the values in the user's.
    units = or_else(np.abs(np.diag(hessian)), 1.0) ** -0.5
    columns = np.pad(units, (0, binding.shape[1] - len(units)), constant_values=np.nan)
    reach = np.abs(binding[:, : len(units)] * units).max(axis=1, initial=0.0)
    slacks = np.max(reach[:, None] * (binding != 0), axis=0, initial=0.0)
    rows = (binding * np.where(np.isnan(columns), or_else(slacks, 1.0), columns))[
        binding.any(axis=1)
    ]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    free = scipy.linalg.null_space(rows, 1e-10) if len(rows) else np.eye(binding.shape[1])
    free = scipy.linalg.orth(free[: len(hessian)]) if free.size else free
    (holds, least), (strict, inner) = (
        _least_curvature(hessian, units, directions) for directions in (np.eye(len(units)), free)
    )
    return SecondOrder(holds, least, strict, inner)


def _least_curvature(
    hessian: np.ndarray, units: np.ndarray, free: np.ndarray
) -> tuple[bool, float]:
    """Whether it is clearly positive along the orthonormal directions `free`, and its value."""
    if not free.size:
        return True, np.inf
    scaled = hessian * units * units[:, None]
    noise, reduced = by_precision(1e-12, 1e-5) * np.abs(scaled).max(), free.T @ scaled @ free
    directions = free * units[:, None]
    if np.linalg.eigvalsh(reduced)[0] > noise:  # the inverse's largest eigenvalue is accurate
        return True, float(
            1 / np.linalg.eigvalsh(directions @ np.linalg.solve(reduced, directions.T))[-1]
        )
    basis = np.linalg.qr(directions)[0]
    return False, float(np.linalg.eigvalsh(basis.T @ hessian @ basis)[0])


@executable()
def _local_model(loop: ClosedLoop, problem: NLP, found: Equilibrium) -> tuple[Any, Any]:
    """The reduced Hessian, and the rows of the Newton step's QP that have a multiplier."""
    steady, u, y = loop.plant.steady_model(), found.u, found.y
    settled = steady.settle(u, found.w)
    force = found.dual - cost_gradients(problem, y, u)[0]
    view = SteadyView(lambda _: settled, lambda u, _: steady.linearised(u, found.w, settled))
    _, S, hessian = expand(problem, view, u, settled, force)
    if problem.inputs.as_rows(len(u)) is None:
        return hessian, jnp.zeros((0, len(u)))
    gradient = reduced_gradient(problem, y, u, S)
    sizes = input_sizes(problem, u, y, S, gradient, hessian, force)
    cost = or_else(largest(jnp.c_[gradient, hessian * sizes] * sizes[:, None]), 1.0)
    program, *_ = newton_subproblem(problem, jnp.diag(cost / sizes**2), gradient, S, y, u)
    solution = solve_program(ActiveSet().strategy, program)
    moves = matvec(jnp.abs(program.A[:, : len(u)]), sizes)
    pull = jnp.abs(solution.dual) * or_else(moves, np.inf)
    return hessian, program.A * (pull > by_precision(1e-9, 1e-4) * cost)[:, None]


class Condition(NamedTuple):
    """Whether a condition holds (None if that cannot be told), and the evidence in words."""

    holds: bool | None
    evidence: str


@dataclasses.dataclass(frozen=True)
class GameConditions:
    """The result of `check_game`: `C1`, `C2` and `C3`, each with `holds` and `evidence`.

    `monotonicity`, `lipschitz` and `output_lipschitz` are μ, ℓ, and the Lipschitz constant of F in
    y. They are `exact` for an affine game, and else estimated from sampled actions.
    """

    C1: Condition
    C2: Condition
    C3: Condition
    monotonicity: float
    lipschitz: float
    output_lipschitz: float
    exact: bool

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the conditions that were not shown to hold."""
        return tuple(name for name in ("C1", "C2", "C3") if not getattr(self, name).holds)

    def __str__(self) -> str:
        words = {True: "holds", False: "fails", None: "is undecided"}
        conditions = {"C1": self.C1, "C2": self.C2, "C3": self.C3}.items()
        return "\n".join(
            f"{name} {words[condition.holds]}: {condition.evidence}."
            for name, condition in conditions
        )


@call_scope()
def check_game(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> GameConditions:
    """Check the paper's conditions on a `Game`, with the true plant's sensitivity.

    C1: the pseudo-gradient is strongly monotone and Lipschitz in u. C2: it is Lipschitz in y.
    C3: the constraints that are active at `equilibrium(loop, w, t=t)` are linearly independent.

    >>> fes.check_game(fes.scenarios.supply_chain()).failed
    ()
    """
    game, found = _problem(loop, "Game", game_of).at(t), equilibrium(loop, w, t=t)
    solved = bool(found.status == Status.OK)
    around, model = found.u if solved else loop.u0, ModelSensitivity(loop.plant, found.w)
    constants = game_constants(game, model, around)
    mu, ell = float(constants.monotonicity), float(constants.lipschitz)
    in_y = float(_output_lipschitz(game, model, around, constants.exact))
    label = "exact" if constants.exact else "estimated from sampled actions"
    return GameConditions(
        Condition(bool(constants.strongly_monotone), f"μ = {mu:.4g} and ℓ = {ell:.4g}, {label}"),
        Condition(bool(np.isfinite(in_y)), f"F changes with y by at most {in_y:.4g}, {label}"),
        independence(game, found, model) if solved else Condition(None, "no equilibrium was found"),
        *(mu, ell, in_y, constants.exact),
    )


@executable()
def _output_lipschitz(game: Game, model: ModelSensitivity, around: Any, exact: bool) -> Any:
    field = PseudoGradient(game, model.prepared())

    def slope(u: Any) -> Any:
        y = field.sensitivity.steady_output(u)
        jacobian = jax.jacfwd(field, argnums=1)(u, y)
        return jnp.where(jnp.isfinite(jacobian).all(), spectral_norm(jacobian), jnp.inf)

    return slope(around) if exact else jax.lax.map(slope, sample_actions(game, around)).max()


def independence(
    game: Game, found: Equilibrium, model: ModelSensitivity | None = None
) -> Condition:
    local = players_of(game).rows()
    if local is None:
        return Condition(None, "a player's set is not a polyhedron")
    rows = stack_rows([local, game.coupling.as_rows(game.nu)]) if game.coupling else local
    if game.outputs and model:  # as the rows on u that they are near this point
        C, slopes = game.outputs.A, game.outputs.A @ model(found.u, found.y)
        upper = game.outputs.b - C @ found.y + slopes @ found.u
        rows = stack_rows([rows, Rows(slopes, jnp.full_like(upper, -jnp.inf), upper)])
    (A, lower, upper), u = map(np.asarray, rows), np.asarray(found.u)
    # In the units in which each column of the coupling rows has a largest entry of one.
    coupling = A * (np.count_nonzero(A, axis=1) > 1)[:, None]
    units = 1 / or_else(np.abs(coupling).max(axis=0), 1 / or_else(np.abs(u), 1.0))
    slack = by_precision(1e-9, 1e-4) * (np.abs(A) @ np.abs(u))
    active = A[(A @ u >= upper - slack) | (A @ u <= lower + slack)] * units
    active = active / or_else(np.abs(active).max(axis=1, keepdims=True), 1.0)
    rank = np.linalg.matrix_rank(active) if len(active) else 0
    return Condition(
        bool(rank == len(active)), f"{len(active)} active constraints have rank {rank}"
    )


def _problem(
    loop: ClosedLoop, kind: str, as_kind: Callable[[AbstractProblem], Kind | None]
) -> Kind:
    problem = problem_of(loop.controller)
    if (special := as_kind(problem) if problem else None) is None:
        raise ValueError(f"This needs a loop whose controller's problem is a {kind}.")
    return special
