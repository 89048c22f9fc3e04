"""Default gains, which meet Yi and Pavel's condition in whatever units the game has."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._compile.programs import executable
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.solve import solve
from ..._numerics.types import Input, Scalar, Vector
from ...problems._game import Game, owners_of, players_of, shared_rows
from ...problems._normal_map import inclusion_of, perturbed, solve_inclusion
from .._game_constants import PseudoGradient, extreme_eigenvalue
from .._sensitivity import Sensitivity, sensitivity_model
from ._graph import Graph


class GraphGains(NamedTuple):
    gamma: Array
    nu: Array
    sigma: Array
    scale: Array


@executable()
def default_gains(game: Game, sensitivity: Sensitivity, graph: Graph) -> GraphGains:
    """NaN unless the game is strongly monotone. One that is not affine is taken at its solution."""
    field = PseudoGradient(game, sensitivity_model(sensitivity).prepared())
    players, is_affine = players_of(game), field.is_affine()
    u = players.project(jnp.ones(game.nu))
    u = u if is_affine else _solution(field, u)
    y = field.output_at(u, is_affine)

    # In these units of u, each player's own curvature is one.
    jacobian = field.jacobian(u, y)
    units = players.admissible(jnp.diag(jacobian) ** -0.5)
    jacobian, rows = jacobian * units * units[:, None], shared_rows(game, field.sensitivity(u, y))
    inverse = solve(jacobian, jnp.eye(game.nu))
    beta = extreme_eigenvalue((inverse + inverse.T) / 2, 0)  # the constant of cocoercivity
    beta = jnp.where(beta > by_precision(1e-12, 1e-6) * jnp.diag(inverse).max(), beta, jnp.nan)

    # These three constants were chosen on the river basin's and Cournot's games.
    scale = 3 / jnp.sqrt(beta * or_else(jnp.mean((rows * units) ** 2, axis=1), 1.0))
    s, t = 0.1 / jnp.sqrt(beta), graph.connectivity / 30
    sizes, degrees = jnp.abs(scale[:, None] * rows * units), or_else(graph.degrees, 1.0)
    by_player = jax.ops.segment_sum(sizes.T, owners_of(game), len(degrees)).max(axis=1, initial=0.0)
    gamma = players.admissible(units**2 / (s * sizes.sum(axis=0) + 1 / beta))
    return GraphGains(
        gamma, 1 / (2 * degrees * t), 1 / (by_player / s + 2 * degrees * (1 / t + 1)), scale
    )


def _solution(field: PseudoGradient, start: Input) -> Input:
    """On the controller's own model of the plant, or else the start."""
    game, model = field.game, field.sensitivity

    def operator(z: Vector, _: None, perturbation: Scalar) -> Vector:
        y = perturbed(model.steady_output(z[: game.nu]), perturbation)
        return game.operator(z, y, model(z[: game.nu], y))

    y = model.steady_output(start)
    root = solve_inclusion(inclusion_of(game, len(y), operator), game.start(start, y))
    return jnp.where(root.found, root.z[: game.nu], lax.stop_gradient(start))
