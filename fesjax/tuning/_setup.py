"""A box of parameters in a target, as the unit cube."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arguments.convert import as_array, as_choice
from .._arguments.paths import locate, value_at
from ..simulation._loop import ClosedLoop
from ..simulation._multiples import BetweenTicks
from ..studies._axes import as_axes
from ..studies._family import Family, as_family
from ..studies._ranges import Range, as_ranges, values_at
from ..studies._target import Buildable, Point, build_with

OFF_THE_TICKS = (
    "A discrete plant's tau, dead times and dt cannot vary continuously, since the first two are "
    "whole multiples of dt. Sweep over those multiples instead."
)


class Setup:
    """The checked arguments that `tune` and `worst_case` share. `first` is the target's point."""

    def __init__(
        self,
        target: Buildable,
        bounds: Mapping[str, Any],
        over: Mapping[Any, Any] | None,
        start: Mapping[str, Any],
    ) -> None:
        self.batch = as_axes(over, paired=True)[0] if over else None
        self.given, self.columns = target, self.batch.values if self.batch else {}
        if both := set(self.columns) & set(as_ranges(bounds)):
            raise ValueError(f"{both.pop()!r} stands in both bounds and over.")
        guesses = {name: _default(target, name, span) for name, span in as_ranges(bounds).items()}
        for name, value in start.items():
            guess = np.asarray(as_array(name, value))
            guesses[as_choice("parameter in start", name, guesses)] = guess
        family = self._family_at(guesses)
        self.keywords = family.target.keywords
        # What the batch varies stays at its default in the tuned loop, if it has one.
        self.fixed = {
            name: column[0] if column.ndim > 1 else column[0].item()
            for name, column in self.columns.items()
            if name in self.keywords and _needs(target, name)
        }
        if family.member.plant.sample_time() is not None:
            self._require_ticks(as_ranges(bounds, lambda name: np.shape(guesses[name])))
        first = self._with_the_loops_own(guesses, start)
        self.ranges = as_ranges(bounds, lambda name: np.shape(first[name]))
        shares = (
            span.share_of(np.asarray(first[name], float)) for name, span in self.ranges.items()
        )
        self.first = np.concatenate([share.ravel() for share in shares])
        has_same_shapes = all(
            np.shape(guesses[n]) == span.lower.shape for n, span in self.ranges.items()
        )
        self.family = (
            family if has_same_shapes else self._family_at(values_at(self.ranges, self.first))
        )

    def _family_at(self, point: Point) -> Family:
        columns = {name: np.asarray(value, float)[None] for name, value in point.items()}
        return as_family(self.given, columns | self.columns)

    def _require_ticks(self, ranges: Mapping[str, Range]) -> None:
        try:
            self.loop_with({name: span.at(1 / np.pi) for name, span in ranges.items()})
        except BetweenTicks:
            raise ValueError(OFF_THE_TICKS) from None
        except ValueError:  # that point's own fault, which its status will name
            return

    def _with_the_loops_own(self, guesses: dict[str, Any], start: Mapping[str, Any]) -> Point:
        """The first start: the guesses, but for each path that `start` omits the loop's value."""
        loop = self.loop_with({n: v for n, v in guesses.items() if n in self.keywords})
        paths = [name for name in guesses if name not in self.keywords]
        for path in paths:
            if locate(loop, path).dtype is int:
                raise ValueError(
                    f"{path} is a whole number, which has no gradient. Sweep it instead."
                )
        return guesses | {path: value_at(loop, path) for path in paths if path not in start}

    def params_at(self, point: np.ndarray) -> dict[str, Any]:
        return {n: v if np.ndim(v) else float(v) for n, v in values_at(self.ranges, point).items()}

    def loop_with(self, values: Mapping[str, Any]) -> ClosedLoop:
        keywords = {name: value for name, value in values.items() if name in self.keywords}
        loop = build_with(self.given, self.fixed | keywords) if callable(self.given) else self.given
        return loop.replace({name: value for name, value in values.items() if name not in keywords})

    def entry_names(self) -> list[str]:
        """One for each coordinate of the cube."""
        return [
            f"{name}{list(index) or ''}"
            for name, span in self.ranges.items()
            for index in np.ndindex(span.lower.shape)
        ]


def _default(target: Any, name: str, span: Range) -> np.ndarray:
    """A builder's own default if that is a number, or else the middle of the range."""
    parameter = (
        None if isinstance(target, ClosedLoop) else inspect.signature(target).parameters.get(name)
    )
    default = np.asarray(parameter.default if parameter else None)
    if default.dtype.kind not in "iuf":
        return np.asarray(span.at(0.5))
    return np.clip(default, span.lower, span.upper).astype(float)


def _needs(builder: Any, name: str) -> bool:
    parameter = inspect.signature(builder).parameters.get(name)
    return parameter is None or parameter.default is parameter.empty
