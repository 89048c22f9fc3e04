"""The best proof for one known loop at its own period: the least rate, or the largest error."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np

from ._certified import holds_throughout
from ._condition import Multipliers, plain_multipliers, storage_for, vertex_of
from ._parts import ProjectedStep
from ._reading import Unprovable
from ._sampled import Copies, SampledLoop, in_units, own_units

_SCALINGS = [2 ** (sign * k / 4) for k in range(1, 9) for sign in (1, -1)]
_MOST_SCALED_INPUTS, _MOST_SCALED_STATES = 4, 40  # beyond which the search takes too long


@dataclasses.dataclass(frozen=True)
class PeriodProof:
    """All that it takes to check a proof at one period, in the loop's own units.

    ξ is the distance from rest of the plant's state, the held input e = Bᵀξ and the past inputs.
    With the next input v, it obeys ξ⁺ = A ξ + B v. At each vertex i, P[i] is positive definite, and

        ξ⁺ᵀP[i] ξ⁺ - rate² ξᵀP[i] ξ - 2 (v - h e)ᵀD (W (v - e) + F[i] ξ + Sᵀq)
            + lam (‖Y[i] ξ‖² - ‖q‖²)

    is negative for all (ξ, v, q) but zero. docs/proofs.md says why that proves the rate.

    Attributes:
        A, B: Of shapes (n, n) and (n, nu).
        W, D: The step's metric and a positive diagonal multiplier, each (nu, nu).
        P, F: Of shapes (vertices, n, n) and (vertices, nu, n). One plant has one vertex.
        S, Y: Of shapes (nq, nu) and (vertices, nq, n), where nq is 0 without `curvature`.
        h, lam, rate: Numbers, with 0 <= h <= rate².
    """

    A: np.ndarray
    B: np.ndarray
    W: np.ndarray
    S: np.ndarray
    F: np.ndarray
    Y: np.ndarray
    P: np.ndarray
    D: np.ndarray
    h: float
    lam: float
    rate: float


@np.errstate(all="ignore")
def fastest_proof(copies: Copies, step: ProjectedStep, errors: np.ndarray) -> PeriodProof:
    given = copies.under(step, errors)
    units = own_units(given)
    loop = in_units(given, *units)
    for candidates in _multipliers(loop, step):
        rate, best = _best(candidates, lambda own, r: holds_throughout(loop, own, r), 1.0, 0.0)
        if best is not None:
            P = np.stack(
                [storage_for(vertex_of(loop, i), best, rate)[0] for i in range(len(loop.F))]
            )
            matrices = (*map(np.array, given), P / units[0] / units[0][:, None], np.diag(best.D))
            return PeriodProof(*matrices, float(best.h), float(best.lam), rate)  # type: ignore[call-arg, arg-type]
    raise Unprovable("no multiplier passes the test at this period")


@np.errstate(all="ignore")
def largest_error(copies: Copies, step: ProjectedStep) -> float:
    """The same in every gain, and at most 1."""

    def scaled(error: float) -> SampledLoop:
        loop = copies.under(step, np.full(step.S.shape, error))
        return in_units(loop, *own_units(loop))

    candidates = [own for group in _multipliers(scaled(0.0), step) for own in group]
    error, _ = _best(candidates, lambda own, error: holds_throughout(scaled(error), own), 0.0, 1.0)
    return error


def _multipliers(loop: SampledLoop, step: ProjectedStep) -> Iterable[list[Multipliers]]:
    """Groups to try in turn. Where each input is projected by itself, one may weigh more."""
    yield (plain := plain_multipliers(loop))
    n, nu = loop.B.shape
    if step.is_separable and 1 < nu <= _MOST_SCALED_INPUTS and n <= _MOST_SCALED_STATES:
        inputs = np.eye(nu)[1:] if nu == 2 else np.eye(nu)
        yield [
            own._replace(D=factor**one)
            for factor in _SCALINGS
            for one in inputs
            for own in plain[:: 4 if step.spread else 1]
        ]


def _best(
    candidates: list[Multipliers],
    holds: Callable[[Multipliers, float], bool],
    easiest: float,
    hardest: float,
) -> tuple[float, Multipliers | None]:
    """By bisection, for each candidate that beats the best so far. Each value kept has passed."""
    value, best, resolution = easiest, None, 1e-6 * (hardest - easiest)
    for own in candidates:
        if not holds(own, passed := value if best is None else value + resolution):
            continue
        failed = hardest
        while abs(failed - passed) > abs(resolution):
            middle = (passed + failed) / 2
            passed, failed = (middle, failed) if holds(own, middle) else (passed, middle)
        value, best = passed, own
        if abs(hardest - value) <= 2 * abs(resolution):
            break
    return value, best
