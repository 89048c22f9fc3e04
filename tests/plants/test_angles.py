"""Whole turns, and a common angle that drifts."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import integral_radius
from regions import tracking

import fesjax as fes


def machines(coupling=jnp.sin, unit=1.0, **options):
    """Two of them, whose speed at rest is (u - 0.5) / 2, and whose line carries (u + 0.5) / 2."""

    def swing(x, u, w):
        flow = coupling((x[0] - x[1]) / unit)
        return jnp.array([unit * x[2], unit * x[3], u[0] - flow - x[2], flow - 0.5 - x[3]])

    plant = fes.Plant(swing, lambda x, w: x[2:3], nx=4, nu=1, **options)
    return tracking(plant, 0.1, [[0.5]], 0.8, 3.0, u0=0.5, x0=[0.3 * unit, 0, 0, 0])


@pytest.mark.slow
def test_a_common_angle_drifts_while_the_loop_rests():
    loop, k = machines(), np.sqrt(1 - 0.6**2)
    np.testing.assert_allclose(fes.equilibrium(loop).x, [0.3, 0.3 - np.arcsin(0.6), 0.1, 0.1])
    A, B = [[0, 1, -1], [-k, -1, 0], [k, 0, -1]], [[0], [1], [0]]
    grid = fes.sweep(loop, {"x0[1]": [0.0, 4 * np.pi]}, 300, ["spectral_radius", "final_error"])
    np.testing.assert_allclose(
        grid.spectral_radius, integral_radius(A, B, [[0, 1, 0]], [[0.4]], 3.0)
    )
    assert not grid.status.any() and grid.final_error.max() < 1e-7


@pytest.mark.slow
def test_degrees_a_linear_line_and_the_cross_check():
    degrees = machines(unit=180 / np.pi, periodic={0: 360, 1: 360})
    assert fes.equilibrium(degrees).x[1] == pytest.approx(np.degrees(0.3 - np.arcsin(0.6)))
    assert fes.cross_check(degrees, 3)["radius"].difference < 1e-5
    linear = machines(lambda angle: angle, periodic={0: np.inf}).plant
    np.testing.assert_allclose(linear.steady_state(0.7), [0, -0.6, 0.1, 0.1], atol=1e-12)
    assert linear.sensitivity(0.7)[0, 0] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_slipped_pole_has_returned_only_if_its_period_is_declared():
    def returns(**options):
        axes = {"x0[1]": [0.0, 2 * np.pi]}
        return fes.region_of_attraction(machines(**options), axes, 300).returns.values.tolist()

    assert returns() == [1, 0] and returns(periodic={0: 2 * np.pi, 1: 2 * np.pi}) == [1, 1]


@pytest.mark.slow
def test_an_angle_that_is_measured_has_no_rest_and_no_equal_turns():
    plant = fes.Plant(lambda x, u, w: u - 0.1 * jnp.sin(x), lambda x, w: x, nx=1, nu=1)
    assert np.isnan(plant.steady_output(0.5)).all()
    assert not plant.steady_model().angles().periods.any()


@pytest.mark.parametrize(
    ("periodic", "message"),
    [([0], "must be like"), ({4: 1.0}, "0 to 3"), ({0: -1}, "positive"), ({0: 3.0}, "f changes")],
)
def test_bad_periods(periodic, message):
    with pytest.raises((TypeError, ValueError), match=message):
        machines(periodic=periodic)


@pytest.mark.slow
def test_a_far_end_stop_holds_the_common_angle():
    def swing(x, u, w, stop):
        flow = jnp.sin(x[0] - x[1])
        return jnp.array([x[2], x[3], u[0] - x[2] - flow - (x[0] - stop).clip(0), flow - x[3]])

    for stop, speed in (20.0, 0.0), (np.inf, 0.25):
        plant = fes.Plant(fes.Parametric(swing, stop=stop), lambda x, w: x[2:3], nx=4, nu=1)
        assert plant.steady_output(0.5) == pytest.approx(speed, abs=1e-9)
