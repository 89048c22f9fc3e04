"""The result of one run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._arguments.status import Status
from .._numerics.types import StatusCode
from ._loop import ClosedLoop
from ._period import Signals
from ._record import require_single
from ._stamp import flags, stamp

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@final
class Trajectory(eqx.Module):
    """The samples of a run, time first. Row 0 is the initial condition.

    Attributes:
        t, x, y, w: Time, state, noise-free output and disturbance at each sample. With feedthrough,
            y is that under the input from before the update; row 0 uses u[0].
        u: The input that is held from that sample on.
        state: The controller's state at each sample.
        status: The first `Status` of the run that is not OK, or OK.
        between: `t`, `x`, `y`, `u` and `w` on the finer grid of `substeps`, or None.
        loop: The loop that was run.
    """

    t: Float[Array, " rows"]
    x: Float[Array, "rows nx"]
    y: Float[Array, "rows ny"]
    u: Float[Array, "rows nu"]
    w: Float[Array, "rows nw"]
    state: PyTree
    status: StatusCode
    between: Signals | None
    loop: ClosedLoop = eqx.field(repr=False)

    def plot(
        self,
        *,
        reference: bool = True,
        labels: Mapping[str, str] | None = None,
        size: tuple[float, float] | None = None,
    ) -> "Figure":
        """Draw outputs, inputs and disturbances; see `fesjax.plot.trajectory`."""
        from ..plot import trajectory

        return trajectory(self, reference=reference, labels=labels, size=size)

    def to_xarray(self) -> "xr.Dataset":
        """The run as a labelled dataset. Points between samples are `x_between` and so on.

        >>> dict(fes.simulate(fes.scenarios.siso(), steps=3).to_xarray().y.sizes)
        {'t': 4, 'output': 1}
        """
        import xarray as xr

        require_single(self)
        names = self.loop.plant.names
        variables: dict[str, Any] = {"status": ((), np.int8(self.status), flags(Status))}
        coords: dict[str, Any] = {}
        for suffix, rows in (("", self), ("_between", self.between)):
            if rows is None:
                continue
            coords[f"t{suffix}"] = f"t{suffix}", np.asarray(rows.t), {"long_name": names.t}
            for key, dim in _DIMENSIONS.items():
                if labels := getattr(names, key):
                    variables[key + suffix] = (f"t{suffix}", dim), np.asarray(getattr(rows, key))
                    coords[dim] = list(labels)
        for keys, leaf in jax.tree.leaves_with_path(self.state):
            name = "_".join(
                ["controller", *(jax.tree_util.keystr((k,), simple=True) for k in keys)]
            )
            if leaf.size:
                dims = ("t", *(f"{name}_{axis}" for axis in range(leaf.ndim - 1)))
                variables[name] = dims, np.asarray(leaf)
        return xr.Dataset(variables, coords, {**stamp("trajectory"), "tau": float(self.loop.tau)})


_DIMENSIONS = {"x": "state", "y": "output", "u": "input", "w": "disturbance"}
