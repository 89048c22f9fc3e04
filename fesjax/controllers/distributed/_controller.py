"""Forward-backward splitting with a multiplier for each player."""

import functools
from typing import NamedTuple, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._arguments.checks import nonnegative, positive, require, require_each
from ..._arguments.convert import as_scalar, as_scalar_or_vector, as_seed, as_vector
from ..._arguments.paths import absent, derived, derived_again, following, has_changed
from ..._arguments.status import Outcome, Status, first_failure
from ..._compile.signatures import with_fields
from ..._numerics.structure import namespace
from ..._numerics.types import Count, Input, Numbers, Output, Scalar, Time, Vector
from ...problems._base import AbstractProblem, Solution
from ...problems._game import Game, count_shared, owners_of, players_of, shared_excess, shared_rows
from ...signals._base import at_time
from .._base import AbstractController, AbstractSeeker
from .._dither import key_for
from .._frame import Algorithm, NearRest
from .._game_steps import Moves, as_player_gains, start_game
from .._sensitivity import Sensitivity, as_sensitivity, nudge_of, sense, sensitivity_model
from .._shared_at_rest import SharedAtRest
from .._step_limit import as_max_step
from ._gains import GraphGains, default_gains
from ._graph import Graph, GraphLike, as_graph

ByPlayer = Float[Array, "players m"]


class DistributedState(NamedTuple):
    """The actions, and each player's own multipliers and auxiliary variables."""

    u: Input
    dual: ByPlayer
    z: ByPlayer
    heard: Float[Array, "2 links m"] | None  # the last that came through, in each round
    samples: Count | None
    memory: PyTree = None  # the sensitivity's


class _Luck(NamedTuple):
    """1 for what works in this sample, or None if all does. For the mean error, the chances."""

    arrives: Float[Array, "2 links 1"] | None
    wakes: Float[Array, "players 1"] | None


