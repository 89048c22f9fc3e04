"""How far the true gains may be from those of a fit.

A log cannot show that its model has enough poles, and a slow one would move a gain the most. So
each response is given one more, slower than its own, and the bound is that richer fit's.
"""

import numpy as np
from jaxtyping import Float

from ._curvature import bend
from ._noise import memory, spread
from ._regression import Solution, Term, by_owner, decomposed, slowest_of
from ._response import Response

_DEVIATIONS, _SLOWER, _NUDGE = 4.0, 3.0, 1e-6
# Standard deviations where the log is silent: of that pole's share of a gain, and of an angle.
_TAIL, _ANGLE = 0.1, 0.5


def gain_bounds(fits: list[Solution]) -> Float[np.ndarray, " nu"]:
    """On those of the first fit. They cover its rivals, and inputs that have no term."""
    gains, bounds = np.array([_gains_and_bounds(fit) for fit in fits]).swapaxes(0, 1)
    return np.max([bounds[0], *(np.abs(gains[1:] - gains[0]) + bounds[1:] / 2)], axis=0)


def _gains_and_bounds(fit: Solution) -> tuple[np.ndarray, np.ndarray]:
    series = fit.regression.series
    count, nu = series.u.shape
    forced = {term.source: term.response for term in fit.terms if term.source is not None}

    def with_effects(columns: np.ndarray, source: int | None, on_gain: np.ndarray) -> np.ndarray:
        """Below each column, what a unit of it adds to each gain."""
        effects = np.zeros((nu, columns.shape[1]))
        if source is not None:
            effects[source, : len(on_gain)] = on_gain
        return np.vstack([columns, effects])

    blocks, turns, gains = [with_effects(np.ones((count, 1)), None, np.zeros(0))], [], np.zeros(nu)
    for i, (source, response, _) in enumerate(fit.terms):
        weights = fit.weights[i][: response.size]
        blocks.append(with_effects(fit.columns[i], source, response.gains()))
        turns.append(with_effects(fit.slopes[i], source, _gain_slopes(response, weights)))
        if source is not None:
            gains[source] = response.gains() @ weights
    priors = [np.full(block.shape[1], np.inf) for block in blocks]
    if turns:
        blocks.append(by_owner(fit.terms, turns))
        priors.append(np.full(blocks[-1].shape[1], _ANGLE))
    for source in range(nu):
        own = forced.get(source)
        lag = max(own.slowest() if own else slowest_of(fit.terms), 1)
        lags = [min(_SLOWER * lag, count / 3)] + [lag / _SLOWER] * (own is None)
        lags[0] = lags[0] if lags[0] > 1.5 * lag or own is None else lag / 2
        tail = Response.with_poles(np.exp(-1 / np.array(lags)))
        tail = tail._replace(delay=own.delay if own else 0)
        blocks.append(with_effects(series.columns(Term(source, tail)), source, tail.gains()))
        priors.append(np.full(blocks[-1].shape[1], np.inf))
        priors[-1][: tail.size] = _TAIL * (abs(gains[source]) if own else 1) / tail.gains()

    columns, effects = np.split(np.hstack(blocks), [count])
    even, rows = bend(fit).even, len(fit.residual)
    level = np.sqrt(memory(rest := fit.residual - even) * np.mean(rest**2))
    doubted = np.diag(level / np.maximum(np.concatenate(priors), 1e-100))
    span, to_weights = decomposed(np.vstack([columns[series.is_used], doubted]))
    influences, assumed = np.split(span @ (effects @ to_weights).T, [rows])
    residual = rest - span[:rows] @ (span[:rows].T @ rest)
    # The fit has absorbed some of the noise, and a few independent rows tell its size poorly.
    independent = rows / memory(residual)
    freedom = max(independent - span.shape[1], 0.3 * independent, 1)
    widening = np.sqrt(independent / freedom) * (1 + 3 / freedom)
    deviation = np.hypot(
        widening * spread(influences, residual), level * np.linalg.norm(assumed, axis=0)
    )
    noise = _DEVIATIONS * deviation
    # A parabola's slope at the ends of a range is off by four times its largest misfit, or more.
    curvature = 4 * np.abs(even).max() * np.abs(gains) / max(np.abs(gains).sum(), 1.0)
    shift = np.abs(fit.residual @ influences)
    return gains, shift + np.hypot(noise, curvature) + 16 * series.rounding


def _gain_slopes(response: Response, weights: np.ndarray) -> np.ndarray:
    nudged = response.angles + _NUDGE * np.eye(response.order)
    changes = [response._replace(angles=row).gains() - response.gains() for row in nudged]
    return np.reshape(changes, (response.order, response.size)) @ weights / _NUDGE
