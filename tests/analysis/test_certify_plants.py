"""Certificates for static plants, feedthrough and dead time."""

import numpy as np
import pytest
from oracles import held, lag, regulated, stable_matrices

import fesjax as fes


def radius(A, B, C, D, K, tau, delays=0.0):
    """Under u ← u - K y, for dead times within one period."""
    (nx, nu), delays = B.shape, np.broadcast_to(delays, B.shape[1])
    Phi, whole = held(A, B, tau)
    new = np.stack([held(A, B, tau - own)[1][:, i] for i, own in enumerate(delays)], axis=1)
    x, u, old = np.split(np.eye(nx + 2 * nu), [nx, nx + nu])
    x1 = Phi @ x + new @ u + (whole - new) @ old
    return np.abs(np.linalg.eigvals(np.r_[x1, u - K @ (C @ x1 + D @ u), u])).max()


def random_plant(rng):
    nx, nu, ny = [(0, 1, 1), (0, 2, 3), (1, 1, 1), (4, 2, 3)][rng.integers(4)]
    A, B, C = stable_matrices(rng, max(nx, 1), nu, ny)
    return A[:nx, :nx], B[:nx], C[:, :nx], rng.normal(size=(ny, nu))


@pytest.mark.slow
@pytest.mark.parametrize(
    "count", [12, pytest.param(500, marks=[pytest.mark.slow, pytest.mark.release])]
)
def test_no_certified_static_or_feedthrough_loop_is_unstable_or_exceeds_its_bound(count):
    rng, radii, tightness = np.random.default_rng(0), [], []
    for _ in range(count):
        A, B, C, D = random_plant(rng)
        gain, share = D - C @ np.linalg.solve(A, B), rng.uniform(0.05, 2.3)
        gamma, wave = (
            share / np.linalg.norm(gain, 2) ** 2,
            fes.signals.Sine(1.0, 10 ** rng.uniform(1, 3)),
        )
        plant = fes.LinearPlant(
            A, B, C, rng.normal(size=(len(A), 1)), rng.normal(size=(len(C), 1)), D=D
        )
        start = {"u0": rng.choice([0, 3]) * rng.normal(size=plant.nu), "disturbance": wave}
        loop = regulated(plant, None, gamma, limit=rng.choice([0.5, np.inf]), **start)
        certificate = fes.certify(loop)
        assert np.isfinite(certificate.tau_min) == (share < 2)
        if share >= 2:
            continue
        assert (certificate.tau_min == 0) == (len(A) == 0)
        taus = (certificate.tau_min or 1.0) * np.array([1.0001, 1.1, 3])
        radii += [radius(A, B, C, D, gamma * gain.T, tau) for tau in taus]
        run = fes.simulate(loop.replace({"tau": taus[1]}), 40)
        errors = np.linalg.norm(run.y - fes.reference(loop, run.t).y, axis=1)
        rate = 2 * np.pi / float(wave.period)
        bounds = certificate.tracking_error(rate, tau=taus[1], sample=np.arange(41))
        tightness.append(np.max(errors / (bounds * (1 + 1e-9) + 1e-12)))
    assert max(radii) < 1 and 0.5 < max(tightness) <= 1


@pytest.mark.slow
def test_no_certified_period_is_unstable_with_dead_times():
    rng, radii = np.random.default_rng(1), []
    for _ in range(100):
        A, B, C, D = random_plant(rng)
        D, delays = D * (len(A) == 0 or rng.random() < 0.5), rng.uniform(0, 4, B.shape[1])
        gain = D - C @ np.linalg.solve(A, B)
        gamma = rng.uniform(0.05, 1.9) / np.linalg.norm(gain, 2) ** 2
        certificate = fes.certify(
            regulated(fes.LinearPlant(A, B, C, D=D), None, gamma, delay=delays)
        )
        assert (
            delays.max() <= certificate.tau_min < np.inf == certificate.tracking_error(0.0, tau=1e9)
        )
        taus = certificate.tau_min * np.array([1.0001, 1.1, 3])
        radii += [radius(A, B, C, D, gamma * gain.T, tau, delays) for tau in taus]
    assert 0.99 < max(radii) < 1


@pytest.mark.slow
def test_functions_that_are_affine_count_as_linear():
    static = fes.StaticPlant(lambda u, w: 2 * u + 1, nu=1)
    assert fes.certify(regulated(static, gamma=0.4)).tau_min == 0
    assert "too large" in str(fes.certify(regulated(static, gamma=0.6)))
    chained, linear = fes.series(lag(), static), fes.LinearPlant([[-1]], [[1]], [[2]])
    periods = [fes.certify(regulated(own, [[2]], 0.4)).tau_min for own in (chained, linear)]
    assert periods[0] == pytest.approx(periods[1]) and periods[0] > 0
    bent = fes.StaticPlant(lambda u, w: u + u**3, nu=1)
    unstable = fes.Plant(lambda x, u, w: x - u, lambda x, w: x, nx=1, nu=1)
    assert fes.certify(regulated(bent, [[1]])).tau_min == np.inf
    assert "not stable" in str(fes.certify(regulated(unstable, [[1]])))
    bypass = fes.LinearPlant([[-1]], [[0]], [[1]], D=1)
    assert fes.certify(regulated(bypass)).tau_min < 1e-6


def test_supplied_constants():
    given = {"alpha3": 1, "alpha4": 1, "alpha5": 1, "eta": 0.5, "L_T": 0.5, "L_g": 0, "L_p": 0}
    plant = fes.StaticPlant(lambda u, w: u + w, nu=1, nw=1)
    loop = regulated(plant, disturbance=fes.signals.Ramp(0.01))
    certificate = fes.certify(loop, fes.theory.Constants(**given, L_z=1, L_w=0, L_u=1))
    assert certificate.tracking_error(0.01) == pytest.approx(
        float(fes.simulate(loop, 60).y[-1, 0]) - 1
    )
    with pytest.raises(ValueError, match="L_u"):
        fes.certify(loop, fes.theory.Constants(**given, L_z=1, L_w=0)).tracking_error(0.01)
    delayed = fes.certify(loop.replace({"delay": 1}), fes.theory.Constants(**given))
    assert delayed.tau_min == np.inf and "dead time" in str(delayed)
