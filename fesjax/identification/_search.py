"""The model of one output: how its log starts, and which responses it has.

Each term in turn is chosen anew beside all the others, until none changes.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ._choice import Choice, Sources, real_poles, scanned
from ._noise import memory
from ._regression import LeastSquares, OutputLog, Regression, Term
from ._response import Response
from ._scores import least_misfit, misfit_of, price_of_number, scores

_MOST_ROUNDS, _DRIFT_ORDER = 4, 2
_NEARLY = 6  # the most by which a rival may score worse


def search(
    series: OutputLog, rested: Sequence[OutputLog], max_order: int, longest_delay: int
) -> list[LeastSquares]:
    """The best fit, and then any that is nearly as good.

    `rested` is the same log under each idea of a rest that it may start from. If one holds, the
    first transient tells of the gains too, which a short log needs.
    """
    guess = _first_guess(series, longest_delay)
    rough, *at_rest = (_jointly(own, guess) for own in (series, *rested))
    likeliest = min(at_rest, key=misfit_of, default=None)
    if likeliest and likeliest.misfit < 4 * rough.misfit + least_misfit(series):
        known = likeliest.regression.series
        fits = _search(known, _first_guess(known, longest_delay), max_order, longest_delay)
        if _starts_so(fits[0], series):
            return fits
    return _search(series, guess, max_order, longest_delay)


def _starts_so(fit: LeastSquares, unknown: OutputLog) -> bool:
    """Whether a free state at the start would not be worth its numbers."""
    if any(term.source is None for term in fit.terms):
        return False
    free = _jointly(unknown, list(fit.terms))
    rows = free.regression.series.is_used[fit.regression.series.is_used]
    floor = least_misfit(unknown)
    gained = np.log((np.mean(fit.residual[rows] ** 2) + floor) / (free.misfit + floor))
    added = free.span.shape[1] - fit.span.shape[1]
    return gained <= max(added, 1) * price_of_number(max(len(rows) / memory(free.residual), 16)) / 2


def _search(
    series: OutputLog, guess: list[Term], max_order: int, longest_delay: int
) -> list[LeastSquares]:
    inputs = tuple(range(series.u.shape[1]))

    def settled(terms: list[Term], groups: list[Sources], max_order: int) -> list[Term]:
        final_at: dict[Sources, set[tuple]] = {}  # the structure for which each choice stands
        for number, sources in itertools.product(range(_MOST_ROUNDS), groups):
            if final_at.get(sources) != _structure(terms):
                choice = Choice(_jointly(series, terms), sources, longest_delay)
                order = _DRIFT_ORDER if sources == (None,) else max_order
                terms, is_final = choice.best(order, is_first=number == 0)
                final_at[sources] = _structure(terms) if is_final else {()}
        return terms

    models = [settled(guess, [(source,) for source in (None, *inputs)], max_order)]
    if len(inputs) > 1:  # those of a physical plant often act through the same states
        most = max([2, *(term.response.order for term in models[0])]) + 1
        models.append(settled([], [inputs, (None,)], min(most, max_order)))
        alike = series.skipping(max(map(_reach, models)))
        fits = [Regression(alike, np.ones((len(series.y), 1))).refine(terms) for terms in models]
        marks = scores(fits)
        ranked = sorted(zip(marks - marks.min(), range(2), strict=True))
        models = [models[i] for lead, i in ranked if lead <= _NEARLY]
    return [_jointly(series, terms, 1e-6) for terms in models]


def _structure(terms: Iterable[Term]) -> set[tuple]:
    return {(source, own.order, own.delay, own.is_prompt) for source, own, _ in terms}


def _reach(terms: Iterable[Term]) -> int:
    return max((own.delay + own.is_prompt for _, own, _ in terms), default=0)


def _jointly(series: OutputLog, terms: list[Term], precision: float = 1e-5) -> LeastSquares:
    level = np.ones((len(series.y), 1))
    return Regression(series.skipping(_reach(terms)), level).refine(terms, precision)


def _first_guess(series: OutputLog, longest_delay: int) -> list[Term]:
    """A lag and a dead time for each input, beside a loose description of all else."""
    (count, nu), terms = series.u.shape, []
    loose = Response.with_poles(real_poles(count, max(3.0, count**0.16)))
    for source in range(nu):
        columns = [np.ones((count, 1)), series.columns(Term(None, loose))]
        columns += [loose.basis(series.u[:, other]) for other in range(nu) if other != source]
        if sum(own.shape[1] for own in columns) > series.is_used.sum() / 3:
            columns = columns[:1]
        terms.append(scanned(Regression(series, np.hstack(columns)), source, longest_delay))
    return terms
