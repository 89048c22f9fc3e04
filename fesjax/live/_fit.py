"""A model of one input and one output, from a step and the step back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_MOST_ROWS = 300  # of a Hankel matrix


class Entry(NamedTuple):
    """x⁺ = A x + b u[k - delay], and y = c x + `direct` u[k - delay - 1]."""

    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    direct: float  # what has arrived in full after one tick, as a fractional dead time makes it
    delay: int

    @property
    def gain(self) -> float:
        return float(self.c @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.b) + self.direct)


class Fit(NamedTuple):
    entry: Entry
    level: float  # y before the step
    response: np.ndarray  # the model's, without that level
    score: float


def fit_pulse(y: np.ndarray, steps: int, most_order: int) -> Fit:
    """y ends in `steps` samples after a unit step, and as many after the step back.

    The poles come from a subspace method, and the rest from least squares on the simulated
    response. Of the orders and dead times, it takes the simplest that a further one hardly betters.
    """
    lead = len(y) - 2 * steps
    level, size = y[:lead].mean(), np.ptp(y) or 1.0
    y = (y - level) / size
    fits = [
        _least_squares(y, steps, A, c, delay, is_direct)
        for delay in _delays(y[lead : lead + steps], noise_in(y[:lead]))
        for A, c in _poles(y[lead:].reshape(2, steps)[:, delay:], most_order)
        for is_direct in (False, True)
    ]
    entry, shift, response, score = min(fits, key=lambda fit: fit.score)
    entry = entry._replace(c=entry.c * size, direct=entry.direct * size)
    return Fit(entry, level + shift * size, response * size, score)


def noise_in(settled: np.ndarray) -> float:
    return float(np.diff(settled).std() / np.sqrt(2))


def _delays(rise: np.ndarray, noise: float) -> list[int]:
    """A response may begin at any time before it stands out of the noise."""
    last = int(np.argmax(np.abs(rise) > 4 * noise + 2e-3 * np.abs(rise).max()))
    near = np.r_[np.linspace(0, last, 9).round(), last - np.arange(1, 4)]
    return np.unique(near.clip(0, len(rise) - 4)).astype(int).tolist()


def _poles(responses: np.ndarray, most_order: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A and c of each stable order. Centring a Hankel matrix's rows removes the final value."""
    rows = min(responses.shape[1] // 2, _MOST_ROWS)
    windows = sliding_window_view(responses, rows, axis=1)
    hankel = (windows - windows.mean(axis=1, keepdims=True)).reshape(-1, rows)
    observed = np.linalg.svd(hankel, full_matrices=False)[2].T
    yield np.zeros((0, 0)), np.zeros(0)
    for order in range(1, min(most_order, rows - 1) + 1):
        A = np.linalg.lstsq(observed[:-1, :order], observed[1:, :order])[0]
        if np.abs(np.linalg.eigvals(A)).max() < 1 - 1e-9:
            yield A, observed[0, :order]


def _least_squares(
    y: np.ndarray, steps: int, A: np.ndarray, c: np.ndarray, delay: int, is_direct: bool
) -> Fit:
    count, impulses, leap = len(y), c[None], A
    while len(impulses) < count:
        impulses, leap = np.vstack([impulses, impulses @ leap]), leap @ leap
    rises = np.c_[impulses[:count].cumsum(axis=0), np.ones((count, int(is_direct)))]

    def from_sample(first: int) -> np.ndarray:
        return np.pad(rises, ((first + delay, 0), (0, 0)))[:count]

    pulses = from_sample(count - 2 * steps) - from_sample(count - steps)
    weights = np.linalg.lstsq(np.c_[pulses, np.ones(count)], y)[0]
    response = pulses @ weights[:-1]
    misfit = np.mean((y - response - weights[-1]) ** 2) + 1e-14
    # Each number must cut the squared misfit by a tenth, or in a short test by what chance cannot.
    price = max(0.1, 2 * np.log(count) / count) * (2 * len(A) + is_direct + 1e-3 * delay)
    entry = Entry(A, weights[: len(A)], c, float(weights[-2]) if is_direct else 0.0, delay)
    return Fit(entry, float(weights[-1]), response, float(np.log(misfit) + price))
