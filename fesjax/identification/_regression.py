"""One output as a sum of responses, fitted to its simulated error by variable projection.

Only the poles are searched for. The weights, the offset and the state at each start of the log
are linear in y, and follow by least squares.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ._response import Response, later

_NUDGE, _RANK = 1e-6, 1e-9
Rows = Float[np.ndarray, "rows columns"]


class Term(NamedTuple):
    """A response to one input. Without an input, it is a drift that dies out."""

    source: int | None
    response: Response
    is_tied: bool = False  # whether it shares its poles with the others that are

    def changed(self, **fields: object) -> "Term":
        return self._replace(response=self.response._replace(**fields))  # type: ignore[arg-type]


def owners(terms: Sequence[Term]) -> list[int]:
    """For each term, the first that has its poles."""
    tied = [i for i, term in enumerate(terms) if term.is_tied]
    return [tied[0] if term.is_tied else i for i, term in enumerate(terms)]


def slowest_of(terms: Sequence[Term]) -> float:
    """The longest time constant of any response to an input, and at least a tick."""
    return max([1.0, *(term.response.slowest() for term in terms if term.source is not None)])


def by_owner(terms: Sequence[Term], blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Each term's columns for its angles, as columns for all the angles that are free."""
    sums: dict[int, np.ndarray] = {}
    for owner, block in zip(owners(terms), blocks, strict=True):
        sums[owner] = sums.get(owner, 0) + block
    return np.hstack(list(sums.values()))


class OutputLog(NamedTuple):
    """One output's part of a log, in units of the signals' ranges. Before it, u was zero."""

    u: Float[np.ndarray, "rows nu"]
    y: Float[np.ndarray, " rows"]
    is_used: Bool[np.ndarray, " rows"]
    starts: tuple[int, ...]  # the rows at which the state is unknown
    rounding: float  # of y

    def skipping(self, ticks: int) -> "OutputLog":
        """Without the rows after each start that inputs from before it may still reach."""
        is_used = self.is_used.copy()
        for start in self.starts:
            is_used[start : start + ticks] = False
        return self._replace(is_used=is_used, starts=tuple(s + ticks for s in self.starts))

    def columns(self, term: Term) -> Rows:
        """Those of its forced motion, and then of its free motion from each start."""
        (source, response, _), count = term, len(self.y)
        # The small level keeps a decay from ending in subnormal numbers, which are slow.
        blocks = [] if source is None else [response.basis(self.u[:, source] + 1e-60)]
        if starts := (int(self.is_used.argmax()),) if source is None else self.starts:
            free = response.states(np.eye(1, count + 1)[0] + 1e-60)[1:]
            blocks += [later(free, start) for start in starts]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def slopes(self, term: Term, columns: Rows, weights: np.ndarray) -> Rows:
        """Of its motion in each of its angles."""
        response, motion = term.response, columns @ weights
        nudged = response.angles + _NUDGE * np.eye(response.order)
        terms = (term.changed(angles=row) for row in nudged)
        slopes = [(self.columns(own) @ weights - motion) / _NUDGE for own in terms]
        return np.reshape(slopes, (response.order, len(motion))).T


def orthonormal(columns: Rows, sizes: np.ndarray | None = None) -> Rows:
    """A basis of their span, without what is only rounding at those sizes."""
    return decomposed(columns, sizes)[0]


def decomposed(columns: Rows, sizes: np.ndarray | None = None) -> tuple[Rows, np.ndarray]:
    """Q, and the matrix that takes weights of Q to weights of the columns."""
    sizes = np.linalg.norm(columns, axis=0) if sizes is None else sizes
    sizes = np.where(sizes > 1e-40, sizes, np.inf)
    left, strengths, right = np.linalg.svd(columns / sizes, full_matrices=False)
    kept = strengths > _RANK
    return left[:, kept], right[kept].T / strengths[kept] / sizes[:, None]


