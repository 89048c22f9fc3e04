"""A jump that is on a sample in decimals is on it, however the two were rounded."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated

import fesjax as fes
from fesjax import signals as s

ROWS = np.arange(61)


def seen(signal, tau):
    plant = fes.StaticPlant(lambda u, w: w + 0 * u, nu=1, nw=1)
    return fes.simulate(regulated(plant, [[1]], 0.0, tau, disturbance=signal), 60).y[:, 0]


@pytest.mark.parametrize("tau", [0.3, 0.1, 1 / 60, 0.7e-9, 3.3e7 / 7])
def test_every_kind_of_signal_is_read_on_time(tau):
    times = np.array([float(f"{k * tau:.15g}") if tau != 1 / 60 else k / 60 for k in ROWS])
    times = times if np.allclose(times, ROWS * tau, rtol=1e-15, atol=0) else ROWS * tau
    for given in times, np.nextafter(ROWS * tau, np.inf):
        np.testing.assert_array_equal(seen(s.Samples(given, ROWS), tau), ROWS)
    cycle = s.Samples(times[:7], ROWS[:7], after="repeat")
    np.testing.assert_array_equal(seen(cycle, tau), ROWS % 7)
    for k in 3, 29:
        late = np.nextafter(k * tau, np.inf)
        np.testing.assert_array_equal(seen(s.Step(late), tau), k <= ROWS)
        declared = s.Function(lambda t, late=late: 1.0 * (t >= late), jumps=[late])
        np.testing.assert_array_equal(seen(declared, tau), k <= ROWS)


def test_noise_and_plain_functions_are_read_on_time():
    np.testing.assert_array_equal(seen(s.Noise(1.0, 0.9), 0.3), seen(s.Noise(1.0, 9.0), 3.0))
    np.testing.assert_array_equal(seen(lambda t: 1.0 * (t >= 0.9), 0.3), ROWS >= 3)
    np.testing.assert_array_equal(seen(lambda t: 1.0 * (t > 3), 1.0), ROWS > 3)
    assert jax.grad(s.Function(jnp.square))(3 * 0.3) == pytest.approx(1.8)


def test_a_set_point_and_its_reference_change_on_time():
    def run(unit):
        cost = fes.Parametric(lambda y, u, r: ((y - r) ** 2).sum(), r=s.Step(round(9 * unit, 9)))
        controller = fes.ProximalGradient(fes.NLP(cost), [[1]], 0.2)
        loop = fes.ClosedLoop(lag(rate=1 / unit), controller, round(3 * unit, 9))
        return [*fes.simulate(loop, 6).u[:, 0], fes.measure(loop, "tracking_error", 6)]

    np.testing.assert_allclose(run(0.1), run(1.0), atol=1e-12)
