"""Simultaneous best responses."""

from typing import Any, NamedTuple, Self, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments.checks import finite, nonnegative, require_each
from .._arguments.convert import as_scalar, as_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.programs import executable
from .._numerics.linalg import matvec
from .._numerics.structure import namespace
from .._numerics.types import Input, Numbers, Output, Scalar, StatusCode, Time, Vector
from ..problems._base import Solution
from ..problems._game import Game, count_shared, owners_of, players_of, responses, shared_rows
from ..problems._normal_map import Inclusion, solve_inclusion, wobbled
from ..problems._players import Index
from ..signals._base import at_time
from ._base import AbstractSeeker
from ._game_steps import (
    as_player_gains,
    foreseen_excess,
    limited_action,
    raised_prices,
    start_game,
)
from ._sensitivity import Sensitivity, as_sensitivity, nudged, sense
from ._state import Remembering
from ._step_limit import as_max_step, check_max_step


class _Entries(NamedTuple):
    u: Input
    dual: Vector
    status: StatusCode


class BestResponseState(Remembering, _Entries):
    """The actions, the multipliers of the shared constraints, and how the last step ended."""


@final
class BestResponse(AbstractSeeker):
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

    def check_values(self) -> Outcome:
        return first_failure(
            nonnegative(gamma=self.gamma, gamma_c=self.gamma_c),
            require_each(
                "gamma", self.gamma, namespace(self.gamma).less_equal(self.gamma, 1), "be at most 1"
            ),
            finite(sensitivity=self.sensitivity),
            check_max_step(self.max_step),
        )

    def init(self, u0: Input) -> BestResponseState:
        start = start_game(self.problem.at(0.0), self.sensitivity, u0)
        return BestResponseState(*start, as_code(Status.OK)).remembering(start.memory)

    def step(self, state: BestResponseState, y: Output, t: Time = 0.0) -> BestResponseState:
        return _step(self, state, as_vector("y", y), jnp.asarray(t, dtype=float))

    def input(self, state: BestResponseState) -> Input:
        return state.u

    def status(self, state: BestResponseState) -> StatusCode:
        return state.status

    def at_rest(self, solution: Solution, t: Time) -> tuple[Self, BestResponseState]:
        return self, BestResponseState(solution.u, solution.dual, as_code(Status.OK))


@executable()
def _step(
    controller: BestResponse, state: BestResponseState, y: Output, t: Time
) -> BestResponseState:
    now = at_time(controller, t)
    game, players = now.problem, players_of(now.problem)
    u = players.project(state.u)  # its set may have moved
    memory, S = sense(now.sensitivity, state.memory, u, y)
    prices = matvec(shared_rows(game, S).T, state.dual)
    inclusion = Inclusion(
        lambda v, _, wobble: (
            responses(game, v, state.u, wobbled(y, wobble), S) + wobbled(prices, -wobble)
        ),
        lambda v, _: players.project(v),
        players.admissible,
    )
    best, found, *_ = solve_inclusion(inclusion, u)
    shares = jnp.broadcast_to(now.gamma, len(game.sizes))[owners_of(game)]
    moved = jnp.where(found, u + shares * (best - u), u)
    moved = nudged(now.sensitivity, memory, players.project, moved)

    def limit(i: Index) -> Vector:
        action, target = players.actions(state.u, i), players.actions(moved, i)
        return limited_action(game, i, action, target, now.max_step)

    moved = moved if now.max_step is None else players.map(limit)
    dual = raised_prices(state.dual, now.gamma_c, foreseen_excess(game, moved, u, y, S))
    return BestResponseState(moved, dual, fail_if(~found, Status.NO_EQUILIBRIUM)).remembering(
        memory
    )
