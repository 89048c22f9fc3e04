"""The figures of the paper's two applications."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..analysis._equilibrium import reference
from ..simulation._record import Record, require_single
from ._style import BLACK, GREEN, GREY, colour, literal, side_legend, stacked
from ._trajectory import draw, draw_reference, limits_over


def supply_chain(run: Record) -> Figure:
    """A run of `scenarios.supply_chain`: stocks and flows, prices, and the cap with its fee."""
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
    flows.set_ylabel("rate [units/day]")
    draw(prices, run.t, run.u, producers, "price [$/unit]", drawstyle="steps-post")
    draw_reference(prices, run.t, best.u)
    mean = np.mean(run.u, axis=1, keepdims=True)
    draw(average, run.t, mean, ["average"], "price [$/unit]", drawstyle="steps-post")
    cap = run.loop.controller.problem.at(0.0).coupling.b  # type: ignore[attr-defined]
    average.axhline(
        float(np.ravel(cap)[0]) / len(producers), linestyle=":", color=BLACK, label="cap"
    )
    draw(fee, run.t, run.state.dual, ["λ"], "multiplier\n[units/day]", drawstyle="steps-post")
    draw_reference(fee, run.t, best.dual)
    for ax in figure.axes:
        side_legend(ax)
    fee.set_xlabel(literal(names.t))
    return figure


def building(runs: Mapping[str, Record]) -> Figure:
    """Runs of `scenarios.building` side by side, by their titles, with the comfort band shaded."""
    figure, axes = plt.subplots(
        6, len(runs), sharex=True, sharey="row", squeeze=False, layout="constrained",
        figsize=(2 + 5.5 * len(runs), 11), height_ratios=[2, 1, 1, 1, 1, 1],
    )  # fmt: skip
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
        draw(column[1], hours, u[:, 3:], rooms, "radiator [W/m²]", drawstyle="steps-post")
        handler = ["air flow", "heating", "cooling"]
        draw(
            column[2],
            hours,
            u[:, :3] / [1, 1e3, 1e3],
            handler,
            "air handler\n[kg/s, kW]",
            drawstyle="steps-post",
        )
        draw(column[3], hours, w[:, :2], ["ambient", "ground"], "outside [°C]")
        draw(column[4], hours, w[:, 2:7], rooms, "occupants [W/m²]", drawstyle="steps-post")
        draw(column[5], hours, w[:, 7:], ["south", "east", "west"], "sun [W/m²]")
        column[0].set_title(literal(title))
        column[5].set_xlabel("time [h]")
    for ax in axes.flat:
        ax.grid(alpha=0.25)
    for ax in axes[:, -1]:
        side_legend(ax)
    return figure
