"""The points of a map whose colour does not tell the whole story."""

import itertools

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from .._arguments.status import Status, succeeded
from ..analysis.metrics._verdict import Verdict
from ..sweeps._doubts import disagreement, is_verdict
from ._style import BLACK

_MOST_MARKS = 24  # along an axis
_RESTLESS = "ρ < 1, but no rest"
_CAUSES = {
    Status.NONFINITE: "overflow or NaN",
    Status.MAX_STEPS: "integrator out of steps",
    Status.INACCURATE: "too few fixed steps",
    Status.PAST_DATA: "past the data's end",
    Status.OTHER_BRANCH: "rests on another branch",
    Status.WRONG_SIGN: "held by a wrong sign",
    Status.NOT_AT_REST: "controller never rests",
}


def doubtful_points(grid: xr.Dataset, metric: str) -> dict[str, xr.DataArray]:
    """By what is to be said of them."""
    failed, marks = ~succeeded(grid.status), {}
    if verdicts := [array for array in grid.data_vars.values() if is_verdict(array)]:
        # An overflow is an answer, and needs a word only where it leaves a gap.
        overflowed = (verdicts[0] == Verdict.DIVERGED) & (grid.status == Status.NONFINITE)
        failed, marks["diverged"] = failed & ~overflowed, overflowed & grid[metric].isnull()
    for status in map(Status, np.unique(grid.status.values[failed.values])):
        cause = _CAUSES.get(status, status.name.lower().replace("_", " ").replace("qp", "QP"))
        marks[cause] = failed & (grid.status == status)
    if found := disagreement(grid):
        marks |= {_RESTLESS: found.restless, "ρ > 1, but at rest": found.resting}
    return {label: points for label, points in marks.items() if points.any()}


def falsely_calm(array: xr.DataArray, marks: dict[str, np.ndarray]) -> np.ndarray | None:
    """The cells whose colour would promise a stability that is not there."""
    labels = [_CAUSES[Status.WRONG_SIGN]]
    if str(array.name).endswith(("spectral_radius", "decay_rate")):
        labels.append(_RESTLESS)
    elif not is_verdict(array):
        return None
    found = [marks[label] for label in labels if label in marks]
    return np.any(found, axis=0) if found else None


def draw_marks(ax: Axes, x: np.ndarray, y: np.ndarray, marks: dict[str, np.ndarray]) -> None:
    shapes, halo = itertools.cycle("x+1234"), [withStroke(linewidth=1.9, foreground="white")]
    for label, points in marks.items():
        shape = "o" if label == _RESTLESS else "s" if label.startswith("ρ >") else next(shapes)
        places = _thinned(points)
        ax.plot(
            *(x[places], y[places], shape),
            color=BLACK,
            markerfacecolor="none",
            markersize=3.2,
            markeredgewidth=0.8,
            path_effects=halo,
            label=label,
        )


def _thinned(points: np.ndarray) -> tuple[np.ndarray, ...]:
    """On a fine grid, one of the points in each coarse cell that has any."""
    places = np.argwhere(points)
    if points.ndim == 2:
        widths = -(-np.array(points.shape) // _MOST_MARKS)
        places = places[np.unique(places // widths, axis=0, return_index=True)[1]]
    return tuple(places.T)
