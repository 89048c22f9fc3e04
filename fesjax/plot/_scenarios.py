"""The figures of the paper's two applications."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..analysis._equilibrium import reference
from ..simulation._record import SimulatedRun, require_single
from ._style import (
    BLACK,
    GREEN,
    GREY,
    Labels,
    Size,
    colour,
    finished,
    literal,
    over_time,
    side_legend,
    stacked,
)
from ._trajectory import draw, draw_reference, limits_over


def supply_chain(run: SimulatedRun, *, labels: Labels = None, size: Size = None) -> Figure:
    """A run of `scenarios.supply_chain`: stocks and flows, prices, and the cap with its fee.

    `labels` and `size` are as in `trajectory`.
    """
    require_single(run)
    fine, names = run.between or run, run.loop.plant.names
    best, producers = reference(run.loop, run.t), [f"producer {i + 1}" for i in range(len(names.u))]
    figure, (stock, flows, prices, average, fee) = stacked(5, height=1.7)
    x = np.asarray(fine.x)
    draw(stock, fine.t, x[:, 0::3], producers, "inventory error\n[units]")
    for i in range(len(producers)):
        flows.plot(fine.t, x[:, 3 * i + 1], color=colour(i), linewidth=1.4)
        flows.plot(fine.t, x[:, 3 * i + 2], "--", color=colour(i), linewidth=1.1)
    flows.plot([], [], "-", color=GREY, label="production")
    flows.plot([], [], "--", color=GREY, label="demand")
    flows.set_ylabel("rate\n[units/day]")
    draw(prices, run.t, run.u, producers, "price\n[$/unit]", drawstyle="steps-post")
    draw_reference(prices, run.t, best.u)
    mean = np.mean(run.u, axis=1, keepdims=True)
    draw(average, run.t, mean, ["average"], "price\n[$/unit]", drawstyle="steps-post")
    cap = run.loop.controller.problem.at(0.0).coupling.b  # type: ignore[attr-defined]
    average.axhline(
        float(np.ravel(cap)[0]) / len(producers), linestyle=":", color=BLACK, label="cap"
    )
    duals = np.reshape(run.state.dual, (len(run.t), -1))
    payers = ["λ"] if duals.shape[1] == 1 else producers
    draw(fee, run.t, duals, payers, "multiplier\n[units/day]", drawstyle="steps-post")
    draw_reference(fee, run.t, best.dual)
    for ax in figure.axes:
        side_legend(ax, size)
    fee.set_xlabel(literal(names.t))
    return finished(figure, labels, size)


def building(
    runs: Mapping[str, SimulatedRun], *, labels: Labels = None, size: Size = None
) -> Figure:
    """Runs of `scenarios.building` side by side, by their titles, with the comfort band shaded.

    `labels` and `size` are as in `trajectory`.
    """
    inches, heights = (2 + 5.5 * len(runs), 12), [2, 1, 1, 1, 1, 1, 1]
    figure, axes = over_time(7, len(runs), sharey="row", figsize=inches, height_ratios=heights)
    for (title, run), column in zip(runs.items(), axes.T, strict=True):
        require_single(run)
        hours, (y, u, w) = np.asarray(run.t) / 3600, map(np.asarray, (run.y, run.u, run.w))
        rooms = [name.removesuffix(" [°C]") for name in run.loop.plant.names.y[:5]]
        low, high = limits_over(run)[1][:2]
        band = np.reshape(low, (len(hours), -1)).min(1), np.reshape(high, (len(hours), -1)).max(1)
        column[0].fill_between(
            hours, *band, color=GREEN, alpha=0.12, linewidth=0, label="comfort band"
        )
        draw(column[0], hours, y[:, :5], rooms, "room [°C]")
        steps = {"drawstyle": "steps-post"}
        draw(column[1], hours, u[:, 3:], rooms, "radiator\n[W/m²]", **steps)
        draw(column[2], hours, u[:, :1], ["air flow"], "air flow\n[kg/s]", **steps)
        draw(
            column[3], hours, u[:, 1:3] / 1e3, ["heating", "cooling"], "air handler\n[kW]", **steps
        )
        draw(column[4], hours, w[:, :2], ["ambient", "ground"], "outside\n[°C]")
        draw(column[5], hours, w[:, 2:7], rooms, "occupants\n[W/m²]", **steps)
        draw(column[6], hours, w[:, 7:], ["south", "east", "west"], "sun\n[W/m²]")
        column[0].set_title(literal(title))
        column[6].set_xlabel("time [h]")
    for ax in axes[:, -1]:
        side_legend(ax, size)
    return finished(figure, labels, size)
