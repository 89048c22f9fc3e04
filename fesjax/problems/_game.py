"""Generalized Nash games."""

from collections.abc import Callable, Sequence
from typing import Any, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arguments.convert import as_count
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._numerics.linalg import matmul, matvec
from .._numerics.types import Gain, Input, Matrix, Output, Scalar, Vector
from ._base import AbstractProblem, required
from ._players import AbstractPlayers, BatchedPlayers, Index, ListedPlayers
from ._polyhedron import Polyhedron
from ._sets import AbstractSet, Bound, Box, as_set, check_size


@final
class Game(AbstractProblem):
    """Player i minimises Jᵢ(y, uᵢ) over its own set, with y = h(u, w) and a shared A u <= b.

    The solution sought is the variational equilibrium, at which all players face one multiplier:
    0 ∈ F(u, y) + Aᵀλ + N(u) and 0 ∈ b - A u + N₊(λ), in z = (u, λ). The pseudo-gradient F stacks
    the total derivatives Fᵢ = ∂Jᵢ/∂uᵢ + (∂h/∂uᵢ)ᵀ ∂Jᵢ/∂y.

    Args:
        costs: One function `(y, u_i) -> number` per player. Or, with `players`, one function
            `(y, u_i, i)` for all, which is compiled once however many they are.
        inputs: One set per player, whose dimension is the size of its action, or 1 if it has none.
            With `players`, one set that each of them has, or a `Box` on all of u.
        coupling: A `Polyhedron` on all of u, or None.
        players, size: The number of players of one form, and the size of each action.
        outputs: A `Polyhedron` C y <= d that the players share too. It counts as further rows of A,
            which are C ∇ᵤh, and its multipliers follow those of `coupling`.
        local_outputs: Split y into equal parts, and give each cost only its player's part.

    >>> costs = [lambda y, u: (u[0] - 1) ** 2, lambda y, u: (u[0] - 0.5) ** 2]
    >>> game = fes.Game(costs, [fes.Box(), fes.Box()], coupling=fes.Polyhedron([[1, 1]], [1]))
    >>> game.pseudo_gradient(jnp.array([0.75, 0.25]), jnp.zeros(2), jnp.eye(2)).tolist()
    [-0.5, -0.5]
    """

    costs: Any
    inputs: Any
    coupling: Polyhedron | None
    outputs: Polyhedron | None
    sizes: tuple[int, ...] = eqx.field(static=True, repr=False)
    local_outputs: bool = eqx.field(static=True)

    def __init__(
        self,
        costs: Sequence[Callable[..., Any]] | Callable[..., Any],
        inputs: Sequence[AbstractSet] | AbstractSet | None = None,
        coupling: Polyhedron | None = None,
        *,
        players: int | None = None,
        size: int | None = None,
        local_outputs: bool = False,
        outputs: Polyhedron | None = None,
    ) -> None:
        inputs = Box() if inputs is None else inputs
        if callable(costs):
            if players is None:
                raise ValueError("With one function as costs, give the number of players.")
            self.costs, self.inputs = as_function("costs", costs), as_set("inputs", inputs)
            self.sizes = _equal_sizes(self.inputs, as_count("players", players), size)
        else:
            sets = [inputs] * len(costs) if isinstance(inputs, AbstractSet) else inputs
            if not costs or len(sets) != len(costs) or (players, size) != (None, None):
                raise ValueError(
                    f"Give one set in inputs for each of the {len(costs)} costs, not {len(sets)}, "
                    "and neither players nor size."
                )
            self.costs = tuple(as_function(f"costs[{i}]", cost) for i, cost in enumerate(costs))
            self.inputs = tuple(as_set(f"inputs[{i}]", local) for i, local in enumerate(sets))
            self.sizes = tuple(local.size or 1 for local in self.inputs)
        if coupling is not None:
            if not isinstance(coupling, Polyhedron) or coupling.within is not None:
                raise TypeError("coupling must be a Polyhedron(A, b); bounds belong in inputs.")
            check_size("coupling", coupling.size, self.nu, "the players' actions")
        if outputs is not None and (not isinstance(outputs, Polyhedron) or outputs.within):
            raise TypeError("outputs must be a Polyhedron(C, d), with a row for each limit.")
        self.coupling, self.outputs, self.local_outputs = coupling, outputs, bool(local_outputs)

    @property
    def nu(self) -> int:
        """The size of all actions together."""
        return sum(self.sizes)

    def as_game(self) -> "Game":
        return self

    def check_sizes(self, nu: int, ny: int) -> None:
        if nu != self.nu:
            raise ValueError(
                f"The players' actions have {self.nu} entries, but the plant has {nu} inputs. "
                "A set with scalar bounds counts as one; give it vectors for more."
            )
        if self.local_outputs and ny % len(self.sizes):
            raise ValueError(
                f"local_outputs cannot split {ny} outputs among {len(self.sizes)} players."
            )
        check_size("outputs", self.outputs and self.outputs.size, ny, "the plant's outputs")
        result_shape("costs", lambda y, u: self.at(0.0).player_costs(y, u), y=ny, u=nu)

    def player_costs(self, y: Output, u: Input) -> Vector:
        """Jᵢ(y, uᵢ) for each player, shape (players,)."""
        players = players_of(self)
        return players.map(
            lambda i: players.player(i).value(players.measurements(y, i), players.actions(u, i))
        )

    def pseudo_gradient(self, u: Input, y: Output, sensitivity: Gain) -> Input:
        """F(u, y), shape (nu,), given ∇ᵤh of shape (ny, nu)."""
        return responses(self, u, u, y, sensitivity, foresee=False)

    def objective(self, y: Output, u: Input) -> Scalar:
        return self.player_costs(y, u).sum()

    def violation(self, y: Output, u: Input) -> Scalar:
        """The sum of the amounts by which u and y break the shared constraints."""
        return jnp.maximum(shared_excess(self, u, y), 0.0).sum()

    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        u, dual = z[: self.nu], z[self.nu :]
        S, excess = required(sensitivity), shared_excess(self, u, y)
        priced = self.pseudo_gradient(u, y, S) + matvec(shared_rows(self, S).T, dual)
        slack = jnp.where(excess == -jnp.inf, 1.0, -excess)  # an infinite b never binds
        return jnp.concatenate([priced, slack])

    def resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        dual = v[self.nu :]
        return jnp.concatenate(
            [players_of(self).project(v[: self.nu]), jnp.where(dual <= 0, 0.0, dual)]
        )

    def start(self, u: Input, y: Output) -> Vector:
        return jnp.concatenate([players_of(self).project(u), jnp.zeros(count_shared(self))])

    def input(self, z: Vector, ny: int) -> Input:
        return z[: self.nu]

    def multipliers(self, z: Vector, y: Output) -> Vector:
        return z[self.nu :]

    def admissible_steps(self, steps: Vector, ny: int) -> Vector:
        return steps.at[: self.nu].set(players_of(self).admissible(steps[: self.nu]))

    def limits(self, ny: int) -> tuple[list[Bound], list[Bound]]:
        sets = [self.inputs] if callable(self.costs) else self.inputs
        return [bound for local in sets for bound in local.entry_bounds() or ()], []


