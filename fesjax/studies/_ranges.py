"""Ranges of parameters, and quasi-random points in them."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._arguments.checks import finite, ordered, positive
from .._arguments.convert import as_array, common_shape
from .._numerics.structure import namespace


class Range(NamedTuple):
    """Bounds of one shape, and the scale on which the way between them is measured."""

    lower: np.ndarray
    upper: np.ndarray
    log: bool

    def at(self, share: Any) -> Any:
        xp = namespace(share, self)
        if self.log:
            return self.lower * xp.exp(share * xp.log(self.upper / self.lower))
        return self.lower + share * (self.upper - self.lower)

    def share_of(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `at`, clipped to the range."""
        scale = np.log if self.log else np.asarray
        low, high, position = (
            scale(v) for v in (self.lower, self.upper, np.clip(value, self.lower, self.upper))
        )
        return (position - low) / np.where(high > low, high - low, 1.0)


def as_range(name: str, bounds: Any, shape: tuple[int, ...] = ()) -> Range:
    if not (hasattr(bounds, "__len__") and (len(bounds) == 2 or list(bounds[2:]) == ["log"])):
        raise ValueError(
            f"The bounds of {name} must be (lower, upper) or (lower, upper, 'log'), not "
            f"{bounds!r:.80}."
        )
    names = f"The lower bound of {name}", "its upper bound"
    lower, upper = (np.asarray(as_array(name, bound), float) for bound in bounds[:2])
    shape = common_shape(**{name: np.empty(shape), "its lower bound": lower, names[1]: upper})
    finite(**{names[0]: lower, f"The upper bound of {name}": upper})
    ordered(lower, upper, names)
    if len(bounds) == 3 or name == "tau":
        positive(**{names[0]: lower})
    return Range(np.broadcast_to(lower, shape), np.broadcast_to(upper, shape), len(bounds) == 3)


def as_ranges(bounds: Any, shape_of: Any = lambda name: ()) -> dict[str, Range]:
    if not isinstance(bounds, Mapping) or not bounds:
        raise ValueError(f"bounds must be like {{'tau': (1, 8)}}, but is {bounds!r:.80}.")
    return {name: as_range(name, ends, shape_of(name)) for name, ends in bounds.items()}


def values_at(ranges: Mapping[str, Range], shares: Any) -> dict[str, Any]:
    """The parameters at points of the unit cube, whose coordinates are the last axis."""
    values, start = {}, 0
    for name, span in ranges.items():
        part = shares[..., start : start + span.lower.size]
        values[name] = span.at(part.reshape(shares.shape[:-1] + span.lower.shape))
        start += span.lower.size
    return values


def sobol(width: int, count: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(width, rng=seed).random(count)
