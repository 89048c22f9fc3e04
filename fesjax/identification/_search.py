"""The orders and the dead times of one output's responses.

Each term in turn is chosen anew beside all the others, until none changes. Of its candidates, that
one wins which best predicts rows that it was not fitted to, with a price on each number.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ._curvature import bend
from ._noise import memory
from ._regression import Regression, Series, Solution, Term, owners, slowest_of
from ._response import Response

_MOST_ROUNDS, _DRIFT_ORDER = 4, 2
_NEGLIGIBLE = 1e-5  # of y's range: a misfit that is worth no further pole
_NEARLY = 6  # the most by which a rival may score worse
_DAMPINGS = 0.6, 0.2, 0.05
Sources = tuple[int | None, ...]


def search(
    series: Series, rested: Sequence[Series], max_order: int, longest_delay: int
) -> list[Solution]:
    """The best fit, and then any that is nearly as good.

    `rested` is the same log under each idea of a rest that it may start from. If one holds, the
    first transient tells of the gains too, which a short log needs.
    """
    guess = _first_guess(series, longest_delay)
    rough, *at_rest = (_jointly(own, guess) for own in (series, *rested))
    likeliest = min(at_rest, key=_misfit, default=None)
    if likeliest and likeliest.misfit < 4 * rough.misfit + _floor(series):
        known = likeliest.regression.series
        fits = _search(known, _first_guess(known, longest_delay), max_order, longest_delay)
        if _starts_so(fits[0], series):
            return fits
    return _search(series, guess, max_order, longest_delay)


def _starts_so(fit: Solution, unknown: Series) -> bool:
    """Whether a free state at the start would not be worth its numbers."""
    if any(term.source is None for term in fit.terms):
        return False
    free = _jointly(unknown, list(fit.terms))
    rows = free.regression.series.is_used[fit.regression.series.is_used]
    gained = np.log(
        (np.mean(fit.residual[rows] ** 2) + _floor(unknown)) / (free.misfit + _floor(unknown))
    )
    added = free.span.shape[1] - fit.span.shape[1]
    return gained <= max(added, 1) * _price(max(len(rows) / memory(free.residual), 16)) / 2


def _search(
    series: Series, guess: list[Term], max_order: int, longest_delay: int
) -> list[Solution]:
    inputs = tuple(range(series.u.shape[1]))

    def settled(terms: list[Term], groups: list[Sources], max_order: int) -> list[Term]:
        final_at: dict[Sources, set[tuple]] = {}  # the structure for which each choice stands
        for number, sources in itertools.product(range(_MOST_ROUNDS), groups):
            if final_at.get(sources) != _structure(terms):
                choice = _Choice(_jointly(series, terms), sources, longest_delay)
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
        scores = _scores(fits)
        ranked = sorted(zip(scores - scores.min(), range(2), strict=True))
        models = [models[i] for lead, i in ranked if lead <= _NEARLY]
    return [_jointly(series, terms, 1e-6) for terms in models]


def _scores(fits: Sequence[Solution], is_lenient: bool = False) -> np.ndarray:
    """Of fits to the same rows. The least is the best, and a further number adds one."""
    rows, floor = len(fits[0].residual), _floor(fits[0].regression.series)
    lasting = min(memory(min(fits, key=_misfit).residual), max(rows / 16, 1))
    price = _price(rows / lasting)
    price = min(price, max(_price(rows), 0.02)) if is_lenient else price
    errors = np.array([fit.held_out(max(round(min(lasting, rows / 50)), 1)) for fit in fits])
    # Slow noise buys a pole that lasts for much of the log, where a true one explains far more.
    errors *= [1 + 2 * min(2 * slowest_of(fit.terms) / rows, 1) ** 2 for fit in fits]
    return np.log(errors + floor) / price + [_numbers(fit.terms, rows) for fit in fits]


def _floor(series: Series) -> float:
    return _NEGLIGIBLE**2 + series.rounding**2


def _structure(terms: Iterable[Term]) -> set[tuple]:
    return {(source, own.order, own.delay, own.is_prompt) for source, own, _ in terms}


def _reach(terms: Iterable[Term]) -> int:
    return max((own.delay + own.is_prompt for _, own, _ in terms), default=0)


def _jointly(series: Series, terms: list[Term], precision: float = 1e-5) -> Solution:
    level = np.ones((len(series.y), 1))
    return Regression(series.skipping(_reach(terms)), level).refine(terms, precision)


def _lags(count: int, ratio: float) -> np.ndarray:
    """Real poles, with time constants from a fraction of a tick to a good part of the log."""
    return np.exp(-1 / np.exp(np.arange(np.log(0.4), np.log(count / 3), np.log(ratio))))


def _first_guess(series: Series, longest_delay: int) -> list[Term]:
    """A lag and a dead time for each input, beside a loose description of all else."""
    (count, nu), terms = series.u.shape, []
    loose = Response.with_poles(_lags(count, max(3.0, count**0.16)))
    for source in range(nu):
        others = [Term(other, loose) for other in range(nu) if other != source]
        columns = [np.ones((count, 1)), series.columns(Term(None, loose))]
        columns += [loose.basis(series.u[:, term.source]) for term in others]
        if sum(own.shape[1] for own in columns) > series.is_used.sum() / 3:
            columns = columns[:1]
        terms.append(_scanned(Regression(series, np.hstack(columns)), source, longest_delay))
    return terms


def _scanned(regression: Regression, source: int | None, longest_delay: int) -> Term:
    """The single lag and the dead time that explain the most."""
    lags = [Response.with_poles(p[None]) for p in _lags(len(regression.series.y), 2.0)]
    scans = [regression.best_delay(Term(source, lag), longest_delay) for lag in lags]
    best = max(range(len(lags)), key=lambda i: scans[i][0])
    return Term(source, lags[best]._replace(delay=scans[best][1]))


class _Choice:
    """Of the terms for some sources, which share their poles, beside the others of a fit."""

    def __init__(self, fit: Solution, sources: Sources, longest: int) -> None:
        self.whole, self.sources, self.longest = fit.regression, sources, longest
        self.present = [term for term in fit.terms if term.source in sources]
        self.others = [term for term in fit.terms if term.source not in sources]
        series, pairs = fit.regression.series, zip(fit.terms, fit.directions(), strict=True)
        free = [own for term, own in pairs if term.source not in sources]
        self.regression = Regression(series, np.hstack([np.ones((len(series.y), 1)), *free]))
        self.rows, self.floor = len(fit.residual), _floor(series)

    def best(self, max_order: int, is_first: bool) -> tuple[list[Term], bool]:
        """All terms, with these chosen anew or left out; and whether that was the strict choice."""
        candidates = [self.regression.solve([]), self.regression.refine(self.present)]
        candidates += self._candidates(max_order)
        # At first the other terms are too simple, and their errors pass for slow noise.
        chosen, strictly = (_scores(candidates, lenient).argmin() for lenient in (is_first, False))
        return [*self.others, *candidates[chosen].terms], bool(chosen == strictly)

    def _is_curved(self, fit: Solution, richer: Solution) -> bool:
        return bend(self.whole.solve([*self.others, *fit.terms])).prevails(fit, richer)

    def _candidates(self, max_order: int) -> Iterator[Solution]:
        """The best of each order, until two further poles have gained nothing."""
        static, is_tied = Response(np.zeros(0), is_prompt=True), len(self.sources) > 1
        if self.sources == (None,):
            first = [Term(None, static._replace(is_prompt=False))]
        elif is_tied:
            first = [Term(source, static, True) for source in self.sources]
        else:
            yield self.regression.solve(self._at_best_delays([Term(self.sources[0], static)]))
            delay = _scanned(self.regression, self.sources[0], self.longest).response.delay
            first = [Term(self.sources[0], static._replace(delay=delay))]
        ladder, spare = [self.regression.solve(first)], self.rows - self.regression.others.shape[1]
        for order in range(1, min(max_order, spare // (3 + 3 * len(first))) + 1):
            fit = min(map(self.regression.refine, self._starts(ladder)), key=_misfit)
            gained = np.log((min(map(_misfit, ladder)) + self.floor) / (fit.misfit + self.floor))
            is_promising = order < 3 or bool(gained > _price(self.rows))
            ladder.append(functools.reduce(self._downhill, range(len(first) * is_promising), fit))
            if (order > 1 or self.sources == (None,)) and self._is_curved(*ladder[-2:]):
                return
            yield from self._variants(ladder[-1]) if is_promising else ()
            levels = [np.log(fit.misfit + self.floor) for fit in ladder]
            is_stale = order > 2 and min(levels[:-2]) - min(levels[-2:]) < 2 * _price(self.rows)
            if is_stale or ladder[-1].misfit < self.floor / 100:
                return

    def _starts(self, ladder: list[Solution]) -> Iterator[list[Term]]:
        """The last order with a further lag, and the one before with a further resonance."""
        count = len(self.regression.series.y)
        lags, rates = (
            _lags(count, 2.5)[:, None],
            np.geomspace(6 / count, 2.8, round(2 * np.log(count))),
        )
        rings = np.exp(np.outer(rates, 1j - np.array(_DAMPINGS))).reshape(-1, 1)
        for simpler, added in zip(ladder[::-1], (lags, np.c_[rings, rings.conj()]), strict=False):
            poles = simpler.terms[0].response.poles()
            tried = (Response.with_poles(np.r_[poles, more]).angles for more in added)
            fits = [
                self.regression.solve([t.changed(angles=a) for t in simpler.terms]) for a in tried
            ]
            yield (best := list(min(fits, key=_misfit).terms))
            if self.sources != (None,) and _is_far(moved := self._at_best_delays(best), best):
                yield moved
        if len(self.sources) == 1 and [t.response.order for t in self.present] == [len(ladder)]:
            yield [self.present[0].changed(is_prompt=self.sources != (None,))]

    def _at_best_delays(self, terms: list[Term]) -> list[Term]:
        """For these poles, one after the other."""
        terms, series = list(terms), self.regression.series
        for i, term in enumerate(terms):
            beside = np.hstack(
                [self.regression.nuisance, *(series.columns(t) for t in terms if t is not term)]
            )
            regression = Regression(series, beside) if len(terms) > 1 else self.regression
            terms[i] = term.changed(delay=regression.best_delay(term, self.longest)[1])
        return terms

    def _changed(self, fit: Solution, index: int, **fields: object) -> Solution:
        terms = [term.changed(**fields) if i == index else term for i, term in enumerate(fit.terms)]
        return self.regression.refine(terms)

    def _downhill(self, fit: Solution, index: int) -> Solution:
        """In one term's dead time, by strides that grow while they succeed."""
        tried, stride = {fit.terms[index].response.delay}, int(self.sources != (None,))
        while stride:
            here = fit.terms[index].response.delay
            for delay in np.clip([here - stride, here + stride], 0, self.longest).tolist():
                if delay not in tried:
                    tried.add(delay)
                    if (moved := self._changed(fit, index, delay=delay)).misfit < fit.misfit:
                        fit, stride = moved, 2 * stride
                        break
            else:
                stride //= 2
        return fit

    def _variants(self, fit: Solution) -> Iterator[Solution]:
        """A dead time lies between two ticks, or on either. A tied term may also be left out."""
        yield fit

        def score(fit: Solution) -> float:
            numbers = _numbers(fit.terms, self.rows)
            return np.log(fit.misfit + self.floor) + _price(self.rows) * numbers

        for i in reversed(range(len(fit.terms) * (self.sources != (None,)))):
            here = fit.terms[i].response.delay
            variants = [self._changed(fit, i, delay=d, is_prompt=False) for d in (here, here + 1)]
            if len(fit.terms) > 1:
                variants.append(self.regression.refine(fit.terms[:i] + fit.terms[i + 1 :]))
            yield from variants
            fit = min(fit, *variants, key=score)


def _misfit(fit: Solution) -> float:
    return fit.misfit


def _is_far(terms: list[Term], others: list[Term]) -> bool:
    pairs = zip(terms, others, strict=True)
    return any(abs(one.response.delay - other.response.delay) > 1 for one, other in pairs)


def _price(rows: float) -> float:
    """Of a number, in the logarithm of the squared error: more than it gains by chance."""
    return (np.log(rows) + 1) / rows


def _numbers(terms: Sequence[Term], rows: int) -> float:
    """A drift is cheaper than a pole that does the same, and a long dead time is dear."""
    count = 0.0
    for i, ((source, response, _), owner) in enumerate(zip(terms, owners(terms), strict=True)):
        if source is None:
            count += 1.5 * response.order
            continue
        count += 1 + response.size + 0.3 * np.log1p(response.delay) + 30 * response.delay / rows
        count += response.order * (owner == i)
    return count