def players_of(game: Game) -> AbstractPlayers:
    kind = BatchedPlayers if callable(game.costs) else ListedPlayers
    return kind(game.costs, game.inputs, game.sizes, game.local_outputs)


def count_shared(game: Game) -> int:
    return sum(len(limits.A) for limits in (game.coupling, game.outputs) if limits)


def shared_rows(game: Game, S: Gain | None = None) -> Matrix:
    """How each shared constraint moves with u. Those on y need the sensitivity."""
    rows = game.coupling.A if game.coupling else jnp.zeros((0, game.nu))
    return jnp.vstack([rows, matmul(game.outputs.A, required(S))]) if game.outputs else rows


def shared_excess(game: Game, u: Input, y: Output | None = None) -> Vector:
    excess = matvec(game.coupling.A, u) - game.coupling.b if game.coupling else jnp.zeros(0)
    if game.outputs is None:
        return excess
    return jnp.concatenate([excess, matvec(game.outputs.A, cast(Output, y)) - game.outputs.b])


def owners_of(game: Game) -> np.ndarray:
    """The player of each input."""
    return np.repeat(np.arange(len(game.sizes)), game.sizes)


def responses(game: Game, v: Input, u: Input, y: Output, S: Gain, foresee: bool = True) -> Input:
    """Each player's gradient if it alone moved from u to v, and y followed as S predicts."""
    players = players_of(game)

    def gradient(i: Index) -> Vector:
        block, action, seen = players.block(S, i), players.actions(v, i), players.measurements(y, i)
        if foresee:
            seen = seen + matvec(block, action - players.actions(u, i))
        return players.player(i).gradient(seen, action, block)

    return players.map(gradient)


def _equal_sizes(inputs: AbstractSet, players: int, size: int | None) -> tuple[int, ...]:
    given = inputs.size or 1
    on_all = inputs.is_box and given == players * (size or 1)
    size = as_count("size", size) if size is not None else 1 if on_all else given
    if not on_all and inputs.size not in (None, size):
        raise ValueError(
            f"inputs must have dimension {size}, or be a Box of dimension {players * size}, "
            f"but has dimension {given}."
        )
    return (size,) * players


def game_of(problem: AbstractProblem) -> Game | None:
    return cast(Game | None, problem.as_game())
