"""The paper's sufficient conditions for an equilibrium to be strongly regular."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from .._arguments.status import Status
from .._numerics.precision import by_precision
from .._numerics.types import Numbers
from ..controllers._base import problem_of
from ..controllers._game_constants import (
    PseudoGradient,
    game_constants,
    sample_actions,
    spectral_norm,
)
from ..controllers._model_sensitivity import ModelSensitivity
from ..problems._base import AbstractProblem
from ..problems._game import Game, players_of
from ..problems._nlp import NLP, cost_gradients, newton_subproblem, reduced_gradient
from ..problems._sets import stack_rows
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ..simulation._loop import ClosedLoop
from ._equilibrium import equilibrium
from ._finder import Equilibrium
from ._sqp import expand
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


def second_order(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> SecondOrder:
    """Check the second-order condition of an `NLP` at `equilibrium(loop, w, t=t)`.

    >>> fes.second_order(fes.scenarios.siso())
    SecondOrder(holds=True, curvature=1.0, strict_minimum=True, constrained_curvature=1.0)
    """
    problem, found = (
        _problem(loop, "NLP", lambda own: own.as_program()).at(t),
        equilibrium(loop, w, t=t),
    )
    if found.status != Status.OK:
        raise ValueError(Status(int(found.status)).message)
    hessian, binding = jax.tree.map(np.asarray, _local_model(loop, problem, found))
    noise = by_precision(1e-12, 1e-5) * np.abs(hessian).max()
    least = np.linalg.eigvalsh(hessian)[0]
    rows = binding[binding.any(axis=1)]
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    free = scipy.linalg.null_space(rows, 1e-10) if len(rows) else np.eye(binding.shape[1])
    free = scipy.linalg.orth(free[: len(hessian)]) if free.size else free
    inner = np.linalg.eigvalsh(free.T @ hessian @ free)[0] if free.size else np.inf
    return SecondOrder(bool(least > noise), float(least), bool(inner > noise), float(inner))


@eqx.filter_jit
def _local_model(loop: ClosedLoop, problem: NLP, found: Equilibrium) -> tuple[Any, Any]:
    """The reduced Hessian, and the rows of the Newton step's QP that have a multiplier."""
    steady, u, y = loop.plant.steady_model(), found.u, found.y
    settled = steady.settle(u, found.w)
    force = found.dual - cost_gradients(problem, y, u)[0]
    view = SteadyView(lambda _: settled, lambda u, _: steady.linearised(u, found.w, settled))
    _, S, hessian = expand(problem, view, u, settled, force)
    if problem.inputs.as_rows(len(u)) is None:
        return hessian, jnp.zeros((0, len(u)))
    scale = jnp.where(hessian.any(), jnp.abs(hessian).max(), 1.0)
    program, *_ = newton_subproblem(
        problem, scale * jnp.eye(len(u)), reduced_gradient(problem, y, u, S), S, y, u
    )
    solution = solve_program(ActiveSet().strategy, program)
    pull = jnp.abs(solution.dual) * jnp.abs(program.A).max(axis=1)
    return hessian, program.A * (pull > by_precision(1e-9, 1e-4) * scale)[:, None]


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
        return "\n".join(f"{name} {words[own.holds]}: {own.evidence}." for name, own in conditions)


def check_game(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> GameConditions:
    """Check the paper's conditions on a `Game`, with the true plant's sensitivity.

    C1: the pseudo-gradient is strongly monotone and Lipschitz in u. C2: it is Lipschitz in y.
    C3: the constraints that are active at `equilibrium(loop, w, t=t)` are linearly independent.

    >>> fes.check_game(fes.scenarios.supply_chain()).failed
    ()
    """
    game, found = _problem(loop, "Game", lambda own: own.as_game()).at(t), equilibrium(loop, w, t=t)
    solved = bool(found.status == Status.OK)
    around, model = found.u if solved else loop.u0, ModelSensitivity(loop.plant, found.w)
    constants = game_constants(game, model, around)
    mu, ell = float(constants.monotonicity), float(constants.lipschitz)
    in_y = float(_output_lipschitz(game, model, around, constants.exact))
    label = "exact" if constants.exact else "estimated from sampled actions"
    return GameConditions(
        Condition(bool(constants.strongly_monotone), f"μ = {mu:.4g} and ℓ = {ell:.4g}, {label}"),
        Condition(bool(np.isfinite(in_y)), f"F changes with y by at most {in_y:.4g}, {label}"),
        independence(game, found) if solved else Condition(None, "no equilibrium was found"),
        *(mu, ell, in_y, constants.exact),
    )


@eqx.filter_jit
def _output_lipschitz(game: Game, model: ModelSensitivity, around: Any, exact: bool) -> Any:
    field = PseudoGradient(game, model.prepared())

    def slope(u: Any) -> Any:
        y = field.sensitivity.steady_output(u)
        jacobian = jax.jacfwd(field, argnums=1)(u, y)
        return jnp.where(jnp.isfinite(jacobian).all(), spectral_norm(jacobian), jnp.inf)

    return slope(around) if exact else jax.lax.map(slope, sample_actions(game, around)).max()


def independence(game: Game, found: Equilibrium) -> Condition:
    local = players_of(game).rows()
    if local is None:
        return Condition(None, "a player's set is not a polyhedron")
    rows = stack_rows([local, game.coupling.as_rows(game.nu)]) if game.coupling else local
    (A, lower, upper), u = map(np.asarray, rows), np.asarray(found.u)
    slack = by_precision(1e-9, 1e-4) * (np.abs(A) @ np.abs(u) + np.abs(A).max(axis=1))
    active = A[(A @ u >= upper - slack) | (A @ u <= lower + slack)]
    rank = np.linalg.matrix_rank(active) if len(active) else 0
    return Condition(
        bool(rank == len(active)), f"{len(active)} active constraints have rank {rank}"
    )


def _problem(
    loop: ClosedLoop, kind: str, as_kind: Callable[[AbstractProblem], Kind | None]
) -> Kind:
    problem = problem_of(loop.controller)
    if (own := as_kind(problem) if problem else None) is None:
        raise ValueError(f"This needs a loop whose controller's problem is a {kind}.")
    return own
