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
    assert lines(ax)["failed"].get_xydata().tolist() == [[2.0, 2.0]]


def test_maps_of_fewer_and_more_axes():
    grid = made_up_grid()
    curve = fes.plot.stability_map(grid.sel(b=1.0)).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), 0.2 + grid.a)
    cube = xr.concat([grid, grid.assign(spectral_radius=grid.spectral_radius + 1)], "c")
    ax = fes.plot.stability_map(cube.transpose("a", "b", "c")).axes[0]
    assert ax.get_title() == "largest over c" and ax.collections[0].get_array().min() == 1.2
    points = grid.stack(point=["a", "b"]).reset_index("point")
    assert len(fes.plot.stability_map(points).axes[0].collections[0].get_offsets()) == 27
