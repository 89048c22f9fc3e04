import numpy as np
import pytest
from oracles import held, integral_radius, lag, regulated, spring_plant, stable_matrices, to_one

import fesjax as fes
from fesjax.scenarios import siso, supply_chain


def test_siso_lies_between_the_truth_and_the_paper():
    assert 3.4198 < fes.certify(siso(gamma=0.8)).tau_min < 5.44


@pytest.mark.slow
@pytest.mark.parametrize("count", [150, pytest.param(500, marks=pytest.mark.release)])
def test_no_certified_period_is_unstable_and_no_error_exceeds_its_bound(count):
    rng, tightest, largest_radius = np.random.default_rng(0), 0.0, 0.0
    for _ in range(count):
        nx, nu, ny = [(1, 1, 1), (2, 1, 1), (4, 2, 3)][rng.integers(3)]
        (A, B, C), Bw, Dw = (
            stable_matrices(rng, nx, nu, ny),
            rng.normal(size=(nx, 1)),
            rng.normal(size=(ny, 1)),
        )
        gain = -C @ np.linalg.solve(A, B)
        gamma, limit = (
            rng.uniform(0.05, 1.9) / np.linalg.norm(gain, 2) ** 2,
            rng.choice([0.5, np.inf]),
        )
        wave = fes.signals.Sine(amplitude := rng.uniform(0, 2), period := 10 ** rng.uniform(0, 3))
        plant = fes.LinearPlant(A, B, C, Bw, Dw)
        loop = regulated(
            plant,
            None,
            gamma,
            limit=limit,
            disturbance=wave,
            x0=rng.choice([0, 3]) * rng.normal(size=nx),
        )
        certificate = fes.certify(loop)
        assert np.isfinite(certificate.tau_min)
        taus = certificate.tau_min * np.array([1.0001, 1.1, 1.5, 3])
        largest_radius = max(
            largest_radius, *(integral_radius(A, B, C, gamma * gain.T, tau) for tau in taus)
        )
        tau = rng.choice(taus[1:])
        run = fes.simulate(loop.replace({"tau": tau}), 60)
        errors = np.linalg.norm(run.y - fes.reference(loop, run.t).y, axis=1)
        bounds = certificate.tracking_error(
            amplitude * 2 * np.pi / period, tau=tau, sample=np.arange(61)
        )
        tightest = max(tightest, np.max(errors / bounds))
    assert largest_radius < 1 and 0.5 < tightest <= 1


def test_the_bound_covers_the_known_error_under_a_ramp():
    certificate = fes.certify(siso(tau=8.0))
    assert 0.05 * 8 / 0.8 <= certificate.tracking_error(0.05) < 10 * 0.05 * 8 / 0.8
    assert certificate.tracking_error(0.05, tau=3.2) == np.inf


@pytest.mark.slow
def test_games_with_and_without_shared_constraints():
    rng = np.random.default_rng(1)
    for shared in [None, fes.Polyhedron([1, 1], -1)] * 15:
        (A, B, C), q = stable_matrices(rng, 3, 2, 2), rng.normal(size=2)
        gain = -C @ np.linalg.solve(A, B)
        own = np.linalg.norm(gain, 2) + np.abs(np.diag(gain)).max()
        game = fes.Game(fes.Parametric(_priced, own=own, q=q), None, shared, players=2)
        controller = fes.ForwardBackward(game, gain)
        loop = fes.ClosedLoop(fes.LinearPlant(A, B, C), controller, 1.0)
        certificate = fes.certify(loop)
        # The linear loop by hand, with the shared constraint active.
        Phi, Gamma = held(A, B, 1.0001 * certificate.tau_min)
        gamma, x, u, dual = np.array(controller.gamma)[:, None], *np.split(np.eye(6), [3, 5])
        x1 = Phi @ x + Gamma @ u
        u1 = u - gamma * ((2 * own + np.diag(gain))[:, None] * u + C @ x1 + dual)
        dual1 = (dual + float(controller.gamma_c) * (2 * u1 - u).sum(axis=0)) * (shared is not None)
        assert np.abs(np.linalg.eigvals(np.r_[x1, u1, dual1])).max() < 1
        assert np.isfinite(certificate.tracking_error(1, tau=2 * certificate.tau_min)) == (
            shared is None
        )
    assert 0 < fes.certify(supply_chain()).tau_min < 60


def _priced(y, u, i, own, q):
    return u * (own * u + y[i] + q[i])


def test_newton_on_a_quadratic_is_a_scaled_gradient_step():
    controller = fes.JosephyNewton(fes.NLP(to_one, fes.Box(-10, 10)), [[1]], damping=0.25)
    newton = fes.certify(fes.ClosedLoop(siso().plant, controller, 5.0))
    assert newton.tau_min == pytest.approx(fes.certify(siso(gamma=0.8)).tau_min)


def costing(cost):
    return fes.ClosedLoop(lag(), fes.ProximalGradient(fes.NLP(cost), [[1]], 0.1), 1.0)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: siso(gamma=2.1), "gains are too large"),
        (lambda: siso(decay=1), "schedule"),
        (lambda: siso(reference=fes.signals.Ramp(1)), "varies in time"),
        (lambda: regulated(lag(), [[-1]]), "not strongly convex"),
        (lambda: costing(lambda y, u: (y**4).sum()), "not quadratic"),
        (lambda: costing(lambda y, u: (y**2 + abs(y - 1e6)).sum()), "not quadratic"),
    ],
)
def test_a_failed_assumption_is_named_and_no_range_is_certified(build, reason):
    certificate = fes.certify(build())
    assert certificate.tau_min == certificate.tracking_error(0.1) == np.inf and reason in str(
        certificate
    )


def test_the_papers_constants_and_a_certificate_on_supplied_ones():
    _, *alphas = fes.theory.lyapunov_constants(siso().plant)
    np.testing.assert_allclose(alphas, [1.60961, 2.64039, 0.378732], atol=1e-5)
    given = dict(
        zip(("alpha3", "alpha4", "alpha5"), alphas, strict=True), eta=0.2, L_T=0.8, L_g=1, L_z=1
    )
    printed = fes.theory.Corollary1(**given, L_V=1)
    assert printed.c1 == pytest.approx(2.30540, abs=1e-5) and printed.tau_min == pytest.approx(
        1.957, abs=1e-3
    )
    assert printed.loop_gain(printed.tau_min) == pytest.approx(1)
    lags = np.sqrt(alphas[1] / alphas[0]) * 2 / alphas[2]
    certificate = fes.certify(siso(tau=12.0), fes.theory.Constants(**given, L_p=1, L_w=lags))
    assert 3.4198 < certificate.tau_min < 12 and "supplied" in str(certificate)
    assert 0.05 * 12 / 0.8 < certificate.tracking_error(0.05) < np.inf


@pytest.mark.slow
def test_contraction_rate_says_when_it_is_only_local():
    rate = fes.theory.contraction_rate(regulated(spring_plant(1.0), [[1]], gamma=0.8))
    assert rate.eta == pytest.approx(1 - 0.8 / 4) and not rate.is_global
