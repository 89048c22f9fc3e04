"""The monotonicity and Lipschitz constants of a game, and the gains that follow from them."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compile.programs import executable
from .._numerics.batching import one_by_one
from .._numerics.degrees import is_affine
from .._numerics.linalg import matmul, matvec, root, value_and_jacobian
from .._numerics.precision import by_precision
from .._numerics.structure import namespace
from .._numerics.types import Flag, Input, Matrix, Output, Scalar, Vector
from ..problems._game import Game, players_of, shared_rows
from ._sensitivity import AbstractSensitivity, Sensitivity, sensitivity_model

_SAMPLES = 64


@final
class GameConstants(eqx.Module):
    """Constants of the pseudo-gradient 𝔽(u) = F(u, h(u)).

    Attributes:
        monotonicity: μ, the least eigenvalue of the symmetric part of its Jacobian.
        lipschitz: ℓ, the largest norm of that Jacobian.
        exact: True if the game is affine. Otherwise both are estimates from sampled actions: the
            true μ may be smaller, and the true ℓ larger.
    """

    monotonicity: Scalar
    lipschitz: Scalar
    exact: bool = eqx.field(static=True)

    @property
    def strongly_monotone(self) -> Flag:
        xp = namespace(self)
        return xp.asarray(self.monotonicity) > by_precision(1e-12, 1e-6) * xp.asarray(
            self.lipschitz
        )


class PseudoGradient(eqx.Module):
    """A game as a controller sees it, through its sensitivity."""

    game: Game
    sensitivity: AbstractSensitivity

    def __call__(self, u: Input, y: Output) -> Input:
        return self.game.pseudo_gradient(u, y, self.sensitivity(u, y))

    def jacobian(self, u: Input, y: Output) -> Matrix:
        """Of 𝔽, with y following u."""
        S = self.sensitivity(u, y)
        return value_and_jacobian(lambda d: self(u + d, y + matvec(S, d)), jnp.zeros_like(u))[1]

    def output_at(self, u: Input, is_affine: bool) -> Output:
        """Any will do for the slopes of an affine game."""
        model = self.sensitivity
        return jnp.zeros(model.count_outputs(len(u))) if is_affine else model.steady_output(u)

    def is_affine(self) -> bool:
        nu = self.game.nu
        ny = self.sensitivity.count_outputs(nu)

        def joined(both: Vector) -> Vector:
            u, y = both[:nu], both[nu:]
            return jnp.concatenate([self(u, y), matvec(self.sensitivity(u, y), u)])

        return is_affine(joined, nu + ny)


def sample_actions(game: Game, around: Input) -> Matrix:
    """Seeded points of the local sets, at distances from 1/8 to 8 times the size of `around`."""
    rng = np.random.default_rng(0)
    offsets = rng.uniform(-1, 1, (_SAMPLES, game.nu)) * np.geomspace(1 / 8, 8, _SAMPLES)[:, None]
    offsets[0] = 0
    points = around + jnp.asarray(offsets, float) * jnp.maximum(jnp.abs(around), 1.0)
    return jax.vmap(players_of(game).project)(points)


@executable()
def game_constants(game: Game, sensitivity: Sensitivity, around: Input) -> GameConstants:
    field = PseudoGradient(game, sensitivity_model(sensitivity).prepared())
    exact = field.is_affine()

    def constants_at(u: Input) -> tuple[Scalar, Scalar]:
        jacobian = field.jacobian(u, field.output_at(u, exact))
        return extreme_eigenvalue((jacobian + jacobian.T) / 2, 0), spectral_norm(jacobian)

    if exact:
        return GameConstants(*constants_at(around), exact)
    low, high = lax.map(constants_at, sample_actions(game, around))
    # Points outside the costs' domain, such as a market with no supply, say nothing.
    valid = jnp.isfinite(low) & jnp.isfinite(high)
    low, high = jnp.min(low, where=valid, initial=jnp.inf), jnp.max(high, where=valid, initial=0.0)
    return GameConstants(jnp.where(valid.any(), low, jnp.nan), high, exact)


def extreme_eigenvalue(symmetric: Matrix, index: int) -> Scalar:
    """As a Rayleigh quotient, which has the right first derivative also at repeated values."""
    vector = one_by_one(lambda matrix: jnp.linalg.eigh(matrix)[1][:, index])(symmetric)
    return matmul(vector, matmul(symmetric, vector))


def spectral_norm(matrix: Matrix) -> Scalar:
    if min(matrix.shape) <= 1:
        return root(jnp.sum(matrix**2))
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return root(extreme_eigenvalue(matmul(wide, wide.T), -1))


@executable()
def lemma_gains(
    game: Game, sensitivity: Sensitivity, constants: GameConstants
) -> tuple[Vector, Scalar]:
    """γᵢ = 1 / (‖Aᵢ‖ + δ) and γ_c = 1 / (Σ ‖Aᵢ‖ + δ).

    Lemma 4 admits any δ > ℓ² / 2μ. Twice that bound contracts best, and keeps clear of its edge.
    """
    players, S = players_of(game), None
    if game.outputs:
        field = PseudoGradient(game, sensitivity_model(sensitivity).prepared())
        u = players.project(jnp.ones(game.nu))
        S = field.sensitivity(u, field.output_at(u, constants.exact))
    shared = shared_rows(game, S)
    delta = constants.lipschitz**2 / constants.monotonicity
    norms = players.map(lambda i: spectral_norm(shared[:, players.actions(jnp.arange(game.nu), i)]))
    return 1 / (norms + delta), 1 / (norms.sum() + delta)
