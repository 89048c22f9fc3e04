"""What a scenario brings besides its loop: default studies, a summary and figures."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import fesjax as fes

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

Settings = dict[str, Any]


class Comparison(NamedTuple):
    """One line of the table that sets the paper's numbers beside ours."""

    quantity: str
    paper: str
    ours: str


class Exhibit(NamedTuple):
    """A figure or a dataset, and the stem of its file."""

    name: str
    figure: "Figure | None" = None
    dataset: "xr.Dataset | None" = None


Findings = Iterator[Comparison | Exhibit]


def _plain_figure(runs: Mapping[str, fes.Trajectory]) -> "Figure":
    return fes.plot.trajectory(*runs.values())


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A function that builds a loop, and what to do with it unless told otherwise."""

    builder: Callable[..., fes.ClosedLoop]
    # For a sweep. The grid may depend on the loop with the fixed settings.
    axes: Callable[[fes.ClosedLoop], Settings]
    horizon: Settings = dataclasses.field(default_factory=lambda: {"steps": 200})
    metrics: Sequence[str] | Settings = ("spectral_radius", "tracking_error", "verdict")
    # For tuning.
    bounds: Settings = dataclasses.field(default_factory=dict)
    loss: str | None = None  # the radius, or the decay rate if τ is tuned
    margin: float | None = 0.0
    # For a run, given its fixed settings. `contenders` names several runs to set side by side.
    run_horizon: Callable[[Settings], Settings] = lambda _: {"steps": 40}
    contenders: Callable[[Settings], dict[str, Settings]] | None = None
    summary: str | None = None  # a format string in `metrics`, instead of the last y, u and ρ
    figure: Callable[[Mapping[str, fes.Trajectory]], "Figure"] = _plain_figure
    # The paper's results on it, given whether to show progress.
    findings: Callable[[bool], Findings] = lambda _: iter(())

    def metric(self, name: str) -> Any:
        """One of the scenario's own metrics, or else the library's of that name."""
        times, _, plain = name.partition("_")
        if times in ("continuous", "sampled"):
            return getattr(fes.metrics, times.title())(self.metric(plain))
        return self.metrics.get(name, name) if isinstance(self.metrics, dict) else name
