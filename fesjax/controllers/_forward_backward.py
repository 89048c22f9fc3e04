"""Forward-backward splitting."""

from typing import Any, NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import nonnegative, require
from .._arguments.convert import as_scalar, as_vector
from .._arguments.paths import absent, derived, derived_again, has_changed
from .._arguments.status import Outcome, Status, first_failure
from .._compile.signatures import with_fields
from .._numerics.linalg import matvec
from .._numerics.loops import select
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Gain, Input, Numbers, Output, Scalar, Time, Vector
from .._warn import warn
from ..problems._base import AbstractProblem, Solution
from ..problems._game import Game, count_shared, game_of, players_of, shared_excess, shared_rows
from ..problems._nlp import program_of
from ..signals._base import at_time
from ._base import AbstractController, AbstractSeeker
from ._defaults import Defaults
from ._dither import nudged_unknown, unknown_for
from ._frame import Algorithm, NearRest
from ._game_constants import GameConstants, game_constants, lemma_gains
from ._game_steps import (
    GameState,
    Moves,
    as_player_gains,
    foreseen_excess,
    raised_prices,
    start_game,
)
from ._sensitivity import (
    Sensitivity,
    as_sensitivity,
    first_memory,
    nudge_of,
    sense,
    sensitivity_model,
)
from ._shared_at_rest import SharedAtRest
from ._step_limit import as_max_step, limited_unknown


class _EquationState(NamedTuple):
    """For an equation whose sensitivity has a state. Otherwise the state is z itself."""

    z: Vector
    memory: PyTree = None  # the sensitivity's


