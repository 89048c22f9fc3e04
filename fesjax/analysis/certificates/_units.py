"""Units for an affine loop that follow from the loop alone, so that its proof does too."""

from typing import NamedTuple, cast

import numpy as np
import scipy  # which imports its packages on first use

from ..._numerics.scaling import balancing, or_else, own_rates
from ..._numerics.structure import reached_from
from ..._numerics.types import Matrix
from ._affine_loop import AffineLoop


class Units(NamedTuple):
    """The user's x and u are these times the new ones."""

    x: np.ndarray
    u: np.ndarray


def in_own_units(loop: AffineLoop) -> tuple[AffineLoop, Units]:
    """W gets a unit diagonal, and each state is as easily moved as it is felt."""
    u = or_else(np.abs(np.diag(loop.W)), 1.0) ** -0.5
    x = np.asarray(balancing(cast(Matrix, loop.A)))
    for _ in range(3 if len(x) else 0):  # each pass solves the Lyapunov equations more accurately
        x = x * _balance(_rescaled(loop, Units(x, u)))
    return _rescaled(loop, Units(x, u)), Units(x, u)


def _balance(loop: AffineLoop) -> np.ndarray:
    """From the diagonals of the two Gramians, as far as rounding lets them be known."""
    A, X, E = loop.A / own_rates(cast(Matrix, loop.A)).max(), loop.by_input, loop.F_y @ loop.C
    reached = np.diag(scipy.linalg.solve_continuous_lyapunov(A, -X @ X.T))
    felt = np.diag(scipy.linalg.solve_continuous_lyapunov(A.T, -E.T @ E))
    is_reached = reached_from(np.abs(X).sum(1) > 0, A.T != 0)
    is_felt = reached_from(np.abs(E).sum(0) > 0, A != 0)
    reached, felt = (
        np.maximum(gramian, 1e-15 * gramian.max() + 1e-300) for gramian in (reached, felt)
    )
    # A state that plays only one of the two parts gets a modest share in that.
    typical = np.sqrt(reached * felt)[is_reached & is_felt].max(initial=0.0) or 1.0
    squares = np.where(
        is_reached, np.where(is_felt, np.sqrt(reached / felt), reached / typical), typical / felt
    )
    return np.sqrt(np.where(is_reached | is_felt, squares, 1.0))


def _rescaled(loop: AffineLoop, units: Units) -> AffineLoop:
    x, u = units
    return loop._replace(
        A=loop.A * x / x[:, None],
        C=loop.C * x,
        by_input=loop.by_input * u / x[:, None],
        by_disturbance=loop.by_disturbance / x[:, None],
        D=loop.D * u,
        carried=loop.carried * x / x[:, None],
        tick=loop.tick * x / x[:, None],
        kicked=loop.kicked * u / x[:, None],
        F_u=loop.F_u * u * u[:, None],
        F_y=loop.F_y * u[:, None],
        W=loop.W * u * u[:, None],
        coordination=loop.coordination * u * u[:, None],
    )
