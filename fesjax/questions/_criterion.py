"""Which side of a level each point of a sweep is on."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.checks import finite
from .._arguments.convert import as_scalar
from .._arguments.status import Status, succeeded
from .._numerics.precision import by_precision
from ..analysis._measure import Proof, is_better_high
from ..analysis._ranking import ends_well
from ..analysis.metrics._verdict import Convergence, Verdict
from ..studies._study import as_metrics
from ..tuning._setup import OFF_THE_TICKS

if TYPE_CHECKING:
    import xarray as xr

_EDGES_OF_STABILITY = {"spectral_radius": 1.0, "final_spectral_radius": 1.0, "decay_rate": 0.0}
_HUGE, _TINY = 1e100, 1e-100


@dataclasses.dataclass(frozen=True)
class Criterion:
    """A metric, and the level that it should not pass."""

    name: str
    metric: Any
    level: float
    below: bool  # whether the bad side is below the level

    @classmethod
    def of(cls, metric: Any, level: float | None, below: bool | None = None) -> "Criterion":
        (name, metric), *others = as_metrics(metric).items()
        if others:
            raise ValueError(f"metric must be one metric, but has {len(others) + 1}.")
        if isinstance(metric, Convergence) and (level is not None or below):
            raise ValueError("A verdict has no level. A run that oscillates or diverges is bad.")
        if level is None and isinstance(metric, Proof | Convergence):
            level = 0.0
        elif level is None and isinstance(metric, str):
            level = _EDGES_OF_STABILITY.get(metric)
        if level is None:
            raise ValueError(f"The metric {name!r} needs a level to be compared with.")
        finite(level=as_scalar("level", level))
        return cls(name, metric, float(level), is_better_high(metric) if below is None else below)

    @property
    def metrics(self) -> dict[str, Any]:
        return {self.name: self.metric}

    @property
    def event(self) -> str:
        """The bad side, in words."""
        if isinstance(self.metric, Convergence):
            return "no rest"
        sign = "<>≤≥"[(not self.below) + 2 * self._is_strict]
        return f"{self.name.replace('_', ' ')} {sign} {self.level:g}"

    @property
    def _is_strict(self) -> bool:
        """A radius of exactly 1 is not stable, but a violation of exactly 0 is none."""
        return isinstance(self.metric, str | Proof)

    @property
    def rounding(self) -> float:
        """How far a radius may be from the level by rounding alone."""
        return by_precision(1e-14, 2e-7) * abs(self.level) * isinstance(self.metric, str)

    def excess(self, grid: "xr.Dataset") -> np.ndarray:
        """Negative on the good side, positive on the bad side, and NaN at a failed point.

        Of an array, the worst entry counts.
        """
        status, values = grid.status.values, grid[self.name].values
        if np.any(status == Status.BETWEEN_TICKS):
            raise ValueError(OFF_THE_TICKS)
        if isinstance(self.metric, Convergence):
            is_calm = np.isin(values, (Verdict.CONVERGED, Verdict.SETTLING)) & ends_well(status)
            is_restless = np.isin(values, (Verdict.OSCILLATING, Verdict.DIVERGED))
            return np.select([is_calm, is_restless], [-1.0, 1.0], np.nan)
        excess = (values.astype(float) - self.level) * (-1 if self.below else 1)
        excess = excess.reshape(*status.shape, -1).max(axis=-1).clip(-_HUGE, _HUGE)
        excess = excess + self.rounding  # which must not make a neutral mode stable
        excess = np.where(excess == 0, _TINY if self._is_strict else -_TINY, excess)
        is_sound = ends_well(status) if self._is_strict else succeeded(status)
        return np.where(is_sound | (excess > 0), excess, np.nan)
