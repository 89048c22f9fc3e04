"""The points that a search has tried, and which of them is the best."""

import enum
import json
import time
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..simulation._stamp import stamp
from ..studies._ranges import Range, values_at
from ._limits import Limit

if TYPE_CHECKING:
    import xarray as xr

_OWN_NAMES = "loss", "radius", "violation", "seconds", "iteration", "start"


class Tier(enum.IntEnum):
    """Any point of one is better than all of the next."""

    FEASIBLE = enum.auto()
    BEYOND_LIMITS = enum.auto()
    WITHOUT_MARGIN = enum.auto()
    WITHOUT_RADIUS = enum.auto()
    FAILED = enum.auto()


class Scores(NamedTuple):
    """One row for each point. `excess` has a column for each limit, in its metric's unit."""

    loss: np.ndarray
    radius: np.ndarray
    excess: np.ndarray


class Goal(NamedTuple):
    limits: tuple[Limit, ...]
    most_radius: float  # infinite if any will do

    @property
    def scales(self) -> np.ndarray:
        """By which violations of different limits are compared."""
        return np.array([abs(limit.bound) or 1.0 for limit in self.limits])

    def violation(self, scores: Scores) -> np.ndarray:
        return (np.maximum(scores.excess, 0) / self.scales).sum(axis=-1)

    def merits(self, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        """Each point's `Tier`, and the number to lessen within that."""
        loss, radius, violation = scores.loss, scores.radius, self.violation(scores)
        has_margin = (radius < self.most_radius) | (self.most_radius == np.inf)
        cases = {
            Tier.FAILED: (~np.isfinite(loss) | np.isnan(violation), 0.0),
            Tier.FEASIBLE: (has_margin & (violation == 0), loss),
            Tier.BEYOND_LIMITS: (has_margin, violation),
            Tier.WITHOUT_MARGIN: (np.isfinite(radius), radius),
        }
        applies, values = zip(*cases.values(), strict=True)
        tiers = np.select(applies, list(cases), Tier.WITHOUT_RADIUS)
        return tiers, np.select(applies, values, loss)


class Incumbent:
    def __init__(self, goal: Goal) -> None:
        self.goal, self.began = goal, time.perf_counter()
        self.rows: list[tuple[np.ndarray, Scores, float]] = []
        self.merit, self.place = (np.inf, 0.0), (0, 0)  # of the best point

    def add(self, points: np.ndarray, scores: Scores) -> None:
        tier, value = self.goal.merits(scores)
        if (best := min(zip(tier, value, range(len(points)), strict=True)))[:2] < self.merit:
            self.merit, self.place = best[:2], (len(self.rows), best[2])
        self.rows.append((points, scores, time.perf_counter() - self.began))

    @property
    def best(self) -> tuple[np.ndarray, Scores]:
        (points, scores, _), index = self.rows[self.place[0]], self.place[1]
        return points[index], Scores(*(column[index] for column in scores))

    def history(self, ranges: dict[str, Range], sign: int) -> "xr.Dataset":
        import xarray as xr

        points, scores, seconds = zip(*self.rows, strict=True)
        columns, dims = Scores(*map(np.array, zip(*scores, strict=True))), ("iteration", "start")
        variables = {"loss": (dims, sign * columns.loss), "radius": (dims, columns.radius)}
        if self.goal.limits:
            variables["violation"] = dims, self.goal.violation(columns)
        for given, values in values_at(ranges, np.array(points)).items():
            name = name_in_history(given)
            variables[name] = (*dims, *(f"{name}_{i}" for i in range(values.ndim - 2))), values  # type: ignore[assignment]
        place = dict(zip(("best_iteration", "best_start"), self.place, strict=True))
        limits = {"limits": json.dumps(self.goal.limits)} if self.goal.limits else {}
        return xr.Dataset(
            {**variables, "seconds": ("iteration", np.array(seconds))},
            attrs=stamp("tuning") | place | limits,
        )


def name_in_history(parameter: str) -> str:
    return f"parameter {parameter}" if parameter in _OWN_NAMES else parameter
