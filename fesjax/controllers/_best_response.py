"""Simultaneous best responses."""

from typing import Any, NamedTuple, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import at_most_one, nonnegative
from .._arguments.convert import as_scalar
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._numerics.linalg import matvec
from .._numerics.types import Input, Numbers, Output, Scalar, StatusCode, Time, Vector
from ..problems._base import Solution
from ..problems._game import Game, count_shared, owners_of, players_of, responses, shared_rows
from ..problems._normal_map import Inclusion, perturbed, solve_inclusion
from ..problems._players import Index
from ._base import AbstractSeeker
from ._frame import Algorithm
from ._game_steps import (
    as_player_gains,
    foreseen_excess,
    limited_action,
    raised_prices,
    start_game,
)
from ._sensitivity import Sensitivity, as_sensitivity, nudged, sense
from ._step_limit import as_max_step


class BestResponseState(NamedTuple):
    """The actions, the multipliers of the shared constraints, and how the last step ended."""

    u: Input
    dual: Vector
    status: StatusCode
    memory: PyTree = None  # the sensitivity's


@final
class BestResponse(Algorithm, AbstractSeeker):
    """Each player moves towards its best action, as if the others stood still:

        vᵢ = argmin Jᵢ(y + Sᵢ (v - uᵢ), v) + λᵀAᵢ v over its set,   uᵢ⁺ = uᵢ + γᵢ (vᵢ - uᵢ).

    Each of these costs must be strictly convex. If one has no minimiser, all hold their actions and
    the status is `NO_EQUILIBRIUM`. λ follows as in `ForwardBackward`.

    Args:
        gamma: The share of the way to go, from 0 to 1: one number, or one per player.
        gamma_c: The coordinator's gain, which a game with `coupling` needs.
        max_step: As in `ForwardBackward`.

    >>> game = fes.Game([lambda y, u: (u[0] - y[1]) ** 2, lambda y, u: (u[0] - 2) ** 2])
    >>> controller = fes.BestResponse(game, np.eye(2))
    >>> controller.input(controller.step(controller.init([0, 1]), [0, 1])).round(9).tolist()
    [1.0, 2.0]
    """

    problem: Game
    sensitivity: Sensitivity
    gamma: Array
    gamma_c: Scalar
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        game: Game,
        sensitivity: Any,
        gamma: Numbers = 1.0,
        gamma_c: Numbers = None,
        *,
        max_step: Numbers = None,
    ) -> None:
        if not isinstance(game, Game):
            raise TypeError(f"game must be a Game, but is {game!r:.80}.")
        if gamma_c is None and count_shared(game):
            raise ValueError("gamma_c must be given, since the game has coupling constraints.")
        self.problem, self.sensitivity = game, as_sensitivity(sensitivity)
        self.gamma = as_player_gains("gamma", gamma, game)
        self.gamma_c = as_scalar("gamma_c", 0.0 if gamma_c is None else gamma_c)
        self.max_step = as_max_step(max_step)

    def _check_gains(self) -> Outcome:
        valid = nonnegative(gamma=self.gamma, gamma_c=self.gamma_c)
        return first_failure(valid, at_most_one(gamma=self.gamma))

    def init(self, u0: Input) -> BestResponseState:
        u, dual, memory = start_game(self.problem.at(0.0), self.sensitivity, u0)
        return BestResponseState(u, dual, as_code(Status.OK), memory)

    def _advance(self, state: BestResponseState, y: Output) -> BestResponseState:
        game, players = self.problem, players_of(self.problem)
        u = players.project(state.u)  # its set may have moved
        memory, S = sense(self.sensitivity, state.memory, u, y)
        prices = matvec(shared_rows(game, S).T, state.dual)
        inclusion = Inclusion(
            lambda v, _, perturbation: (
                responses(game, v, state.u, perturbed(y, perturbation), S)
                + perturbed(prices, -perturbation)
            ),
            lambda v, _: players.project(v),
            players.admissible,
        )
        best, found, *_ = solve_inclusion(inclusion, u)
        shares = jnp.broadcast_to(self.gamma, len(game.sizes))[owners_of(game)]
        moved = jnp.where(found, u + shares * (best - u), u)
        moved = nudged(self.sensitivity, memory, players.project, moved)

        def limit(i: Index) -> Vector:
            action, target = players.actions(state.u, i), players.actions(moved, i)
            return limited_action(game, i, action, target, self.max_step)

        moved = moved if self.max_step is None else players.map(limit)
        dual = raised_prices(state.dual, self.gamma_c, foreseen_excess(game, moved, u, y, S))
        return BestResponseState(moved, dual, fail_if(~found, Status.NO_EQUILIBRIUM), memory)

    def status(self, state: BestResponseState) -> StatusCode:
        return state.status

    def at_rest(self, solution: Solution, t: Time) -> tuple[Self, BestResponseState]:
        return self, BestResponseState(solution.u, solution.dual, as_code(Status.OK))
