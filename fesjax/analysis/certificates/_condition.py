"""The matrix inequality that proves a sampled loop stable. docs/proofs.md derives it."""

from typing import NamedTuple

import numpy as np

from ..._numerics.structure import namespace
from ..._numerics.types import Flag, Matrix, Scalar
from ._algebra import inverse, is_definite, iterated, product, symmetric
from ._sampled import DOUBLINGS, SampledLoop

MEMORIES = 0.0, 0.25, 0.5, 0.75, 0.9, 0.99  # values of h; a larger one can be worse
SECTOR_WEIGHTS = tuple(np.geomspace(0.01, 30, 29))
_SLACK, _MARGIN, _ROUNDING = 1e-7, 1e-9, 1e-13


class Multipliers(NamedTuple):
    h: Scalar | float
    D: np.ndarray
    lam: Scalar | float


def storage_for(
    loop: SampledLoop, multipliers: Multipliers, rate: float = 1.0
) -> tuple[Matrix, Flag]:
    """P, and whether it proves the rate, for one vertex of a loop in its own units.

    P solves a Riccati equation, by doubling. Nothing rests on that, since P is then checked.
    """
    (A, B, W, S, F, Y), (h, D, lam), xp = loop, multipliers, namespace(loop, multipliers)
    (n, nu), nq = B.shape, len(S)
    held = xp.pad(B.T, ((0, 0), (0, nu + nq)))
    new = np.eye(nu, n + nu + nq, n)
    excess = np.eye(nq, n + nu + nq, n + nu)
    # Each factor is a linear map of (ξ, v, q).
    tested = D[:, None] * (new - h * held)
    residual, bound = xp.hstack([F - product(W, B.T), W, S.T]), xp.pad(Y, ((0, 0), (0, nu + nq)))
    supply = -2 * symmetric(product(tested.T, residual))
    supply = supply + lam * (product(bound.T, bound) - excess.T @ excess)
    Q, N, R = supply[:n, :n], supply[:n, n:], inverse(supply[n:, n:])
    driven = xp.pad(B, ((0, 0), (0, nq)))
    start = (
        (A - product(driven, R, N.T)) / rate,
        product(driven, R, driven.T) / rate**2,
        Q + _SLACK * np.eye(n) - product(N, R, N.T),
    )
    P = symmetric(iterated(_doubled, start, DOUBLINGS)[2]) / rate**2
    advance, before = xp.hstack([A, driven]), rate**2 * xp.pad(P, (0, nu + nq))
    change = symmetric(product(advance.T, P, advance)) - before + supply
    terms = product(abs(advance.T), abs(P), abs(advance)) + abs(before)
    terms = terms + 2 * symmetric(product(abs(tested.T), abs(residual))) + abs(supply)
    margin = xp.diag(_MARGIN + _ROUNDING * terms.sum(axis=1))
    is_positive = is_definite(P - _ROUNDING * xp.diag(abs(P).sum(axis=1)))
    return P, is_positive & is_definite(-change - margin) & (h <= rate**2)


def _doubled(carry: tuple[Matrix, Matrix, Matrix]) -> tuple[Matrix, Matrix, Matrix]:
    a, G, H = carry
    Z = inverse(np.eye(len(a)) + product(G, H))
    aZ = product(a, Z)
    return product(aZ, a), G + product(aZ, G, a.T), H + product(a.T, H, Z, a)


def vertex_of(loop: SampledLoop, index: int) -> SampledLoop:
    return loop._replace(F=loop.F[index], Y=loop.Y[index])


def plain_multipliers(loop: SampledLoop) -> list[Multipliers]:
    """Those with D = I, which hold for any convex set."""
    weights, D = SECTOR_WEIGHTS if len(loop.S) else (0.0,), np.ones(len(loop.W))
    return [Multipliers(h, D, lam) for h in MEMORIES for lam in weights]
