import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from oracles import regulated

import fesjax as fes


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_trajectory_shows_reference_and_limits_and_keeps_names_as_text():
    plant = fes.LinearPlant([[-1]], [[2]], [[1]], names={"y": r"_cost $\nonsense$ [EUR]"})
    figure = fes.simulate(regulated(plant, gamma=0.1, limit=0.6), 10).plot()
    figure.canvas.draw()
    outputs, inputs = figure.axes
    np.testing.assert_allclose(lines(outputs)["equilibrium"].get_ydata(), 1)
    np.testing.assert_allclose(lines(inputs)["equilibrium"].get_ydata(), 0.5)
    assert any(np.all(line.get_ydata() == 0.6) for line in inputs.lines)
    assert outputs.get_ylabel() == "output [EUR]" and len(outputs.get_legend().get_texts()) == 2


def made_up_grid():
    a, b = np.linspace(0, 2, 9), np.array([1.0, 2.0, 3.0])
    status = np.zeros((9, 3), np.int8)
    status[8, 1] = fes.Status.MAX_STEPS
    variables = {
        "spectral_radius": (("a", "b"), 0.2 + a[:, None] + 0 * b),
        "status": (("a", "b"), status),
    }
    return xr.Dataset(variables, {"a": a, "b": b})


def test_map_draws_the_boundary_and_crosses_failed_points():
    ax = fes.plot.stability_map(made_up_grid()).axes[0]
    np.testing.assert_allclose(ax.collections[1].get_paths()[0].vertices[:, 0], 0.8)
    assert lines(ax)["integrator out of steps"].get_xydata().tolist() == [[2.0, 2.0]]


def test_maps_of_fewer_and_more_axes():
    grid = made_up_grid()
    curve = fes.plot.stability_map(grid.sel(b=1.0)).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), 0.2 + grid.a)
    cube = xr.concat([grid, grid.assign(spectral_radius=grid.spectral_radius + 1)], "c")
    ax = fes.plot.stability_map(cube.transpose("a", "b", "c")).axes[0]
    assert ax.get_title() == "largest over c" and ax.collections[0].get_array().min() == 1.2
    points = grid.stack(point=["a", "b"]).reset_index("point")
    assert len(fes.plot.stability_map(points).axes[0].collections[0].get_offsets()) == 27


def test_each_unit_has_a_panel_with_its_own_limits():
    names = {"y": ["head [m]", "flow [kg/s]", "level [m]"], "u": "speed [rpm]"}
    plant = fes.LinearPlant([[-1]], [[1]], [[1], [1.1], [2]], names=names)
    band = fes.Band(0.2, 1.3, 1.0, indices=[1])
    controller = fes.JosephyNewton(
        fes.NLP(lambda y, u: (y[0] - 1) ** 2, penalty=band), [[1], [1.1], [2]]
    )
    axes = fes.simulate(fes.ClosedLoop(plant, controller, 2.0), 5).plot(reference=False).axes
    assert [ax.get_ylabel() for ax in axes] == ["output [m]", "output [kg/s]", "input [rpm]"]
    assert ["limit" in lines(ax) for ax in axes] == [False, True, False]


@pytest.mark.parametrize("scale", [0.0137, 1.0, 731.0])
def test_bars_have_round_ticks_and_no_colour_is_near_white(scale):
    grid = made_up_grid()
    grid["decay_rate"] = scale * (0.83 - grid.spectral_radius / 1.37)
    grid["cost"] = scale * grid.spectral_radius
    figure = fes.plot.overview(grid)
    for bar, panel in zip(figure.axes[3:], figure.axes[:3], strict=True):
        assert all(float(f"{tick:.2g}") == pytest.approx(tick) for tick in bar.get_yticks())
        colours = panel.collections[0].cmap(np.linspace(0, 1, 256))[:, :3]
        assert colours.min(axis=1).max() < 0.8


def test_paths_become_words_and_the_user_sets_labels_and_size():
    grid = made_up_grid().rename(a="controller.inner.gamma", b="plant.f.heat_loss")
    ax = fes.plot.stability_map(grid).axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("inner gain γ", "heat loss")
    labels = {"plant.f.heat_loss": "loss [$/h]", "ρ = 1": "edge"}
    figure = fes.plot.stability_map(grid, labels=labels, size=(3.5, 3))
    ax = figure.axes[0]
    assert ax.get_ylabel() == r"loss [\$/h]" and ax.get_legend().texts[0].get_text() == "edge"
    assert (
        figure.get_size_inches().tolist() == [3.5, 3]
        and "label" not in grid["plant.f.heat_loss"].attrs
    )
    with pytest.raises(ValueError, match="heat loss"):
        fes.plot.stability_map(grid, labels={"heat los": ""})


def test_the_worst_verdict_over_seeds_is_not_the_highest_number():
    grid = made_up_grid().rename(b="seed")[["status"]]
    codes = [fes.Verdict.CONVERGED, fes.Verdict.UNDECIDED, fes.Verdict.OSCILLATING]
    grid["verdict"] = ("a", "seed"), np.tile(codes, (9, 1)), {"flag_meanings": "oscillating"}
    ax = fes.plot.stability_map(grid).axes[0]
    assert ax.get_yticklabels()[int(ax.lines[0].get_ydata()[0])].get_text() == "oscillating"
