"""A loop around any Python callable."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, cast, final

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._arguments.checks import positive
from .._arguments.convert import as_count, as_scalar, as_vector
from .._arguments.status import Status, succeeded
from .._numerics.loops import rows_of
from .._numerics.types import Numbers
from .._warn import warn
from ..controllers._base import AbstractController
from ..plants._names import Names
from ..signals._timebase import aligned, timebases_in, unit_in
from ..simulation._ending import Ending, check_ending, unless_softened
from ..simulation._period import Signals
from ..simulation._record import Run, as_dataset
from ..simulation._stamp import flags
from ._controller import Controller
from ._identity import as_plain
from ._signals import Labels, Simulator, as_signals, names_of, require_simulator, time_label

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """The samples of a live run, time first, as in a `Trajectory`. A black box shows no x or w.

    Attributes:
        t, y: The time and the measurement at each sample. Row 0 is the start, and its y is NaN.
        u: The input that is held from that sample on.
        state: The controller's state at each sample.
        statuses: What the controller did at each sample.
        status: `INTERRUPTED` if the run ended early, else its first failure, else any
            `UNGUARDED`, else `OUTSIDE_LIMITS` as in `simulate`, else its first remark.
        error: What ended it early, or None.
    """

    t: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, "rows ny"]
    u: Float[np.ndarray, "rows nu"]
    state: PyTree
    statuses: Int[np.ndarray, " rows"]
    status: Status
    error: BaseException | None
    tau: float
    names: Names = dataclasses.field(repr=False)
    controller: AbstractController = dataclasses.field(repr=False)

    between = loop = None

    @property
    def x(self) -> Float[np.ndarray, "rows 0"]:
        return self.y[:, :0]

    w = x

    def plot(
        self, *, labels: Mapping[str, str] | None = None, size: tuple[float, float] | None = None
    ) -> "Figure":
        """Draw outputs and inputs; see `fesjax.plot.trajectory`."""
        from ..plot import trajectory

        return trajectory(cast(Run, self), labels=labels, size=size)

    def to_xarray(self) -> "xr.Dataset":
        """The run as a labelled dataset."""
        statuses = "t", self.statuses.astype(np.int8), flags(Status)
        return as_dataset(cast(Run, self), self.tau).assign(statuses=statuses)


class _Row(NamedTuple):
    t: float
    y: np.ndarray | None
    u: np.ndarray
    state: PyTree
    status: Status


def run(
    simulator: Simulator,
    controller: AbstractController | Controller,
    tau: float,
    steps: int,
    u0: Numbers = None,
    *,
    names: Labels = None,
) -> Record:
    """Close the loop around `simulator(u, t0, t1)`, which holds u from t0 to t1 and returns y.

    The order of events is that of `simulate`. The simulator may return None or NaN for a missing
    measurement. If it raises, or you interrupt, the samples so far are returned with a warning.

    Args:
        controller: A fesjax controller, or a `live.Controller`, which goes on from its own state
            and time.
        u0: The first input, shape (nu,). The default is zero.
        names: Labels, as in `Plant`. The default is an `FMU`'s own.

    >>> controller = fes.scenarios.siso(gamma=0.5).controller
    >>> fes.live.run(lambda u, t0, t1: u, controller, 1.0, 3).u.ravel().tolist()
    [0.0, 0.5, 0.75, 0.875]
    """
    require_simulator(simulator)
    positive(tau=as_scalar("tau", tau))
    tau, steps = float(tau), as_count("steps", steps)
    live = _as_live(simulator, controller, tau, u0, time_label(simulator, names))
    first = live.t / tau
    first = round(first) if math.isclose(first, round(first), rel_tol=1e-14) else first
    rows, error = [_Row(live.t, None, live.input, as_plain(live.state), Status.OK)], None
    try:
        for k in range(1, steps + 1):
            y = simulator(live.input, live.t, t := (first + k) * tau)
            y = None if y is None else as_signals("The simulator's y", y, None).copy()
            rows.append(_Row(t, y, live.step(y, t), as_plain(live.state), live.status))
            if k == 1 and y is not None:  # a bad label must not cost a whole run
                names_of(simulator, names, len(live.input), len(y))
    except (Exception, KeyboardInterrupt) as raised:
        if len(rows) == 1:
            raise
        error = raised
    sizes = (len(row.y) for row in rows if row.y is not None)
    labels = names_of(simulator, names, len(live.input), next(sizes, 1))
    if error:
        warn(f"The run ended after t = {rows[-1].t:g}, at {error!r}. The samples so far are kept.")
    times, ys, us, states, codes = zip(*rows, strict=True)
    outputs = np.array([np.full(len(labels.y), np.nan) if y is None else y for y in ys])
    signals, statuses = (np.array(times), outputs, np.array(us)), np.array(codes)
    state = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    status = Status.INTERRUPTED if error else _outcome(live.controller, statuses, *signals)
    return Record(*signals, state, statuses, status, error, tau, labels, live.controller)


def _as_live(
    simulator: Simulator,
    controller: AbstractController | Controller,
    tau: float,
    u0: Numbers,
    time: str,
) -> Controller:
    if not isinstance(controller, Controller):
        controller = aligned(controller, time)
        own, u0 = getattr(simulator, "names", None), 0.0 if u0 is None else u0
        if not isinstance(own, Names):
            return Controller(controller, u0, tau=tau)
        return Controller(controller, as_vector("u0", u0, len(own.u)), tau=tau, ny=len(own.y))
    if u0 is not None:
        raise ValueError("A live.Controller goes on from its own input. Leave u0 out.")
    for own in timebases_in(controller.controller) if (unit := unit_in(time)) else ():
        if own.unit not in (None, unit):
            raise ValueError(
                f"The controller has {own.source} in {own.unit}. Read it with unit={unit!r}."
            )
    if not math.isclose(controller.tau or tau, tau):
        raise ValueError(f"tau is {tau:g}, but the controller was built for {controller.tau:g}.")
    return controller


def _outcome(
    controller: AbstractController,
    statuses: np.ndarray,
    t: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
) -> Status:
    remarks = [Status(code) for code in statuses if code != Status.OK]
    if failures := [s for s in remarks if not succeeded(s) and s != Status.MISSED]:
        return failures[0]
    if Status.UNGUARDED in remarks:
        return Status.UNGUARDED
    if (seen := np.isfinite(y).all(axis=1)).any():
        rows = Signals(*cast(tuple, (t, y[:, :0], y, u, y[:, :0])))
        outside = check_ending(Ending(controller, controller, False), rows_of(rows, seen), None)
        if unless_softened(outside, statuses[seen][-1]) != Status.OK:
            return Status.OUTSIDE_LIMITS
    return [*remarks, Status.OK][0]