@final
class DistributedForwardBackward(Algorithm, AbstractSeeker):
    """`ForwardBackward` without a coordinator, after Yi and Pavel (2019).

    Each player keeps its own λᵢ, and an auxiliary zᵢ that passes on its share of the limits. With
    the graph's Laplacian L, N players, and A u <= b, a sample takes two rounds of messages:

        uᵢ⁺ = projᵢ(uᵢ - γᵢ (Fᵢ(uᵢ, y) + Aᵢᵀλᵢ)),   zᵢ⁺ = zᵢ + νᵢ (L λ)ᵢ / ρ²,
        λᵢ⁺ = max(0, λᵢ + σᵢ (ρ² (rᵢ - (L (2z⁺ - z))ᵢ) - (L λ)ᵢ)),   rᵢ = Aᵢ (2uᵢ⁺ - uᵢ) - b / N.

    For the game's limits C y <= d, Aᵢ is C ∂h/∂uᵢ, and rᵢ = (C y - d) / N + 2 Aᵢ (uᵢ⁺ - uᵢ). The
    attribute `scale`, ρ, has a factor for each limit. `state.dual` has shape (N, limits).

    The default gains and ρ converge on a settled plant if the game is affine and strongly monotone,
    in any units. For another game they come from its slopes at the solution on the sensitivity's
    model. The spectral radius leaves out the modes that change nothing: a shift of all zᵢ, and the
    variables of slack limits. With `loss` or `sleep`, it is that of the mean error.

    Args:
        sensitivity: As in `ProximalGradient`.
        graph: An undirected, connected graph of the players, who count from 0: an adjacency matrix
            (N, N) that may be weighted or sparse, a list of edges, a networkx graph, or `"ring"`,
            `"path"`, `"star"` or `"complete"`. The nodes of networkx are taken in rising order if
            they are whole numbers, and else in their own.
        gamma: One number, one per player, or one per input.
        nu, sigma: One number, or one per player. Give both or neither. If you give them, ρ is 1.
        loss: The chance that a message is lost. Its receiver then reuses the last one.
        sleep: The chance that a player skips a sample. It keeps its values, and still answers.
        seed: For those two. Each sample's draws depend on it and on the sample's number alone.
        max_step: As in `ForwardBackward`.

    >>> costs = [lambda y, u: (u[0] - 1) ** 2, lambda y, u: (u[0] - 0.5) ** 2]
    >>> game = fes.Game(costs, coupling=fes.Polyhedron([[1, 1]], [1]))
    >>> controller = fes.DistributedForwardBackward(game, np.eye(2), [(0, 1)])
    >>> plant = fes.StaticPlant(lambda u, w: u, nu=2)
    >>> run = fes.simulate(fes.ClosedLoop(plant, controller, 1.0), 300)
    >>> run.u[-1].round(6).tolist(), run.state.dual[-1].round(6).tolist()
    ([0.75, 0.25], [[0.5], [0.5]])
    """

    problem: Game
    sensitivity: Sensitivity
    gamma: Array
    nu: Array
    sigma: Array
    seed: Count
    scale: Vector = derived("It follows from the game. Give nu and sigma to make it 1.")
    graph: Graph = derived("Build the controller again with another graph.")
    loss: Scalar | None = absent(0.0)
    sleep: Scalar | None = absent(0.0)
    max_step: Array | None = absent(np.inf)
    _defaults: dict[str, Array] = derived("Change gamma, nu or sigma.")

    def __init__(
        self,
        game: AbstractProblem,
        sensitivity: Sensitivity | Numbers,
        graph: GraphLike,
        gamma: Numbers = None,
        nu: Numbers = None,
        sigma: Numbers = None,
        *,
        loss: Numbers = None,
        sleep: Numbers = None,
        seed: Numbers = 0,
        max_step: Numbers = None,
    ) -> None:
        if not isinstance(game, Game):
            raise TypeError(f"game must be a Game, but is {game!r:.80}.")
        if (nu is None) != (sigma is None):
            raise ValueError("Give both nu and sigma, or neither.")
        self.problem, self.sensitivity = game, as_sensitivity(sensitivity)
        game.check_sizes(game.nu, sensitivity_model(self.sensitivity).count_outputs(game.nu))
        self.graph, self.seed = as_graph(graph, len(game.sizes)), as_seed(seed)
        self.loss = None if loss is None else as_scalar("loss", loss)
        self.sleep = None if sleep is None else as_scalar("sleep", sleep)
        self.max_step, given = as_max_step(max_step), {}
        if gamma is not None:
            gamma = as_scalar_or_vector("gamma", gamma)
            is_per_input = gamma.shape == (game.nu,)
            given["gamma"] = gamma if is_per_input else as_player_gains("gamma", gamma, game)
        if nu is not None:
            given["nu"] = as_player_gains("nu", nu, game)
            given["sigma"] = as_player_gains("sigma", sigma, game)
            given["scale"] = as_vector("scale", 1.0, count_shared(game))
        left = [name for name in GraphGains._fields if name not in given]
        self._defaults = _chosen(game, self.sensitivity, self.graph, left)
        self.gamma, self.nu, self.sigma, self.scale = GraphGains(**given, **self._defaults)

    def _check_gains(self) -> Outcome:
        xp, rates = namespace(self), {"loss": self.loss, "sleep": self.sleep}
        return first_failure(
            require(
                xp.array([xp.isfinite(gain).all() for gain in self._defaults.values()], bool),
                lambda: (
                    "The game is not strongly monotone, or its solution was not found, so it has "
                    "no default gains. Pass gamma, nu and sigma."
                ),
                Status.NOT_MONOTONE,
            ),
            nonnegative(gamma=self.gamma, nu=self.nu, sigma=self.sigma, **rates),
            positive(scale=self.scale),
            *(
                require_each(name, rate, xp.less(rate, 1), "be below 1")
                for name, rate in rates.items()
                if rate is not None
            ),
        )

    def init(self, u0: Input) -> DistributedState:
        u, dual, memory = start_game(self.problem.at(0.0), self.sensitivity, u0)
        return _agreeing(self, u, dual)._replace(memory=memory)

    def _advance(self, state: DistributedState, y: Output) -> DistributedState:
        def drawn(stream: int, chance: Array | None) -> Array | None:
            if chance is None:
                return None
            key = key_for(self.seed, stream, cast(Count, state.samples))
            # In float32, so that both precisions draw alike.
            return jax.random.uniform(key, chance.shape, jnp.float32) < chance

        luck = _Luck(*map(drawn, (1, 2), _chances(self)))  # stream 0 is a dither's
        return _two_rounds(self, state, y, luck, None)

    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, DistributedState]:
        now, (u, y, dual) = at_time(self, t), (solution.u, solution.y, solution.dual)
        shared = SharedAtRest.of(_moves(now), u, y, sense(now.sensitivity, None, u, y)[1], dual)
        return _NearRest(self, shared), _agreeing(self, u, dual)


def _chosen(
    game: Game, sensitivity: Sensitivity, graph: Graph, names: list[str]
) -> dict[str, Array]:
    gains = default_gains(*at_time((game, sensitivity), 0.0), graph) if names else None
    return {name: getattr(gains, name) for name in names}


@derived_again.register
def _with_default_gains(
    controller: DistributedForwardBackward, before: DistributedForwardBackward
) -> DistributedForwardBackward:
    model, old = (controller.problem, controller.sensitivity), controller._defaults
    if not has_changed(model, (before.problem, before.sensitivity)):
        return controller
    new = _chosen(*model, controller.graph, list(old))
    gains = {name: following(getattr(controller, name), old[name], new[name]) for name in old}
    return with_fields(controller, **gains, _defaults=new)


