"""The order and the dead time of one response, or of several that share their poles."""

import functools
from collections.abc import Iterator

import numpy as np

from ._curvature import bend
from ._regression import LeastSquares, Regression, Term
from ._response import Response
from ._scores import least_misfit, misfit_of, numbers_in, price_of_number, scores

_DAMPINGS = 0.6, 0.2, 0.05
Sources = tuple[int | None, ...]


class Choice:
    """Of the terms for some sources, which share their poles, beside the others of a fit."""

    def __init__(self, fit: LeastSquares, sources: Sources, longest: int) -> None:
        self.whole, self.sources, self.longest = fit.regression, sources, longest
        self.present = [term for term in fit.terms if term.source in sources]
        self.others = [term for term in fit.terms if term.source not in sources]
        series, pairs = fit.regression.series, zip(fit.terms, fit.directions(), strict=True)
        free = [own for term, own in pairs if term.source not in sources]
        self.regression = Regression(series, np.hstack([np.ones((len(series.y), 1)), *free]))
        self.rows, self.floor = len(fit.residual), least_misfit(series)
        self.price = price_of_number(self.rows)

    def best(self, max_order: int, is_first: bool) -> tuple[list[Term], bool]:
        """All terms, with these chosen anew or left out; and whether that was the strict choice."""
        candidates = [self.regression.solve([]), self.regression.refine(self.present)]
        candidates += self._candidates(max_order)
        # At first the other terms are too simple, and their errors pass for slow noise.
        chosen, strictly = (scores(candidates, lenient).argmin() for lenient in (is_first, False))
        return [*self.others, *candidates[chosen].terms], bool(chosen == strictly)

    def _is_curved(self, fit: LeastSquares, richer: LeastSquares) -> bool:
        return bend(self.whole.solve([*self.others, *fit.terms])).prevails(fit, richer)

    def _candidates(self, max_order: int) -> Iterator[LeastSquares]:
        """The best of each order, until two further poles have gained nothing."""
        static, is_tied = Response(np.zeros(0), is_prompt=True), len(self.sources) > 1
        if self.sources == (None,):
            first = [Term(None, static._replace(is_prompt=False))]
        elif is_tied:
            first = [Term(source, static, True) for source in self.sources]
        else:
            yield self.regression.solve(self._at_best_delays([Term(self.sources[0], static)]))
            delay = scanned(self.regression, self.sources[0], self.longest).response.delay
            first = [Term(self.sources[0], static._replace(delay=delay))]
        ladder, spare = [self.regression.solve(first)], self.rows - self.regression.others.shape[1]
        for order in range(1, min(max_order, spare // (3 + 3 * len(first))) + 1):
            fit = min(map(self.regression.refine, self._starts(ladder)), key=misfit_of)
            gained = np.log((min(map(misfit_of, ladder)) + self.floor) / (fit.misfit + self.floor))
            is_promising = order < 3 or bool(gained > self.price)
            ladder.append(functools.reduce(self._downhill, range(len(first) * is_promising), fit))
            if (order > 1 or self.sources == (None,)) and self._is_curved(*ladder[-2:]):
                return
            yield from self._variants(ladder[-1]) if is_promising else ()
            levels = [np.log(fit.misfit + self.floor) for fit in ladder]
            is_stale = order > 2 and min(levels[:-2]) - min(levels[-2:]) < 2 * self.price
            if is_stale or ladder[-1].misfit < self.floor / 100:
                return

    def _starts(self, ladder: list[LeastSquares]) -> Iterator[list[Term]]:
        """The last order with a further lag, and the one before with a further resonance."""
        count = len(self.regression.series.y)
        lags = real_poles(count, 2.5)[:, None]
        rates = np.geomspace(6 / count, 2.8, round(2 * np.log(count)))
        rings = np.exp(np.outer(rates, 1j - np.array(_DAMPINGS))).reshape(-1, 1)
        for simpler, added in zip(ladder[::-1], (lags, np.c_[rings, rings.conj()]), strict=False):
            poles = simpler.terms[0].response.poles()
            tried = (Response.with_poles(np.r_[poles, more]).angles for more in added)
            fits = [
                self.regression.solve([t.changed(angles=a) for t in simpler.terms]) for a in tried
            ]
            yield (best := list(min(fits, key=misfit_of).terms))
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

    def _changed(self, fit: LeastSquares, index: int, **fields: object) -> LeastSquares:
        terms = [term.changed(**fields) if i == index else term for i, term in enumerate(fit.terms)]
        return self.regression.refine(terms)

    def _downhill(self, fit: LeastSquares, index: int) -> LeastSquares:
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

    def _variants(self, fit: LeastSquares) -> Iterator[LeastSquares]:
        """A dead time lies between two ticks, or on either. A tied term may also be left out."""
        yield fit

        def score(fit: LeastSquares) -> float:
            return np.log(fit.misfit + self.floor) + self.price * numbers_in(fit.terms, self.rows)

        for i in reversed(range(len(fit.terms) * (self.sources != (None,)))):
            here = fit.terms[i].response.delay
            variants = [self._changed(fit, i, delay=d, is_prompt=False) for d in (here, here + 1)]
            if len(fit.terms) > 1:
                variants.append(self.regression.refine(fit.terms[:i] + fit.terms[i + 1 :]))
            yield from variants
            fit = min(fit, *variants, key=score)


def _is_far(terms: list[Term], others: list[Term]) -> bool:
    pairs = zip(terms, others, strict=True)
    return any(abs(one.response.delay - other.response.delay) > 1 for one, other in pairs)


def real_poles(count: int, ratio: float) -> np.ndarray:
    """Real poles, with time constants from a fraction of a tick to a good part of the log."""
    return np.exp(-1 / np.exp(np.arange(np.log(0.4), np.log(count / 3), np.log(ratio))))


def scanned(regression: Regression, source: int | None, longest_delay: int) -> Term:
    """The single lag and the dead time that explain the most."""
    lags = [Response.with_poles(p[None]) for p in real_poles(len(regression.series.y), 2.0)]
    scans = [regression.best_delay(Term(source, lag), longest_delay) for lag in lags]
    best = max(range(len(lags)), key=lambda i: scans[i][0])
    return Term(source, lags[best]._replace(delay=scans[best][1]))
