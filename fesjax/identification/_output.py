"""The fit of one output, in the log's own units, and what speaks against it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._bounds import gain_bounds
from ._regression import LeastSquares, OutputLog
from ._response import Response
from ._search import search

_LONGEST_DELAY = 1000  # ticks, each of which is a state
_VAGUE = 0.5  # of an output's largest response: a bound on a gain that says nothing
_FEWEST_ROWS, _FEWEST_LEVELS = 20, 8


class Entry(NamedTuple):
    response: Response
    weights: Float[np.ndarray, " size"]

    @property
    def gain(self) -> float:
        return float(self.response.gains() @ self.weights)


class Output(NamedTuple):
    entries: dict[int, Entry]  # by input
    offset: float
    bounds: Float[np.ndarray, " nu"]  # on the errors of the gains
    fitted: Float[np.ndarray, " rows"]  # NaN in the rows that were left out
    doubt: str | None


def fit_output(
    u: np.ndarray,
    y: np.ndarray,
    starts: tuple[int, ...],
    max_order: int,
    labels: tuple[str, tuple[str, ...]],
) -> Output:
    """`labels` are those of y and of the inputs."""
    is_used, moves = np.isfinite(y), np.ptp(u, axis=0)
    if is_used.sum() < _FEWEST_ROWS:
        raise ValueError(
            f"{labels[0]} has {is_used.sum()} samples, and a fit needs at least {_FEWEST_ROWS}."
        )
    middle, size = np.median(y[is_used]), np.ptp(y[is_used])
    if size <= (rounding := 64 * np.spacing(np.abs(y[is_used]).max())):
        return Output({}, middle, 0 * moves, y, None)
    _require_no_marks(u, y, labels[0])
    rounding = max(rounding, _resolution(y[is_used]) / 2)
    scaled = (u - u[0]) / moves, np.where(is_used, (y - middle) / size, 0.0)
    series = OutputLog(*scaled, is_used, starts, rounding / size)
    longest = min(int(is_used.sum()) // (3 * len(starts)), _LONGEST_DELAY)
    # A log often starts at rest, under its first input or with all inputs off.
    earlier = [u[0], 0 * u[0]][: (1 + u[0].any()) * (starts[0] == 0)]
    rested = [series._replace(u=(u - level) / moves, starts=starts[1:]) for level in earlier]
    fit, *_ = fits = search(series, rested, max_order, longest)
    zero = u[0] - moves * fit.regression.series.u[0]

    bounds, used = gain_bounds(fits), fit.regression.series.is_used
    fitted = np.full(len(y), np.nan)
    fitted[used] = y[used] - size * fit.residual
    motions = fit.motions()
    level = np.mean((series.y - sum(motions))[used])
    entries = {}
    for (source, response, _), weights, motion in zip(fit.terms, fit.weights, motions, strict=True):
        if source is None:
            level += motion[-1]
        else:
            entries[source] = Entry(response, weights[: response.size] * size / moves[source])
    offset = middle + size * level - sum(own.gain * zero[j] for j, own in entries.items())
    return Output(entries, offset, bounds * size / moves, fitted, _doubt(fit, bounds, *labels))


def _resolution(y: np.ndarray) -> float:
    """A sensor's, if all values are whole multiples of it apart, and else zero."""
    gaps = np.diff(np.unique(y))
    multiples = gaps / gaps.min()
    is_coarse = len(gaps) >= _FEWEST_LEVELS and np.abs(multiples - multiples.round()).max() < 0.05
    return float(gaps.min()) * is_coarse


def _require_no_marks(u: np.ndarray, y: np.ndarray, name: str) -> None:
    """Such as a logger's -999, while no input does the like."""

    def is_far(values: np.ndarray) -> np.ndarray:
        low, high = np.nanpercentile(values, [5, 95], axis=0)
        return (values < low - 3 * (high - low)) | (values > high + 3 * (high - low))

    if (rows := np.flatnonzero(is_far(y))).size and not is_far(u).any():
        raise ValueError(
            f"{name} is {y[rows[0]]:g} at tick {rows[0]}, far outside its other values. If that "
            "marks a fault, make such values NaN, or leave their rows out."
        )


def _doubt(fit: LeastSquares, bounds: np.ndarray, y: str, inputs: tuple[str, ...]) -> str | None:
    series, swings = fit.regression.series, [0.0]
    for (source, response, _), columns, weights in zip(
        fit.terms, fit.columns, fit.weights, strict=True
    ):
        if source is None:
            continue
        if (lag := response.slowest()) > len(series.y) / 2:
            return (
                f"{y} has not settled within the log: it follows {inputs[source]} with a time "
                f"constant of {lag:.3g} ticks, or sums it up. Record for longer, and hold each "
                "input until y rests. A plant that never rests needs an inner feedback first."
            )
        own = weights[: response.size]
        swings += [np.ptp(columns[:, : response.size] @ own), abs(response.gains() @ own)]
    if (source := _acting_at_once(fit)) is not None:
        return (
            f"{y} changes in the same row as {inputs[source]}. If each row holds the input that "
            "led up to its y, pass lag=0. If a controller has set u from that y, record moves of "
            "u that are made on purpose, and well above the noise."
        )
    if bounds.max() > _VAGUE * (max(swings) or 1.0):
        return (
            f"The log cannot tell the gain from {inputs[bounds.argmax()]} to {y}. Record larger "
            "steps of that input alone, and hold each until y rests."
        )
    return None


def _acting_at_once(fit: LeastSquares) -> int | None:
    """An input whose step in a row explains much of that row's misfit, and more than a trifle."""
    series, misses = fit.regression.series, np.diff(fit.residual)
    steps = np.diff(series.u[series.is_used], axis=0)
    for source, step in enumerate(steps.T):
        if (moved := step @ step) and (total := misses @ misses):
            explained = (step @ misses) ** 2 / moved
            is_sure = explained > 50 * (total - explained) / len(misses)
            if is_sure and explained > 0.2 * total and abs(step @ misses) > 0.01 * moved:
                return source
    return None
