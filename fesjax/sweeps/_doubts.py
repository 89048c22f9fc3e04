"""What a sweep's numbers do not say by themselves."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._warn import warn
from ..analysis.metrics._verdict import Verdict
from ..simulation._ending import is_calm
from ._plan import Plan

if TYPE_CHECKING:
    import xarray as xr

_REAL_SHARE = 0.02


class Disagreement(NamedTuple):
    """The points at which the radius and the verdict contradict each other."""

    restless: "xr.DataArray"  # ρ < 1, but the run oscillates or diverges
    resting: "xr.DataArray"  # ρ > 1, but the run has converged


def is_verdict(array: "xr.DataArray") -> bool:
    return "oscillating" in array.attrs.get("flag_meanings", "")


def is_proof(array: "xr.DataArray") -> bool:
    return "proves" in array.attrs


def disagreement(grid: "xr.Dataset") -> Disagreement | None:
    """Near ρ = 1 a run cannot show the difference, so there they count as agreeing."""
    verdict = next((array for array in grid.data_vars.values() if is_verdict(array)), None)
    names = "final_spectral_radius", "spectral_radius", "decay_rate"
    if verdict is None or not (name := next((name for name in names if name in grid), None)):
        return None
    steps, duration = map(grid.attrs.get, ("steps", "duration"))
    # In NumPy, since xarray's alignment takes as long as a small sweep.
    values, tau = grid[name].variable.set_dims(verdict.dims).values, np.zeros(())
    if "tau" in grid.coords:
        tau = grid.coords["tau"].variable.set_dims(verdict.dims).values
    with np.errstate(all="ignore"):
        if name == "decay_rate":
            rate, length = -values, duration or (steps or 0) * tau
        else:
            rate = np.log(values)
            length = steps or (duration / tau if duration and tau.any() else 0)
        # In a quarter of the run, the radius must promise a factor of two.
        growth = rate * length / 4 if np.any(length) else rate * np.inf
    restless = np.isin(verdict.values, (Verdict.OSCILLATING, Verdict.DIVERGED)) & (
        growth < -np.log(2)
    )
    resting = (verdict.values == Verdict.CONVERGED) & (growth > np.log(2))
    return Disagreement(*(verdict.copy(False, points) for points in (restless, resting)))


def warn_after(plan: Plan, grid: "xr.Dataset") -> None:
    """A loop that something keeps shaking is restless by right."""
    if not is_calm(plan.loop) or (found := disagreement(grid)) is None:
        return
    restless, resting = (float(points.values.mean()) for points in found)
    if restless > _REAL_SHARE:
        warn(
            f"At {restless:.0%} of the points the spectral radius is below 1, but the run does not "
            "come to rest. The radius holds only near the equilibrium. A start "
            "far away, a limit or a switch may lead elsewhere."
        )
    if resting > _REAL_SHARE:
        warn(
            f"At {resting:.0%} of the points the spectral radius is above 1, but the run comes to "
            "rest. It may rest elsewhere, as on a bound, or have passed the unstable level."
        )