@final
class ForwardBackward(Algorithm, AbstractSeeker):
    """The preconditioned forward-backward step for a `Game`, by projections alone:

        uᵢ⁺ = projᵢ(uᵢ - γᵢ (Fᵢ(uᵢ, y) + Aᵢᵀλ)),   λ⁺ = max(0, λ + γ_c (A (2u⁺ - u) - b)).

    For any other problem it is z⁺ = (I + γA)⁻¹ (z - γ G(z, y)), with one number `gamma`.

    A gain that is left out is Lemma 4's, which converges on a plant at rest. It comes from the
    game's `constants` at t = 0, which are exact for an affine game and else estimated. A game that
    is not strongly monotone is then refused, and so is one whose estimated gains would not move it.

    Args:
        sensitivity: As in `ProximalGradient`. A `GeneralizedEquation` needs none.
        gamma: One number, or one per player.
        gamma_c: The coordinator's gain.
        max_step: As in `ProximalGradient`, for each player in its own set. The step of an equation
            is shortened as a whole.

    >>> costs = [lambda y, u: (u[0] - 1) ** 2, lambda y, u: (u[0] - 0.5) ** 2]
    >>> game = fes.Game(costs, coupling=fes.Polyhedron([[1, 1]], [1]))
    >>> controller = fes.ForwardBackward(game, np.eye(2))
    >>> (1 / controller.gamma).tolist(), float(controller.gamma_c), controller.constants.exact
    ([3.0, 3.0], 0.25, True)
    """

    problem: AbstractProblem
    sensitivity: Sensitivity | None
    gamma: Array
    gamma_c: Scalar | None
    constants: GameConstants | None = derived("Change the game, and they follow.")
    max_step: Array | None = absent(np.inf)
    _defaults: Defaults = derived("Change gamma or gamma_c.")

    def __init__(
        self,
        game: AbstractProblem,
        sensitivity: Any = None,
        gamma: Numbers = None,
        gamma_c: Numbers = None,
        *,
        max_step: Numbers = None,
    ) -> None:
        if not isinstance(game, AbstractProblem) or program_of(game):
            raise TypeError(f"game must be a Game or a GeneralizedEquation, not {game!r:.80}.")
        self.problem, self.max_step, constants = game, as_max_step(max_step), None
        self._defaults, given = Defaults(None, None), (gamma, gamma_c)
        if (players := game_of(game)) is None:
            if gamma is None or gamma_c is not None:
                raise ValueError("For a GeneralizedEquation, give gamma and leave out gamma_c.")
            self.sensitivity = None if sensitivity is None else as_sensitivity(sensitivity)
            self.gamma, self.gamma_c, self.constants = as_scalar("gamma", gamma), None, None
            return
        game, self.sensitivity = players, as_sensitivity(sensitivity)
        game.check_sizes(game.nu, sensitivity_model(self.sensitivity).count_outputs(game.nu))
        if gamma is None or (gamma_c is None and count_shared(game)):
            now, model = at_time((game, self.sensitivity), 0.0)
            constants = game_constants(now, model, jnp.ones(game.nu))
            check_monotone(constants)
            if not is_traced(constants) and _samples_to_move(constants) > 1e5:
                warn(_sluggish(constants))
            per_player, coordinator = lemma_gains(now, model, constants)
            gamma = per_player if gamma is None else gamma
            gamma_c = coordinator if gamma_c is None else gamma_c
        self.gamma = as_player_gains("gamma", gamma, game)
        self.gamma_c = as_scalar("gamma_c", 0.0 if gamma_c is None else gamma_c)
        self.constants = constants
        if constants:
            self._defaults = Defaults.of(self, *given)

    def _check_gains(self) -> Outcome:
        monotone = check_monotone(self.constants) if self.constants else Status.OK
        return first_failure(monotone, nonnegative(gamma=self.gamma, gamma_c=self.gamma_c))

    def init(self, u0: Input) -> PyTree:
        problem = self.problem.at(0.0)
        if game := game_of(problem):
            return start_game(game, self.sensitivity, u0)
        u0 = as_vector("u0", u0)
        z = problem.start(u0, jnp.zeros(0))
        memory = first_memory(_sensitivity_in_use(self), u0)
        return z if memory is None else _EquationState(z, memory)

    def _advance(self, state: PyTree, y: Output) -> PyTree:
        return (_step_game if game_of(self.problem) else _step_equation)(self, state, y)

    def input(self, state: PyTree) -> Input:
        return (
            state.u if game_of(self.problem) else self.problem.input(getattr(state, "z", state), 0)
        )

    def with_input(self, state: PyTree, u: Input) -> PyTree:
        if game_of(self.problem):
            return super().with_input(state, u)
        z = unknown_for(self.problem.at(0.0), getattr(state, "z", state), u)
        return state._replace(z=z) if hasattr(state, "z") else z

    def player_step(
        self,
        player: int,
        action: Vector,
        y: Output,
        dual: Vector,
        t: Time = 0.0,
        *,
        sensitivity: Gain | None = None,
    ) -> Vector:
        """One player's next action, from its own action, its measurements and the broadcast λ.

        Args:
            y: All outputs, or the player's own if the game has `local_outputs`.
            sensitivity: The derivative of those in its action. It is needed only if the
                controller's own depends on u or y, which a single player does not know.
        """
        now = at_time(self, t)
        game = _game_on_inputs(now)
        if isinstance(player, int) and not 0 <= player < len(game.sizes):
            raise ValueError(f"player must be from 0 to {len(game.sizes) - 1}, but is {player}.")
        if sensitivity is None:
            model = sensitivity_model(cast(Sensitivity, now.sensitivity))
            if not model.is_constant:
                raise ValueError("The controller's sensitivity varies, so pass this player's own.")
            blank = jnp.zeros(game.nu), jnp.zeros(model.count_outputs(game.nu))
            sensitivity = players_of(game).block(model(*blank), player)
        block = jnp.atleast_2d(jnp.asarray(sensitivity, dtype=float))
        action, y = as_vector("action", action, block.shape[1]), as_vector("y", y, len(block))
        prices = matvec(shared_rows(game).T, as_vector("dual", dual, count_shared(game)))
        price = players_of(game).actions(prices, player)
        return _moves(now).of_one(player, action, y, price, block, None)

    def coordinator_step(self, dual: Vector, u: Input, previous: Input, t: Time = 0.0) -> Vector:
        """The next λ, from the players' new actions `u` and their `previous` ones."""
        game = _game_on_inputs(self).at(t)
        u, previous = as_vector("u", u, game.nu), as_vector("previous", previous, game.nu)
        dual = as_vector("dual", dual, count_shared(game))
        excess = shared_excess(game, 2 * u - previous)
        return raised_prices(dual, cast(Scalar, self.gamma_c), excess)

    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, PyTree]:
        if not game_of(self.problem):
            return self, solution.z
        now, u, y = at_time(self, t), solution.u, solution.y
        state = GameState(u, solution.dual)
        if len(solution.dual) < 2:
            return self, state
        S = sense(cast(Sensitivity, now.sensitivity), None, u, y)[1]
        return _GameAtRest(now, SharedAtRest.of(_moves(now), u, y, S, solution.dual)), state


class _GameAtRest(NearRest):
    """The same derivatives, with the limits that bind at rest held so."""

    now: ForwardBackward
    shared: SharedAtRest

    def step(self, state: GameState, y: Output, t: Time = 0.0) -> GameState:
        now, moves, (u, dual, _) = self.now, _moves(self.now), state
        S = sense(cast(Sensitivity, now.sensitivity), None, u, y)[1]
        moved = moves.of_all(u, y, matvec(shared_rows(moves.game, S).T, dual), S, None)
        excess = jnp.where(self.shared.binds, foreseen_excess(moves.game, moved, u, y, S), 0.0)
        return GameState(moved, self.shared.seen(dual + cast(Scalar, now.gamma_c) * excess))


