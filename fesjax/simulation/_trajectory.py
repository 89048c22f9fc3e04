"""The result of one run."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, final

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from .._numerics.types import StatusCode
from ..controllers._base import AbstractController
from ..plants._names import Names
from ..plants._term import layout_of
from ._loop import ClosedLoop
from ._period import Signals
from ._record import as_dataset, require_single

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@final
class Trajectory(eqx.Module):
    """The samples of a run, time first. Row 0 is the initial condition.

    Attributes:
        t, x, y, w: Time, state, noise-free output and disturbance at each sample. With feedthrough,
            y is that under the input from before the update; row 0 uses u[0]. If the plant is a
            diffrax term, x is a tree like its state.
        u: The input that is held from that sample on.
        state: The controller's state at each sample.
        status: The first `Status` of the run that is not OK, or OK.
        between: `t`, `x`, `y`, `u` and `w` on the finer grid of `substeps`, or None.
        loop: The loop that was run.
    """

    t: Float[Array, " rows"]
    x: Float[Array, "rows nx"] | PyTree
    y: Float[Array, "rows ny"]
    u: Float[Array, "rows nu"]
    w: Float[Array, "rows nw"]
    state: PyTree
    status: StatusCode
    between: Signals | None
    loop: ClosedLoop = eqx.field(repr=False)

    def __post_init__(self) -> None:
        layout = layout_of(self.loop.plant)
        if layout and _is_flat(self.x, self.t, layout.size):
            self.x = layout.tree(self.x)
            self.between = self.between and self.between._replace(x=layout.tree(self.between.x))

    @property
    def names(self) -> Names:
        """The labels of the plant's signals."""
        return self.loop.plant.names

    @property
    def controller(self) -> AbstractController:
        """The loop's."""
        return self.loop.controller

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
        require_single(self)
        return as_dataset(self, float(self.loop.tau))


def _is_flat(x: PyTree, t: Array, size: int) -> bool:
    return eqx.is_array(x) and x.shape == (*t.shape, size)
