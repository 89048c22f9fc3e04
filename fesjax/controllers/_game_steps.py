"""What the controllers of a game share: the start, the players' moves and the prices."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.convert import as_scalar_or_vector, as_vector
from .._numerics.linalg import matvec
from .._numerics.types import Gain, Input, Numbers, Output, Vector
from ..problems._game import Game, count_shared, players_of, shared_excess
from ..problems._players import Index
from ._sensitivity import Sensitivity, first_memory
from ._step_limit import limited, per_input


class GameState(NamedTuple):
    """The actions, and the multipliers of the shared constraints."""

    u: Input
    dual: Vector
    memory: PyTree = None  # the sensitivity's


def as_player_gains(name: str, value: Numbers, game: Game) -> Array:
    gains = as_scalar_or_vector(name, value)
    if gains.shape not in ((), (len(game.sizes),)):
        raise ValueError(
            f"{name} must be one number or one for each of the {len(game.sizes)} players, "
            f"but has shape {gains.shape}."
        )
    return gains


def start_game(game: Game, sensitivity: Sensitivity | None, u0: Input) -> GameState:
    u = players_of(game).project(as_vector("u0", u0, game.nu))
    return GameState(u, jnp.zeros(count_shared(game)), first_memory(sensitivity, u))


def foreseen_excess(game: Game, moved: Input, u: Input, y: Output, S: Gain) -> Vector:
    """That of the shared constraints, a second step beyond the players' move from u."""
    return shared_excess(game, 2 * moved - u, y + 2 * matvec(S, moved - u) if game.outputs else y)


def raised_prices(dual: Array, gain: Array, excess: Array) -> Array:
    raised = dual + gain * jnp.where(excess == -np.inf, -1.0, excess)
    return jnp.where(raised <= 0, 0.0, raised)


def limited_action(
    game: Game, index: Index, action: Vector, target: Vector, max_step: Array | None
) -> Vector:
    if max_step is None:
        return target
    players = players_of(game)
    allowed = players.actions(per_input(max_step, game.nu), index)
    return limited(players.player(index).inputs, action, target, allowed)


class Moves(NamedTuple):
    """The projected gradient steps of a game's players."""

    game: Game
    gamma: Callable[[Index], Array]  # a player's step sizes
    max_step: Array | None

    def of_one(
        self, i: Index, action: Vector, y: Output, price: Vector, S: Gain, nudge: Vector | None
    ) -> Vector:
        """From the player's own parts of everything."""
        player, gamma = players_of(self.game).player(i), self.gamma(i)
        target = player.inputs.project(action - gamma * (player.gradient(y, action, S) + price))
        target = target if nudge is None else player.inputs.project(target + nudge)
        return limited_action(self.game, i, action, target, self.max_step)

    def of_all(self, u: Input, y: Output, prices: Input, S: Gain, nudge: Input | None) -> Input:
        players = players_of(self.game)

        def move(i: Index) -> Vector:
            seen, price = players.measurements(y, i), players.actions(prices, i)
            extra = None if nudge is None else players.actions(nudge, i)
            return self.of_one(i, players.actions(u, i), seen, price, players.block(S, i), extra)

        return players.map(move)