@derived_again.register
def _with_lemmas_gains(controller: ForwardBackward, before: ForwardBackward) -> ForwardBackward:
    model, defaults = (controller.problem, controller.sensitivity), controller._defaults
    if controller.constants is None or not has_changed(model, (before.problem, before.sensitivity)):
        return controller
    in_use = defaults.in_use(controller)
    if not is_traced(in_use) and not any(in_use):
        return controller
    game, sensitivity = at_time((_required_game(controller), controller.sensitivity), 0.0)
    constants = game_constants(game, cast(Sensitivity, sensitivity), jnp.ones(game.nu))
    gamma, gamma_c = lemma_gains(game, cast(Sensitivity, sensitivity), constants)
    changed = defaults.followed(
        controller, Defaults(as_player_gains("gamma", gamma, game), gamma_c)
    )
    # Gains of the user's own need no monotone game.
    numbers = select(
        in_use[0] | in_use[1], jax.tree.leaves(constants), jax.tree.leaves(before.constants)
    )
    return with_fields(
        changed, constants=jax.tree.unflatten(jax.tree.structure(constants), numbers)
    )


def _required_game(controller: ForwardBackward) -> Game:
    if (game := game_of(controller.problem)) is None:
        raise ValueError("Only a Game has players and a coordinator.")
    return game


def _game_on_inputs(controller: ForwardBackward) -> Game:
    if (game := _required_game(controller)).outputs:
        raise ValueError("With shared limits on the outputs, the players must step together.")
    return game


def _sensitivity_in_use(controller: ForwardBackward) -> Sensitivity | None:
    return controller.sensitivity if controller.problem.uses_sensitivity else None


def check_monotone(constants: GameConstants) -> Outcome:
    monotone = require(
        constants.strongly_monotone,
        lambda: (
            "The game is not strongly monotone (condition C1): the symmetric part of its "
            f"pseudo-gradient's Jacobian has the eigenvalue {float(constants.monotonicity):.3g}"
            f"{'' if constants.exact else ' at a sampled action'}. So Lemma 4 gives no gains; "
            "pass gamma and gamma_c yourself."
        ),
        Status.NOT_MONOTONE,
    )
    if constants.exact:
        return monotone
    useful = require(
        _samples_to_move(constants) < 1e8, lambda: _sluggish(constants), Status.NOT_MONOTONE
    )
    return first_failure(monotone, useful)


def _samples_to_move(constants: GameConstants) -> Scalar:
    """About how many steps with Lemma 4's gains shrink the slowest error by the factor e."""
    return namespace(constants).divide(constants.lipschitz, constants.monotonicity) ** 2


def _sluggish(constants: GameConstants) -> str:
    source = "" if constants.exact else ", estimated from sampled actions,"
    return (
        f"The game's constants{source} are μ = {float(constants.monotonicity):.3g} and ℓ = "
        f"{float(constants.lipschitz):.3g}. With Lemma 4's gains it may take "
        f"{float(_samples_to_move(constants)):.0e} samples to move. Pass gamma and gamma_c."
    )


def _moves(now: ForwardBackward) -> Moves:
    game = _required_game(now)
    return Moves(game, lambda i: jnp.broadcast_to(now.gamma, len(game.sizes))[i], now.max_step)


def _step_game(now: ForwardBackward, state: GameState, y: Output) -> GameState:
    game, (u, dual, memory) = _required_game(now), state
    memory, S = sense(cast(Sensitivity, now.sensitivity), memory, u, y)
    prices = matvec(shared_rows(game, S).T, dual)
    moved = _moves(now).of_all(u, y, prices, S, nudge_of(now.sensitivity, memory))
    raised = raised_prices(dual, cast(Scalar, now.gamma_c), foreseen_excess(game, moved, u, y, S))
    return GameState(moved, raised, memory)


def _step_equation(now: ForwardBackward, state: PyTree, y: Output) -> PyTree:
    z, memory, S = getattr(state, "z", state), None, None
    if (sensitivity := _sensitivity_in_use(now)) is not None:
        u = now.problem.input(z, len(y))
        memory, S = sense(sensitivity, getattr(state, "memory", None), u, y)
    forward = z - now.gamma * now.problem.operator(z, y, S)
    target = now.problem.resolve(forward, jnp.full_like(z, now.gamma), len(y))
    target = nudged_unknown(now.problem, target, nudge_of(sensitivity, memory), len(y))
    z = limited_unknown(now.problem, z, target, len(y), now.max_step)
    return z if memory is None else _EquationState(z, memory)
