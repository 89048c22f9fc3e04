"""Models from step tests, against the black boxes that made the data."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import fesjax as fes


class Lags:
    """K exp(-θ s) / (T s + 1) from each input to each output, in closed form."""

    def __init__(self, K, T, delays, offset=0.0, noise=0.0):
        self.K, self.T, self.delays = map(np.array, (K, T, delays))
        self.offset, self.noise, self.rng = offset, noise, np.random.default_rng(0)
        self.u, self.moves = 0.0, []

    def __call__(self, u, t0, t1):
        if np.any(u != self.u):
            self.moves.append((t0, u - self.u))
        self.u, y = u, self.offset + self.noise * self.rng.normal(size=len(self.K))
        for start, move in self.moves:
            y = y - self.K * np.expm1(-np.maximum(t1 - start - self.delays, 0) / self.T) @ move
        return y


# Wood and Berry's column (1973), with one dead time moved off the grid.
COLUMN = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3.4]]


@pytest.mark.slow
@pytest.mark.parametrize(("y", "u", "t"), [(1, 1, 1), (1e-9, 1e6, 1e-4)])
def test_dead_times_and_offsets_are_found_in_any_units(y, u, t):
    def box():
        K, T, delays = map(np.array, COLUMN)
        return Lags(K * y / u, T * t, delays * t, offset=np.array([90, 5]) * y)

    fit = fes.live.step_test(box(), [0.3 * u, 0], [u, -0.5 * u], dt=t, steps=400)
    assert fit.error < 1e-6 and fit.plant.nx == 4 + 7 + 4
    np.testing.assert_allclose(fit.plant.sensitivity(0.0) * u / y, COLUMN[0], rtol=1e-6)
    np.testing.assert_allclose(fit.offset / y, [90, 5], rtol=1e-6)
    loop = fes.scenarios.regulation(
        fit.plant, tau=3 * t, gamma=0.1, reference=np.array([91, 6]) * y, disturbance=fit.offset
    )
    rig = fes.live.run(box(), loop.controller, 3 * t, 40)
    np.testing.assert_allclose(rig.u / u, fes.simulate(loop, 40).u / u, atol=1e-6)


@pytest.mark.slow
def test_noise_widens_the_error_but_adds_no_states():
    K, T, delays = map(np.array, COLUMN)
    K[0, 1] = 0.0
    box = Lags(K, T, delays, noise=0.05)
    fit = fes.live.step_test(
        lambda u, t0, t1: None if t0 == 200 else box(u, t0, t1), 0, [1, 1], dt=1, steps=150
    )
    assert fit.errors[0, 1] == 0 and 0.002 < fit.error < 0.05 and fit.plant.nx <= 15
    assert np.all(np.abs(fit.plant.sensitivity(0.0) - K) <= fit.errors * np.abs(K))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_plants_are_recovered(seed):
    rng = np.random.default_rng(seed)
    a, b, c = -rng.uniform(0.3, 2, 3)
    A = scipy.linalg.block_diag([[a, 2 * b], [-2 * b, a]], c)
    B, C, D = rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), rng.normal(size=(2, 2)) * (seed % 2)
    Ad, Bd = scipy.signal.cont2discrete((A, B, C, D), 0.3)[:2]
    x = np.zeros(3)

    def box(u, t0, t1):
        x[:] = Ad @ x + Bd @ u
        return C @ x + D @ u

    plant = fes.live.step_test(box, 0.0, [1, 2], dt=0.3, steps=250).plant
    for z in np.exp([0, 0.4j, 2j]):
        found = plant.C @ np.linalg.solve(z * np.eye(plant.nx) - plant.A, np.asarray(plant.B))
        expected = C @ np.linalg.solve(z * np.eye(3) - Ad, Bd) + D / z
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_static_box_and_a_nonlinear_one():
    fit = fes.live.step_test(lambda u, t0, t1: u**2, 3.0, 0.1, dt=1.0, steps=12)
    assert fit.plant.nx == 1 and fit.plant.sensitivity(0.0) == pytest.approx(6.1)
    level = np.ones(1)

    def tank(u, t0, t1):
        level[:] += (t1 - t0) * (u - np.sqrt(level))
        return level

    small, large = (fes.live.step_test(tank, 1.0, size, dt=0.2, steps=200) for size in (0.01, 0.5))
    assert small.error < 0.003 and large.plant.nx <= 2 and 0.02 < large.error < 0.2


def test_a_box_that_has_not_settled_or_does_not_respond_is_named():
    with pytest.raises(ValueError, match="y still moves.*unsettled=True") as refusal:
        fes.live.step_test(Lags([[1]], [[20]], [[0]]), 0.0, 1.0, dt=1.0, steps=40)
    test = fes.live.step_test(
        Lags([[1]], [[20]], [[0]]), 0.0, 1.0, dt=1.0, steps=40, unsettled=True
    )
    np.testing.assert_array_equal(refusal.value.test.y, test.y)
    with pytest.raises(ValueError, match="No output has responded"):
        fes.live.step_test(lambda u, t0, t1: 4.2, 0.0, 1.0, dt=1.0, steps=40)
    with pytest.raises(ValueError, match=r"sizes\[1\] is 0"):
        fes.live.step_test(lambda u, t0, t1: u, 0.0, [1, 0], dt=1.0, steps=40)
