"""A state-space model from the coefficients of a transfer function."""

import numpy as np
from numpy.polynomial import Polynomial

from .._numerics.types import Numbers
from ._zeros_poles import CANCELLED, IMPROPER, NOT_REAL, Matrices

# Shares of the sum of a polynomial's terms: what rounding leaves, and what still has six digits.
_ROUNDING, _KNOWN = 4e-15, 1e-10


def from_polynomials(numerators: Numbers, denominator: Numbers, is_discrete: bool) -> Matrices:
    """The controller form, in scaled time unless the poles are near one.

    It drops only common factors s, which closing a loop around an integrator leaves behind.
    """
    denominator = np.trim_zeros(np.atleast_1d(_real(denominator)), "f")
    numerators = np.atleast_2d(_real(numerators))
    while denominator[-1] == 0 and not np.any(numerators[:, -1:]):
        numerators, denominator = numerators[:, :-1], denominator[:-1]
    order = len(denominator) - 1
    if np.any(numerators[:, : -order - 1]):
        raise ValueError(IMPROPER)
    if np.isfinite(denominator).all() and np.isfinite(numerators).all():
        (_check_near_one if is_discrete else _check_near_zero)(numerators, denominator)
    padded = np.pad(numerators, ((0, 0), (order + 1, 0)))[:, -order - 1 :] / denominator[0]
    if order == 0:
        return np.zeros((0, 0)), np.zeros((0, 1)), padded[:, :0], padded
    feedback = denominator[1:] / denominator[0]
    A = np.vstack([-feedback, np.eye(order - 1, order)])
    C = padded[:, 1:] - padded[:, :1] * feedback
    # The states are derivatives of one another, in a unit of time near the poles' own.
    typical = abs(feedback[-1]) ** (1 / order) or 1.0
    units = (1.0 if 1 / 64 <= typical <= 64 else typical) ** -np.arange(1.0, order + 1)
    return A * units / units[:, None], np.eye(order, 1) / units[:, None], C * units, padded[:, :1]


def _real(coefficients: Numbers) -> np.ndarray:
    coefficients = np.asarray(coefficients)
    if np.any(np.abs(coefficients.imag) > 1e-9 * np.abs(coefficients.real)):
        raise ValueError(NOT_REAL)
    return coefficients.real.astype(float)


def _check_near_one(numerators: np.ndarray, denominator: np.ndarray) -> None:
    """Slow discrete poles make the terms cancel at z = 1, which is where the gain is taken."""
    shares = _shares_at_one(denominator)
    if shares[0] > _KNOWN:
        return
    if any(row.any() and _shares_at_one(row)[0] <= _KNOWN for row in numerators):
        raise ValueError(f"{CANCELLED.format('z = 1')} If nothing cancels, give it in state space.")
    # After the poles of integrators, the rest must stand clear of z = 1.
    if shares[shares > _ROUNDING][0] <= _KNOWN:
        raise ValueError(
            "system's poles crowd so near z = 1 that its coefficients no longer tell its gain. "
            "Give it in state space, in continuous time, or by its zeros and poles in SciPy."
        )


def _shares_at_one(coefficients: np.ndarray) -> np.ndarray:
    """The size of each derivative at 1, over that of its terms."""
    rising, shift = np.trim_zeros(coefficients, "f")[::-1], Polynomial([1, 1])
    return np.abs(Polynomial(rising)(shift).coef) / Polynomial(np.abs(rising))(shift).coef


def _check_near_zero(numerators: np.ndarray, denominator: np.ndarray) -> None:
    """A factor s that has been through a state-space model is a root of the size of rounding."""
    poles = np.abs(np.roots(denominator))
    near = 1e-13 * poles.max(initial=0.0)
    if np.any(poles <= near) and any(np.any(np.abs(np.roots(row)) <= near) for row in numerators):
        raise ValueError(CANCELLED.format("s = 0"))
