"""The edge of stability, against SciPy's radii and curves that are known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import held, lag, regulated, siso_radius
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import fesjax as fes
from fesjax.questions._contours import contours
from fesjax.questions._refinement import Lattice, crossed_cells, offsets

RINGING = {"tau": (0.25, 40), "controller.gamma": (0.01, 1.5)}


def traced(fn, points=17, levels=4):
    lattice = Lattice(fn, fn(offsets(points, 2) / (points - 1)), levels)
    return contours(lattice, crossed_cells(lattice), 1e-12)


def area(ring):
    return np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) / 2


@given(st.floats(0.1, 0.9), st.floats(0.1, 0.9), st.floats(0.005, 0.09), st.sampled_from([1, -1]))
def test_an_island_between_the_first_points_is_found(x, y, radius, sign):
    (ring,) = traced(lambda p: sign * (np.linalg.norm(p - [x, y], axis=-1) - radius))
    np.testing.assert_allclose(np.linalg.norm(ring - [x, y], axis=1), radius, atol=1e-11)
    assert np.array_equal(ring[0], ring[-1])
    assert area(ring) == pytest.approx(sign * np.pi * radius**2, rel=0.2)


def test_a_tongue_that_nothing_announces_is_followed_from_its_root():
    def fn(p):
        is_inside = (abs(p[..., 0] - 0.41 - 0.02 * p[..., 1]) < 0.004) & (p[..., 1] < 0.9)
        return np.where(is_inside | (p[..., 1] < 0.1), 1.0, -1.0)

    (curve,) = traced(fn)
    assert curve[:, 1].max() == pytest.approx(0.9) and {*curve[[0, -1], 0]} == {0, 1}


@pytest.mark.parametrize("gap", [1e-7, -1e-7])
def test_a_saddle_keeps_its_branches_apart(gap):
    curves = traced(lambda p: np.prod(p - 0.501, axis=-1) + gap)
    assert len(curves) == 2
    assert all(len(np.unique(np.sign(curve - 0.501), axis=0)) == 1 for curve in curves)


def test_a_curve_ends_where_the_function_fails():
    curves = traced(lambda p: np.where(abs(p[..., 0] - 0.5) < 0.1, np.nan, p[..., 1] - 0.3))
    points = np.concatenate(curves)
    assert len(curves) == 2 and np.allclose(points[:, 1], 0.3)
    assert 0.1 <= abs(points[:, 0] - 0.5).min() < 0.11


def ringing_radii(taus, gammas, damping):
    periods = np.array([np.hstack(held([[0, 1], [-1, -damping]], [[0], [1]], tau)) for tau in taus])
    steps = [0, 0, 1] - gammas[:, None] * periods[:, None, 0]
    rows = np.broadcast_to(periods[:, None], (*steps.shape[:2], 2, 3))
    return np.abs(np.linalg.eigvals(np.concatenate([rows, steps[:, :, None]], 2))).max(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("damping", [0.05, pytest.param(0.01, marks=pytest.mark.release)])
def test_a_ringing_plant_has_no_crossing_that_is_missed(damping):
    found = fes.stability_boundary(fes.scenarios.siso(damping=damping), RINGING)
    points = np.concatenate(found.curves)
    with threadpool_limits(1):
        assert max(abs(siso_radius(*point, damping) - 1) for point in points) < 1e-6
    taus, gammas = np.linspace(0.25, 40, 1000), np.linspace(0.01, 1.5, 150)
    is_stable, ranges = ringing_radii(taus, gammas, damping) < 1, np.ptp([*RINGING.values()], 1)
    nearest = KDTree(points / ranges)
    for axis, count in enumerate(is_stable.shape):
        crossings = np.argwhere(np.diff(is_stable, axis=axis)) + 0.5 * np.eye(2)[axis]
        shares = [0.25, 0.01] / ranges + crossings / (np.array(is_stable.shape) - 1)
        assert len(shares) > 300
        assert nearest.query(shares)[0].max() < 0.5 / (count - 1) + found.spacing
    assert found.evaluations < 0.1 / found.spacing**2 and len(found.failed) == 0
    assert found.resolution["tau"] == pytest.approx(39.75 / 128)
    figure = found.plot()
    assert len(figure.axes[0].lines) == len(found.curves) > 5
    plt.close(figure)


@pytest.mark.slow
def test_a_closed_form_in_extreme_units_with_failures_and_a_store(tmp_path):
    def loop(rate, gamma):
        return regulated(lag(rate=rate), [[1.0]], gamma, tau=1e-6)

    bounds, options = (
        {"gamma": (1, 100, "log"), "rate": (-5e5, 2e6)},
        {"spacing": 0.07, "points": 9},
    )
    found = fes.stability_boundary(loop, bounds, store=tmp_path, **options)
    ((gamma, rate),) = (curve.T for curve in found.curves)
    np.testing.assert_allclose(gamma, 2 / np.tanh(rate * 5e-7), rtol=1e-8)
    assert len(found.failed) and np.all(found.failed[:, 1] <= 0)
    written = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("c/*")}
    again = fes.stability_boundary(loop, bounds, store=tmp_path, **options)
    np.testing.assert_array_equal(again.curves, found.curves)
    assert written and written == {file: file.stat().st_mtime_ns for file in written}


@pytest.mark.slow
def test_the_contour_of_another_metric():
    loop, bounds = (
        regulated(lag(), [[1.0]], tau=50.0),
        {"controller.gamma": (0.1, 1.9), "u0": (-2, 0)},
    )
    options = {"metric": "final_error", "level": 0.1, "steps": 3, "points": 9, "spacing": 0.02}
    curves = fes.stability_boundary(loop, bounds, **options).curves
    gamma, start = np.concatenate(curves).T
    assert len(curves) == 2
    np.testing.assert_allclose((1 - gamma) ** 2 * (1 - start), 0.1, rtol=1e-8)


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ({"tau": (1, 2)}, {}, "two parameters"),
        (RINGING | {"tau": (1, 1)}, {}, "must differ"),
        (RINGING, {"metric": "cost"}, "needs a level"),
        (RINGING, {"spacing": 1e-9}, "spacing at least"),
        (RINGING, {"tolerance": 0}, "tolerance must be positive"),
    ],
)
def test_bad_input(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        fes.stability_boundary(fes.scenarios.siso(), bounds, **options)


@pytest.mark.slow
def test_a_stable_sliver_at_the_start_of_a_wide_range():
    found = fes.stable_intervals(regulated(lag(), [[1.0]], tau=1.0), "controller.gamma", (0, 1e5))
    np.testing.assert_allclose(found.intervals, [(0, 2 / np.tanh(0.5))], atol=1e-8)
