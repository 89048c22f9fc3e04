"""Points that cover ranges of parameters, or are drawn from their distributions."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arguments.convert import as_count, is_distribution
from ._ranges import as_range, sobol

_MOST_NUMBERS = 2**28


class _Law(NamedTuple):
    """It turns `width` uniform numbers per point into values, or else draws by itself."""

    width: int
    draw: Callable[[np.ndarray, np.random.Generator], np.ndarray]


def sample(
    bounds: Mapping[Any, Any], count: int, *, seed: int = 0, independent: bool = False
) -> dict[tuple[str, ...], Any]:
    """Axes for `sweep` that cover many parameters evenly with few points: a scrambled Sobol set.

    The points lie along one dimension, `point`. Join them to other axes with `|`, or give them to
    `tune` or `compare` as `over=`.

    Args:
        bounds: By name, `(lower, upper)`, `(lower, upper, "log")` or one of SciPy's distributions.
            Arrays as bounds or parameters, a list of distributions and a multivariate one give
            vectors. A single number fills all the entries of its path alike. A tuple of names
            takes the entries of one vector, and so may be correlated.
        count: Best a power of two.
        independent: Draw at random instead, as `probability` does. A multivariate distribution is
            always drawn so.

    >>> from scipy import stats
    >>> axes = fes.sample({"tau": (1, 8), "controller.gamma": stats.lognorm(0.2, scale=0.5)}, 64)
    >>> [(name, len(values)) for key in axes for name, values in zip(key, axes[key])]
    [('tau', 64), ('controller.gamma', 64)]
    """
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError(f"bounds must be like {{'tau': (1, 8)}}, but is {bounds!r:.80}.")
    laws, count = {key: _as_law(key, own) for key, own in bounds.items()}, as_count("count", count)
    widths, random = [law.width for law in laws.values()], np.random.default_rng(seed)
    if count * (width := max(sum(widths), 1)) > _MOST_NUMBERS:
        raise ValueError(f"{count:,} points of {width} numbers are above {_MOST_NUMBERS:,} in all.")
    shares = random.random((count, width)) if independent else sobol(width, count, seed)
    columns: list[tuple[str, np.ndarray]] = []
    for (key, law), own in zip(laws.items(), np.hsplit(shares, np.cumsum(widths)), strict=False):
        values = law.draw(own, random)
        if not np.isfinite(values).all():
            raise ValueError(f"The distribution of {key} gives NaN. Check its parameters.")
        if isinstance(key, tuple) and values.shape[1:2] != (len(key),):
            raise ValueError(f"{key} needs {len(key)} entries, but gets shape {values.shape[1:]}.")
        is_joint = isinstance(key, tuple)
        columns += zip(key, values.swapaxes(0, 1), strict=True) if is_joint else [(key, values)]
    names, drawn = zip(*columns, strict=True)
    return {names: drawn}


def _as_law(name: Any, given: Any) -> _Law:
    if isinstance(given, list | tuple) and any(map(is_distribution, given)):
        return _stacked([_as_law(name, entry) for entry in given])
    if not is_distribution(given):
        if isinstance(name, tuple):
            raise TypeError(f"{name} needs a distribution. Give bounds for each name by itself.")
        span = as_range(name, given)
        return _Law(span.lower.size, lambda own, _: span.at(own.reshape(-1, *span.lower.shape)))
    if (quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None)) is None:
        # SciPy drops the axis of a single draw.
        return _Law(0, lambda own, random: given.rvs(len(own) + 1, random_state=random)[1:])
    try:
        shape = np.shape(quantile(0.5))
    except TypeError:
        raise TypeError(f"The distribution of {name} needs its parameters.") from None

    def draw(shares: np.ndarray, _: object) -> np.ndarray:
        values = np.asarray(quantile(shares.reshape(-1, *shape).clip(min=2**-53)))
        is_whole = hasattr(given, "pmf") and np.all(values % 1 == 0) and np.all(abs(values) < 2**31)
        return values.astype(int) if is_whole else values

    return _Law(math.prod(shape), draw)


def _stacked(laws: list[_Law]) -> _Law:
    def draw(shares: np.ndarray, random: np.random.Generator) -> np.ndarray:
        parts = np.hsplit(shares, np.cumsum([law.width for law in laws])[:-1])
        return np.stack([law.draw(own, random) for law, own in zip(laws, parts, strict=True)], 1)

    return _Law(sum(law.width for law in laws), draw)
