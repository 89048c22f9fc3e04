"""The times at which y is predicted, and how far inside its limits it must be at them.

docs/limits.md derives why that is enough for all times in between and after.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arguments.status import Status, fail_if
from ..._numerics.expm import expm
from ..._numerics.linalg import matmul
from ..._numerics.precision import just_after
from ..._numerics.solve import solve
from ..._numerics.structure import namespace
from ..._numerics.types import Gain, Input, Matrix, Output, Scalar, StatusCode
from ...plants._linear import LinearPlant
from ._responses import Responses

DRIFT = 1e-4  # of the margin: what y may differ from its prediction by, unnoticed


class Budget(NamedTuple):
    """How the margin is shared between the gaps of the rows and the time after the last."""

    responses: Responses
    reach: Input  # half the range of each input
    margin: Output  # infinite for an output without limits
    spacing: Scalar | None  # the user's own

    def _curvature(self) -> Output:
        xp = namespace(self)
        return xp.sum(xp.asarray(self.responses.curvature) * xp.asarray(self.reach), axis=-1)

    def gap(self, spacing: Scalar) -> Output:
        """η, the most by which y can bulge between two rows."""
        return spacing**2 / 8 * self._curvature()

    def longest_spacing(self) -> Scalar:
        """That at which η is a quarter of the margin."""
        xp = namespace(self)
        steepest = xp.max(self._curvature() / xp.asarray(self.margin))
        longest = xp.sqrt(2 / xp.maximum(steepest, 1e-37))
        return longest if self.spacing is None else xp.minimum(longest, self.spacing)

    def horizon(self) -> Scalar:
        """T, after which no past input moves y by what η leaves of the margin."""
        xp = namespace(self)
        times, tails, reach = map(xp.asarray, (*self.responses[1:3], self.reach))
        left = (0.75 - 2 * DRIFT) * xp.asarray(self.margin)
        has_settled = xp.all(2 * xp.sum(tails * reach, axis=-1) <= left, axis=-1)
        return xp.min(xp.where(has_settled, times, xp.inf))

    def rows_needed(self, tau: Scalar) -> Scalar:
        """A period is cut into equal parts, so its rows lie up to twice as close."""
        return self.horizon() * (1 / self.longest_spacing() + 1 / namespace(tau).asarray(tau)) + 1


class Lived(NamedTuple):
    """A period on a rig, which need not be as it was planned."""

    length: Scalar
    held: Input | None  # if it is known
    resolution: Input | float  # by how much the next input may miss the one that is asked for


class Forecast(NamedTuple):
    """With x = X u + δ, a step d leads to y = y_rest + `free` δ + `forced` d at each row."""

    X: Float[Array, "nx nu"]
    S: Gain
    transition: Matrix  # exp(Aτ)
    free: Float[Array, "nx ny rows"]
    forced: Float[Array, "nu ny rows"]
    gap: Output
    status: StatusCode
    lived: "Lived | None" = None

    @classmethod
    def at_rest(cls, model: LinearPlant, tau: Scalar | None) -> "Forecast":
        """Without rows, since none binds there. Without τ, the model settles at once."""
        X, (nx, nu), ny = -solve(model.A, model.B), model.B.shape, model.ny
        transition = jnp.zeros((nx, nx)) if tau is None else expm(model.A * tau)
        rows = jnp.zeros((nx, ny, 0)), jnp.zeros((nu, ny, 0))
        return cls(X, matmul(model.C, X), transition, *rows, jnp.zeros(ny), jnp.int32(Status.OK))

    @classmethod
    def of(cls, model: LinearPlant, budget: Budget, tau: Scalar, rows: int) -> "Forecast":
        parts = jnp.ceil(lax.stop_gradient(tau / just_after(budget.longest_spacing())))
        spacing, rest = tau / jnp.maximum(parts, 1), cls.at_rest(model, tau)
        free, leap = model.C[None], expm(model.A * spacing)
        while len(free) < rows:
            free = jnp.concatenate([free, matmul(free[: rows - len(free)], leap)])
            leap = matmul(leap, leap)
        forced = (rest.S - matmul(free, rest.X)).at[0].set(0.0)  # exactly, as y cannot jump
        too_few = ~((rows - 1) * spacing >= budget.horizon())
        return rest._replace(
            free=free.T,
            forced=forced.T,
            gap=budget.gap(spacing),
            status=fail_if(too_few, Status.TOO_MANY_ROWS),
        )
