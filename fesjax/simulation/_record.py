"""What a figure or a dataset needs of a run."""

from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments.status import Status
from .._compile.signatures import with_fields
from .._numerics.types import StatusCode
from ..controllers._base import AbstractController
from ..plants._names import Names
from ..plants._term import layout_of
from ._loop import ClosedLoop
from ._period import Signals
from ._stamp import flags, stamp

if TYPE_CHECKING:
    import xarray as xr

_DIMENSIONS = {"x": "state", "y": "output", "u": "input", "w": "disturbance"}


class Run(Protocol):
    """The samples of a run, be it simulated or live. A live one has no `loop`."""

    t: Float[Array, " rows"]
    x: Float[Array, "rows nx"]
    y: Float[Array, "rows ny"]
    u: Float[Array, "rows nu"]
    w: Float[Array, "rows nw"]
    state: PyTree
    status: StatusCode
    between: Signals | None

    @property
    def names(self) -> Names: ...
    @property
    def controller(self) -> AbstractController: ...
    @property
    def loop(self) -> ClosedLoop | None: ...


class SimulatedRun(Run, Protocol):
    """Those of a simulated run, as a `Trajectory` holds them."""

    @property
    def loop(self) -> ClosedLoop: ...


AnyRun = TypeVar("AnyRun", bound=Run)


def with_flat_states(run: AnyRun) -> AnyRun:
    """With x as one row per sample, where the user sees it as a tree."""
    if run.loop is None or not (layout := layout_of(run.loop.plant)):
        return run
    between = run.between and run.between._replace(x=layout.vectors(run.between.x))
    return with_fields(run, x=layout.vectors(run.x), between=between)


def require_single(run: Run) -> None:
    if run.t.ndim != 1:
        raise ValueError(
            f"This is a batch of trajectories, of shape {run.t.shape[:-1]}. "
            "Pick one with jax.tree.map(lambda a: a[i], batch)."
        )


def as_dataset(run: Run, tau: float) -> "xr.Dataset":
    import xarray as xr

    names, run = run.names, with_flat_states(run)
    variables: dict[str, Any] = {"status": ((), np.int8(run.status), flags(Status))}
    coords: dict[str, Any] = {}
    for suffix, rows in (("", run), ("_between", run.between)):
        if rows is None:
            continue
        coords[f"t{suffix}"] = f"t{suffix}", np.asarray(rows.t), {"long_name": names.t}
        for key, dim in _DIMENSIONS.items():
            if labels := getattr(names, key):
                variables[key + suffix] = (f"t{suffix}", dim), np.asarray(getattr(rows, key))
                coords[dim] = list(labels)
    for keys, leaf in jax.tree.leaves_with_path(run.state):
        name = "_".join(["controller", *(jax.tree_util.keystr((k,), simple=True) for k in keys)])
        if leaf.size:
            dims = ("t", *(f"{name}_{axis}" for axis in range(leaf.ndim - 1)))
            variables[name] = dims, np.asarray(leaf)
    return xr.Dataset(variables, coords, {**stamp("trajectory"), "tau": tau})
