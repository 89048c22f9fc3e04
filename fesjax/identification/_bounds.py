"""How far the true gains may be from those of a fit.

A log cannot show that its model has enough poles, and a slow one would move a gain the most. So
each response is given more, slower than its own, and the bound is that of such a richer fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._curvature import bend
from ._noise import memory, spread
from ._regression import LeastSquares, Term, by_owner, decomposed, slowest_of
from ._response import Response

_SLOWER, _NUDGE = 3.0, 1e-6
# Standard deviations where the log is silent: of a further pole's share of a gain, and of an angle.
_TAIL, _ANGLE = 0.25, 0.5
Gains = Float[np.ndarray, " nu"]


def gain_bounds(fits: list[LeastSquares]) -> Gains:
    """On those of the first fit. They cover its rivals, and inputs that have no term."""
    gains, bounds = (np.array([of(fit) for fit in fits]) for of in (_gains, _bounds))
    return np.max([bounds[0], *(np.abs(gains[1:] - gains[0]) + bounds[1:] / 2)], axis=0)


def _gains(fit: LeastSquares) -> Gains:
    gains = np.zeros(fit.regression.series.u.shape[1])
    for (source, response, _), weights in zip(fit.terms, fit.weights, strict=True):
        if source is not None:
            gains[source] = response.gains() @ weights[: response.size]
    return gains


def _bounds(fit: LeastSquares) -> Gains:
    series, even, sizes = fit.regression.series, bend(fit).even, np.abs(_gains(fit))
    count = len(series.y)

    def next_slower(lag: float) -> list[float]:
        return [min(_SLOWER * lag, count / 3) if lag < count / 4.5 else lag / 2]

    def all_slower(lag: float) -> list[float]:
        return next_slower(lag) + [own for own in count / 10 / 4.0 ** np.arange(6) if own > 6 * lag]

    # A parabola's slope at the ends of a range is off by four times its largest misfit, or more.
    curvature = 4 * np.abs(even).max() * sizes / max(sizes.sum(), 1.0)
    bounds = []
    for lags, deviations in (next_slower, 4), (all_slower, 2.5):
        shift, deviation = _with(fit, [*_own(fit), *_tails(fit, lags)], fit.residual - even)
        bounds.append(np.abs(shift) + np.hypot(deviations * deviation, curvature))
    return np.max(bounds, axis=0) + series.rounding


class _Freedom(NamedTuple):
    """Ways in which a fit can change."""

    columns: Float[np.ndarray, "rows n"]
    effects: Float[np.ndarray, "nu n"]  # of a unit of each, on the gains
    priors: Float[np.ndarray, " n"]  # their standard deviations where the log is silent

    @classmethod
    def of(
        cls, columns: np.ndarray, nu: int, source: int | None, on_gain: np.ndarray
    ) -> "_Freedom":
        effects = np.zeros((nu, columns.shape[1]))
        if source is not None:
            effects[source, : len(on_gain)] = on_gain
        return cls(columns, effects, np.full(columns.shape[1], np.inf))


def _own(fit: LeastSquares) -> list[_Freedom]:
    count, nu = fit.regression.series.u.shape
    linear, turns = [_Freedom.of(np.ones((count, 1)), nu, None, np.zeros(0))], []
    for i, (source, response, _) in enumerate(fit.terms):
        on_gain = _gain_slopes(response, fit.weights[i][: response.size])
        linear.append(_Freedom.of(fit.columns[i], nu, source, response.gains()))
        turns.append(_Freedom.of(fit.slopes[i], nu, source, on_gain))
    if turns:
        columns, effects = (by_owner(fit.terms, [own[k] for own in turns]) for k in (0, 1))
        linear.append(_Freedom(columns, effects, np.full(columns.shape[1], _ANGLE)))
    return linear


def _tails(fit: LeastSquares, lags: Callable[[float], list[float]]) -> list[_Freedom]:
    """Single lags beside each response, or in the place of one that was not found."""
    series, tails, sizes = fit.regression.series, [], np.abs(_gains(fit))
    responses = {term.source: term.response for term in fit.terms}
    for source, size in enumerate(sizes):
        own = responses.get(source)
        slowest = max(own.slowest(), 1) if own else slowest_of(fit.terms)
        for lag in lags(slowest) + ([] if own else [slowest, slowest / _SLOWER]):
            tail = Response.with_poles(np.exp([-1 / lag]))._replace(delay=own.delay if own else 0)
            freedom = _Freedom.of(
                series.columns(Term(source, tail)), len(sizes), source, tail.gains()
            )
            freedom.priors[0] = _TAIL * (size if own else 1) / tail.gains()[0]
            tails.append(freedom)
    return tails


def _with(fit: LeastSquares, freedoms: list[_Freedom], noise: np.ndarray) -> tuple[Gains, Gains]:
    """How the gains would move with these freedoms, and their standard deviations then."""
    columns, effects, priors = map(np.hstack, zip(*freedoms, strict=True))
    rows, level = len(noise), np.sqrt(memory(noise) * np.mean(noise**2))
    doubted = np.diag(level / np.maximum(priors, 1e-100))
    span, to_weights = decomposed(np.vstack([columns[fit.regression.series.is_used], doubted]))
    influences, assumed = np.split(span @ (effects @ to_weights).T, [rows])
    left = noise - span[:rows] @ (span[:rows].T @ noise)
    # The fit has absorbed some of the noise, and a few independent rows tell its size poorly.
    independent = rows / memory(left)
    spare = max(independent - span.shape[1], 0.3 * independent, 1)
    measured = np.sqrt(independent / spare) * (1 + 3 / spare) * spread(influences, left)
    return fit.residual @ influences, np.hypot(measured, level * np.linalg.norm(assumed, axis=0))


def _gain_slopes(response: Response, weights: np.ndarray) -> np.ndarray:
    nudged = response.angles + _NUDGE * np.eye(response.order)
    changes = [response._replace(angles=row).gains() - response.gains() for row in nudged]
    return np.reshape(changes, (response.order, response.size)) @ weights / _NUDGE