def _agreeing(controller: DistributedForwardBackward, u: Input, dual: Vector) -> DistributedState:
    players, links = len(controller.graph.degrees), len(controller.graph.senders)
    duals, heard = jnp.tile(dual, (players, 1)), None
    if controller.loss is not None:
        heard = jnp.zeros((2, links, len(dual))).at[0].set(dual)
    samples = None if controller.loss is None and controller.sleep is None else jnp.int32(0)
    return DistributedState(u, duals, jnp.zeros_like(duals), heard, samples)


def _chances(controller: DistributedForwardBackward) -> _Luck:
    graph, loss, sleep = controller.graph, controller.loss, controller.sleep
    return _Luck(
        None if loss is None else jnp.full((2, len(graph.senders), 1), 1 - loss),
        None if sleep is None else jnp.full((len(graph.degrees), 1), 1 - sleep),
    )


class _NearRest(NearRest):
    """The mean step, with the limits that bind at rest held so, and without the neutral modes.

    No multiplier is clipped then, so z enters linearly, and need not have its value at rest.
    """

    controller: DistributedForwardBackward
    shared: SharedAtRest

    def step(self, state: DistributedState, y: Output, t: Time = 0.0) -> DistributedState:
        now, seen = at_time(self.controller, t), self.shared.seen
        state = _two_rounds(now, state, y, _chances(now), self.shared.binds)

        def shares(z: Array) -> Array:
            return seen((z - state.z.mean(axis=0)) * now.scale**2) / now.scale**2

        heard = (
            None
            if state.heard is None
            else jnp.stack([seen(state.heard[0]), shares(state.heard[1])])
        )
        return state._replace(dual=seen(state.dual), z=shares(state.z), heard=heard)


def _either(chance: Array | None, new: Array, old: Array | None) -> Array:
    if chance is None or old is None:
        return new
    return jnp.where(chance, new, old) if chance.dtype == bool else old + chance * (new - old)


def _two_rounds(
    now: DistributedForwardBackward,
    state: DistributedState,
    y: Output,
    luck: _Luck,
    binds: Bool[Array, " m"] | None,
) -> DistributedState:
    game, graph, (u, dual, z, heard, samples, memory) = now.problem, now.graph, state
    memory, S = sense(now.sensitivity, memory, u, y)
    owners, columns, squares = owners_of(game), shared_rows(game, S).T, now.scale**2
    prices = (columns * dual[owners]).sum(axis=1)
    moved = _moves(now).of_all(u, y, prices, S, nudge_of(now.sensitivity, memory))

    def received(round: int, sent: ByPlayer) -> Array:
        if luck.arrives is None or heard is None:
            return sent[graph.senders]
        return _either(luck.arrives[round], sent[graph.senders], heard[round])

    dissent = graph.laplacian(dual, duals := received(0, dual))
    change = jnp.reshape(now.nu, (-1, 1)) * dissent / squares
    shares = received(1, _either(luck.wakes, z + 2 * change, z))
    excess = _own_excess(game, columns, moved, u, y) - graph.laplacian(z + 2 * change, shares)
    raised = dual + jnp.reshape(now.sigma, (-1, 1)) * (squares * excess - dissent)
    raised = jnp.where(raised <= 0 if binds is None else ~binds, 0.0, raised)
    return DistributedState(
        _either(None if luck.wakes is None else luck.wakes[owners, 0], moved, u),
        _either(luck.wakes, raised, dual),
        _either(luck.wakes, z + change, z),
        None if heard is None else jnp.stack([duals, shares]),
        None if samples is None else samples + 1,
        memory,
    )


def _moves(now: DistributedForwardBackward) -> Moves:
    game, players, steps = now.problem, players_of(now.problem), now.gamma
    if steps.shape != (game.nu,):
        steps = jnp.broadcast_to(steps, len(game.sizes))[owners_of(game)]
    return Moves(game, functools.partial(players.actions, players.admissible(steps)), now.max_step)


def _own_excess(game: Game, columns: Array, moved: Input, u: Input, y: Output) -> ByPlayer:
    """r. A player knows its own part of A u, but of C y only the whole."""
    count, on_inputs = len(game.sizes), len(game.coupling.A) if game.coupling else 0
    is_on_inputs = np.arange(columns.shape[1]) < on_inputs
    terms = columns * (2 * (moved - u)[:, None] + u[:, None] * is_on_inputs)
    if count < game.nu:
        terms = jax.ops.segment_sum(terms, owners_of(game), count, indices_are_sorted=True)
    common = shared_excess(game, jnp.zeros(game.nu), y) / count
    return jnp.where(common == -np.inf, -1.0, terms + common)
