"""Which of some fits is best: that which predicts rows it has not seen, with the fewest numbers."""

from collections.abc import Sequence

import numpy as np

from ._noise import memory
from ._regression import LeastSquares, OutputLog, Term, owners, slowest_of

_NEGLIGIBLE = 1e-5  # of y's range: a misfit that is worth no further pole


def scores(fits: Sequence[LeastSquares], is_lenient: bool = False) -> np.ndarray:
    """Of fits to the same rows. The least is the best, and a further number adds one."""
    rows, floor = len(fits[0].residual), least_misfit(fits[0].regression.series)
    lasting = min(memory(min(fits, key=misfit_of).residual), max(rows / 16, 1))
    price = price_of_number(rows / lasting)
    price = min(price, max(price_of_number(rows), 0.02)) if is_lenient else price
    errors = np.array([fit.held_out(max(round(min(lasting, rows / 50)), 1)) for fit in fits])
    # Slow noise buys a pole that lasts for much of the log, where a true one explains far more.
    errors *= [1 + 2 * min(2 * slowest_of(fit.terms) / rows, 1) ** 2 for fit in fits]
    return np.log(errors + floor) / price + [numbers_in(fit.terms, rows) for fit in fits]


def least_misfit(series: OutputLog) -> float:
    return _NEGLIGIBLE**2 + series.rounding**2


def misfit_of(fit: LeastSquares) -> float:
    return fit.misfit


def price_of_number(rows: float) -> float:
    """Of a number, in the logarithm of the squared error: more than it gains by chance."""
    return (np.log(rows) + 1) / rows


def numbers_in(terms: Sequence[Term], rows: int) -> float:
    """A drift is cheaper than a pole that does the same, and a long dead time is dear."""
    count = 0.0
    for i, ((source, response, _), owner) in enumerate(zip(terms, owners(terms), strict=True)):
        if source is None:
            count += 1.5 * response.order
            continue
        count += 1 + response.size + 0.3 * np.log1p(response.delay) + 30 * response.delay / rows
        count += response.order * (owner == i)
    return count