class Regression:
    """Some terms' fit to what the `others` cannot explain. Those have all the log's rows."""

    def __init__(self, series: OutputLog, others: Rows) -> None:
        self.series, self.others = series, orthonormal(others[series.is_used])
        self.nuisance, self.target = others, self.beside(series.y)

    def beside(self, columns: np.ndarray) -> np.ndarray:
        used = columns[self.series.is_used]
        return used - self.others @ (self.others.T @ used)

    def solve(self, terms: Sequence[Term]) -> "LeastSquares":
        return LeastSquares(self, tuple(terms))

    def refine(self, terms: Sequence[Term], precision: float = 5e-4) -> "LeastSquares":
        """With the poles that fit best, near these."""
        free = {owner: terms[owner].response.angles for owner in owners(terms)}
        ends = np.cumsum([0, *map(len, free.values())])

        @functools.lru_cache(2)
        def at(*angles: float) -> LeastSquares:
            parts = dict(zip(free, np.split(np.array(angles), ends[1:-1]), strict=False))
            pairs = zip(terms, owners(terms), strict=True)
            return self.solve([term.changed(angles=parts[owner]) for term, owner in pairs])

        if not 0 < ends[-1] < len(self.target):
            return self.solve(terms)
        found = scipy.optimize.least_squares(
            lambda angles: at(*angles).residual,
            np.concatenate(list(free.values())),
            lambda angles: -at(*angles).turns,
            method="lm",
            x_scale=1.0,
            ftol=precision,
            xtol=1e-9,
            gtol=1e-12,
            max_nfev=40,
        )
        return at(*found.x)

    def best_delay(self, term: Term, longest: int) -> tuple[float, int]:
        """The most squared error that the term's forced motion explains at any delay, and that."""
        is_used, count = self.series.is_used, len(self.series.y)
        basis = term.response._replace(delay=0).basis(self.series.u[:, term.source])
        known = np.zeros((count, self.others.shape[1] + 1))
        known[is_used] = np.column_stack([self.target, self.others])

        def by_delay(shifted: np.ndarray, fixed: np.ndarray) -> np.ndarray:
            sums = scipy.signal.fftconvolve(fixed, shifted[::-1], axes=0)
            return sums[count - 1 : count + longest]

        overlaps = by_delay(basis[:, :, None], known[:, None, :])
        squares = by_delay(basis[:, :, None] * basis[:, None, :], 1.0 * is_used[:, None, None])
        gram = squares - overlaps[..., 1:] @ overlaps[..., 1:].mT
        gram += 1e-9 * (squares.max() + 1e-100) * np.eye(basis.shape[1])
        explained = (overlaps[..., :1] * np.linalg.solve(gram, overlaps[..., :1])).sum(axis=(1, 2))
        # A periodic input fits as well a period later.
        noise = (self.target @ self.target - explained.max()) / len(self.target)
        delay = int(np.argmax(explained - 3 * max(noise, 0) * np.log1p(np.arange(len(explained)))))
        return explained[delay], delay


class LeastSquares:
    def __init__(self, regression: Regression, terms: tuple[Term, ...]) -> None:
        self.regression, self.terms, series = regression, terms, regression.series
        self.columns = [series.columns(term) for term in terms]
        joined = np.hstack([np.zeros((len(series.y), 0)), *self.columns])
        sizes = np.linalg.norm(joined[series.is_used], axis=0)
        self.span, to_weights = decomposed(regression.beside(joined), sizes)
        shares = self.span.T @ regression.target
        self.residual = regression.target - self.span @ shares
        ends = np.cumsum([own.shape[1] for own in self.columns], dtype=int)
        self.weights = np.split(to_weights @ shares, ends)[:-1]

    @property
    def misfit(self) -> float:
        return float(np.mean(self.residual**2))

    @functools.cached_property
    def slopes(self) -> list[Rows]:
        parts = zip(self.terms, self.columns, self.weights, strict=True)
        return [self.regression.series.slopes(*part) for part in parts]

    @property
    def turns(self) -> Rows:
        """The slopes of the fit in all angles, as far as no weight can do the same (Kaufman's)."""
        slopes = self.regression.beside(by_owner(self.terms, self.slopes))
        return slopes - self.span @ (self.span.T @ slopes)

    def motions(self) -> list[np.ndarray]:
        return [own @ weights for own, weights in zip(self.columns, self.weights, strict=True)]

    def directions(self) -> list[Rows]:
        """For each term, all the ways in which its motion can change."""
        return [np.hstack(pair) for pair in zip(self.columns, self.slopes, strict=True)]

    def held_out(self, block: int, folds: int = 10) -> float:
        """The mean squared error on rows that the fit has not seen, to first order in its poles.

        Blocks of rows are dealt to the folds in turn, so that each fold has some of every step.
        """
        span = np.hstack([self.span, orthonormal(self.turns)]) if self.terms else self.span
        fold, total = np.arange(len(self.residual)) // block % folds, 0.0
        for number in range(folds):
            rows, errors = span[fold == number], self.residual[fold == number]
            # What only these rows show, such as the state at the start, is no prediction.
            seen = 1.05 * np.eye(span.shape[1]) - rows.T @ rows
            total += np.sum((errors + rows @ np.linalg.solve(seen, rows.T @ errors)) ** 2)
        return total / len(self.residual)
