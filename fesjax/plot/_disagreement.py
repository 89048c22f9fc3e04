"""How the players of a distributed game come to agree."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis import _equilibrium
from ..simulation._record import Run, require_single
from ._style import Labels, Size, finished, side_legend, stacked, time_label
from ._trajectory import draw, draw_reference

_MOST_PANELS = 4


def disagreement(
    run: Run, *, reference: bool = True, labels: Labels = None, size: Size = None
) -> Figure:
    """Each player's multipliers under `DistributedForwardBackward`, and their spread.

    Each limit that anyone has priced gets a panel, up to the first four. The last panel has the
    standard deviation over the players, on a log scale. The keywords are as in `trajectory`.
    """
    require_single(run)
    duals = np.asarray(getattr(run.state, "dual", ()))
    if duals.ndim != 3 or not duals.size:
        raise ValueError("This needs a run under DistributedForwardBackward, with shared limits.")
    priced = np.flatnonzero(duals.any(axis=(0, 1))).tolist() or [0]
    best = _equilibrium.reference(run.loop, run.t) if reference and run.loop else None
    figure, (*panels, spread) = stacked(min(len(priced), _MOST_PANELS) + 1)
    players = [f"player {i}" for i in range(duals.shape[1])]
    for limit, ax in zip(priced, panels, strict=False):
        draw(ax, run.t, duals[..., limit], players, "multiplier", drawstyle="steps-post")
        ax.set_ylabel(f"multiplier of limit {limit}")
        if best is not None:
            draw_reference(ax, run.t, np.asarray(best.dual)[:, limit])
    spreads = duals[..., priced].std(axis=1)
    limits = [f"limit {limit}" for limit in priced]
    draw(spread, run.t, np.where(spreads > 0, spreads, np.nan), limits, "", drawstyle="steps-post")
    spread.set(yscale="log" if np.any(spreads > 0) else "linear", ylabel="disagreement")
    spread.set_xlabel(time_label(run.names))
    for ax in figure.axes:
        side_legend(ax, size)
    return finished(figure, labels, size)
