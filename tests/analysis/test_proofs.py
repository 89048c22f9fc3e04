"""The proof at a loop's own period."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import proofs
import pytest
from oracles import regulated, siso_radius, spring_plant

import fesjax as fes
from fesjax.analysis.certificates import _condition
from fesjax.metrics import Certified
from fesjax.scenarios import column, siso

TAUS, GAMMAS = np.linspace(0.25, 8, 32), np.linspace(0.05, 1.5, 32)
K0 = np.array([[12.8, -18.9], [6.6, -19.4]])


@pytest.fixture(scope="module")
def siso_map():
    axes = {"tau": TAUS, "controller.gamma": GAMMAS}
    return fes.sweep(siso(), axes, metrics=["spectral_radius", "certified"])


def test_nearly_every_stable_cell_is_proven_and_no_other(siso_map):
    stable = np.vectorize(siso_radius)(TAUS[:, None], GAMMAS) < 1
    assert (stable.sum(), siso_map.certified.sum()) == (773, 769)
    assert not siso_map.certified.values[~stable].any()
    for i, j in [(3, 5), (3, 20), (12, 16), (30, 30)]:
        loop = siso(tau=TAUS[i], gamma=GAMMAS[j])
        assert fes.measure(loop, "certified") == siso_map.certified[i, j]
        assert fes.certify(loop).covers_loop == siso_map.certified[i, j]


def test_the_map_hatches_the_proven_cells(siso_map):
    (ax, _) = fes.plot.overview(siso_map).axes
    (region,) = (own for own in ax.collections if getattr(own, "hatches", None) == ["//"])
    rings = region.get_paths()[0].to_polygons()
    area = sum(np.sum(r[:-1, 0] * r[1:, 1] - r[1:, 0] * r[:-1, 1]) / 2 for r in rings)
    assert abs(area) == pytest.approx(769 * np.diff(TAUS)[0] * np.diff(GAMMAS)[0])
    for part in siso_map.isel(tau=3), siso_map.isel(tau=[0], **{"controller.gamma": [30, 31]}):
        assert (
            "proven stable" in fes.plot.stability_map(part).axes[0].get_legend_handles_labels()[1]
        )


@pytest.mark.parametrize(
    ("h", "curvature", "gains", "share"),
    [
        (0.0, None, (0.42285, 1.01234, 2.15702), 2e-4),
        (0.5, None, (0.4994, 0.9762, 1.9736), 2e-4),
        (0.0, (0.5, 1), (0.3791, 0.9588, 2.0459), 5e-3),
    ],
)
def test_the_largest_gains_are_those_of_an_sdp(h, curvature, gains, share, monkeypatch):
    monkeypatch.setattr(_condition, "MEMORIES", (h,))
    for tau, gamma in zip((1, 2, 5), gains, strict=True):
        for factor in 1 - share, 1 + share:
            proven = Certified(curvature=curvature)(siso(tau=tau, gamma=gamma * factor))
            assert proven == (factor < 1)


def test_the_rate_and_the_released_fields():
    long, short, unstable = (fes.certify(siso(tau=tau)) for tau in (5, 2, 1))
    assert long.rate == pytest.approx(0.44796, abs=1e-5)
    assert siso_radius(2, 0.8) <= short.rate < 1
    assert short.tau_min == long.tau_min == unstable.tau_min > 4
    assert short.covers_loop
    assert short.tracking_error(0.1) == np.inf
    assert (unstable.covers_loop, unstable.proof, unstable.rate) == (False, None, np.inf)
    assert "tau = 1 is not proven" in str(unstable)


@pytest.mark.slow
def test_a_loop_that_also_rests_in_a_corner_is_refused():
    plant = fes.LinearPlant(-np.eye(2), np.eye(2), [[-1, 1], [-3, 2]])
    loop = regulated(plant, np.eye(2), gamma=0.2, tau=3.0, u0=[1, 2], x0=[1, 2])
    assert fes.spectral_radius(loop) == pytest.approx(0.918, abs=1e-3)
    assert (fes.simulate(loop.replace({"u0": [10, 10], "x0": [10, 10]}), 20).u == 10).all()
    assert not fes.certify(loop).covers_loop
    assert fes.measure(loop, "certified") == 0


def damped(plant=None):
    problem = fes.NLP(
        lambda y, u: 0.5 * ((y - np.array([1, 0])) ** 2).sum() + 25 * (u**2).sum(), fes.Box(-9, 9)
    )
    return fes.ClosedLoop(plant or column().plant, fes.ProximalGradient(problem, K0, 0.001), 5.0)


def decoupled(gamma):
    return lambda: column(gamma=gamma, max_step=None)


ROWS = [
    (decoupled(0.2), 0.17036, 0.17045),
    (decoupled(0.5), 0.1535, 0.17045),
    (damped, 0.6065, 0.7372),
]


@pytest.mark.slow
@pytest.mark.parametrize(("build", "known", "true"), ROWS)
def test_wood_and_berrys_largest_gain_errors(build, known, true):
    certificate = fes.certify(build(), gain_error="largest")
    assert known - 1e-4 <= certificate.gain_error < true
    check(certificate.proof)


@pytest.mark.parametrize(("row", "plain"), [(0, 0.1499), (1, 0.0760), (2, 0.5713)])
@pytest.mark.slow
def test_wood_and_berry_without_memory(row, plain, monkeypatch):
    loop = ROWS[row][0]()
    assert fes.certify(loop, gain_error=0.2).covers_loop == (row == 2)
    monkeypatch.setattr(_condition, "MEMORIES", (0.0,))
    assert [Certified(gain_error=plain + more)(loop) for more in (-2e-4, 2e-4)] == [1, 0]


def with_gains(factors):
    rates = 1 / np.array([16.7, 21, 10.9, 14.4])
    B = ((K0 * factors).ravel() * rates)[:, None] * np.tile(np.eye(2), (2, 1))
    entries = fes.LinearPlant(np.diag(-rates), B, np.eye(2).repeat(2, axis=1))
    return fes.as_plant(entries, delays=[[1, 3], [7, 3]])


def test_the_distance_from_the_optimum_under_a_wrong_sensitivity():
    K = K0 * (factors := np.array([[1.1, 0.9], [0.9, 1.1]]))
    rest, best = (np.linalg.solve(S.T @ K + 50 * np.eye(2), S[0]) for S in (K0, K))
    assert np.linalg.norm(rest - best) == pytest.approx(0.012452, abs=1e-6)
    bound = fes.certify(damped(with_gains(factors))).distance_from_optimum()
    assert bound == pytest.approx(0.015292, abs=1e-6)


@pytest.mark.slow
def test_given_plants_and_their_mixtures():
    loop, skew = decoupled(0.2)(), np.array([[-1, 1], [1, -1]])
    mild, singular = ([with_gains(1 + sign * d * skew) for sign in (1, -1)] for d in (0.1, 0.18))
    certificate = fes.certify(loop, plants=mild)
    assert (len(certificate.proof.P), certificate.tau_min) == (3, np.inf)
    check(certificate.proof)
    assert not fes.certify(loop, plants=singular).covers_loop
    assert "not linear" in str(fes.certify(siso(), plants=[spring_plant()]))


def check(proof):
    for F, P in zip(proof.F, proof.P, strict=True):
        np.linalg.cholesky(P)
        parts = proof.A, proof.B, proof.W, F, P, proof.h, proof.D, proof.rate
        np.linalg.cholesky(-proofs.inequality(*parts))
    assert proof.h <= proof.rate**2 <= 1


@pytest.mark.parametrize(
    "count", [40, pytest.param(2000, marks=[pytest.mark.slow, pytest.mark.release])]
)
def test_no_random_loop_is_proven_wrongly_in_any_units(count):
    models = [proofs.random_model(seed) for seed in range(count)]
    found = []
    for own in models, [proofs.in_random_units(m, seed) for seed, m in enumerate(models)]:
        stacked = jax.tree.map(lambda *rows: np.stack(rows), *own)
        found.append(np.array(_proven(stacked)))
    assert 0.25 < found[0].mean() < 0.75
    assert np.sum(found[0] != found[1]) <= count // 500
    for model in itertools.compress(models, found[0] + found[1]):
        radius = max(
            abs(np.linalg.eigvals(proofs.linear_map(model, free)[0])).max()
            for free in ([1, 1], [1, 0], [0, 1], [0, 0])
        )
        assert radius < 1
        if radius < (0.99 if count < 100 else 0.998):
            ends = proofs.final_inputs(model, int(100 + 40 / (1 - radius)))
            assert np.ptp(ends, axis=0).max() < 1e-6


@jax.jit
@jax.vmap
def _proven(model):
    return fes.measure(proofs.loop_of(**model), "certified")


@pytest.mark.slow
def test_a_proof_is_about_the_loop_itself():
    checked = 0
    for seed in range(12):
        model = proofs.random_model(seed)
        if proof := fes.certify(proofs.loop_of(**model)).proof:
            check(proof)
            check(fes.certify(proofs.loop_of(**proofs.in_random_units(model, seed))).proof)
            (matrix, F), n = proofs.linear_map(model, [0, 0]), len(proof.A)
            np.testing.assert_allclose(proof.A, matrix[:n, :n], atol=1e-12)
            np.testing.assert_allclose(proof.F[0], F[:, :n], atol=1e-11)
            assert not F[:, n:].any()
            checked += 1
    assert checked >= 4


def squares(y, u):
    return ((y - 1) ** 2).sum() + 0.1 * (u**2).sum()


PAIR = fes.LinearPlant([[-1, 0.5], [-2, -0.7]], [[1, 0.2], [0, 1]], np.eye(2), D=0.1 * np.eye(2))
EXACT, PLAYERS = fes.ModelSensitivity(PAIR), [squares, lambda y, u: (y[1] + u[0]) ** 2 + u[0] ** 2]
STEPS = {
    "newton": lambda: fes.JosephyNewton(fes.NLP(squares, fes.Box(-1, 1)), EXACT, damping=0.3),
    "matrix": lambda: fes.ProximalGradient(
        fes.NLP(squares, fes.Box(-1, 1)), EXACT, [[0.5, 0.1], [0.1, 0.4]]
    ),
    "ball": lambda: fes.ProximalGradient(fes.NLP(squares, fes.Ball(np.zeros(2), 99)), EXACT, 0.5),
    "game": lambda: fes.ForwardBackward(fes.Game(PLAYERS), EXACT, gamma=[0.5, 0.2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "gpu"])
@pytest.mark.parametrize("make", STEPS.values(), ids=STEPS)
def test_other_steps_with_dead_times_in_a_sweep(make, plan, monkeypatch):
    monkeypatch.setenv("FESJAX_PLAN_FOR", plan)
    loop = fes.ClosedLoop(PAIR, make(), 1.0, delay=[0.9, 0.3])
    taus = np.geomspace(0.15, 6, 12)
    grid = fes.sweep(loop, {"tau": taus}, metrics=["certified", "spectral_radius"])
    assert 0 < grid.certified.sum() < 12
    for tau, proven, radius in zip(taus, grid.certified, grid.spectral_radius, strict=True):
        certificate = fes.certify(loop.replace({"tau": tau}))
        assert certificate.covers_loop >= proven
        assert radius <= certificate.rate


@pytest.mark.slow
def test_a_cost_with_a_range_of_curvature():
    def bent(y, u):
        return (0.25 * y**2 + 0.5 * jnp.sqrt(1 + (y - 3) ** 2)).sum()

    def loop_under(cost):
        return fes.ClosedLoop(siso().plant, fes.ProximalGradient(fes.NLP(cost), [[1.0]], 0.8), 2.0)

    loop = loop_under(bent)
    assert "not quadratic" in str(fes.certify(loop))
    assert fes.spectral_radius(loop) <= fes.certify(loop, curvature=(0.5, 1)).rate < 1
    assert "outside the stated range" in str(fes.certify(loop, curvature=(0.5, 0.6)))
    mixed = loop_under(lambda y, u: bent(y, u) + 0.1 * (y * u).sum())
    assert "plus a function of y" in str(fes.certify(mixed, curvature=(0.5, 1)))
    metric = Certified(curvature=(0.5, 1), gain_error=0.01)
    grid = fes.sweep(loop, {"controller.gamma": [0.9, 1.0]}, metrics=metric)
    assert grid.certified.values.tolist() == [1, 0]


@pytest.mark.slow
def test_what_is_not_covered_gets_zero_and_the_reason():
    with pytest.warns(UserWarning, match="plant is not linear"):
        grid = fes.sweep(
            regulated(spring_plant(1e-12), [[1.0]]), {"tau": [5.0]}, metrics="certified"
        )
    assert grid.certified == 0
    axes = {"controller.max_step": [0.1, np.inf], "controller.gamma": [-1, 0, 0.5]}
    values = fes.sweep(siso(), axes, metrics="certified").certified
    np.testing.assert_array_equal(values, [[np.nan, 0, 0], [np.nan, 0, 1]])


@pytest.mark.parametrize(
    "bad",
    [
        {"gain_error": -0.1},
        {"gain_error": np.ones((2, 2))},
        {"gain_error": "most"},
        {"curvature": (2, 1)},
        {"plants": [PAIR]},
        {"plants": [np.eye(1)]},
    ],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        fes.certify(siso(), **bad)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gradient", "search"])
def test_a_proof_as_a_limit_in_tuning(method):
    robust, loop = Certified(gain_error=0.5), siso(tau=5.0, gamma=0.1)

    def slowness(loop):
        return 1 / loop.controller.gamma

    options = {"subject_to": [(robust, 1)], "method": method, "progress": False}
    best = fes.tune(loop, {"controller.gamma": (0.1, 3.0)}, slowness, **options)
    assert robust(best.loop) == 1
    assert 0.99 * 2.157 / 1.5 < best.params["controller.gamma"] < 2.17108 / 1.5


@pytest.mark.slow
def test_the_same_cells_as_an_sdp_solver_proves(siso_map):
    for i, j in np.random.default_rng(0).integers(32, size=(150, 2)):
        matrices = proofs.siso_matrices(TAUS[i], GAMMAS[j])
        margin = max(proofs.by_sdp(*matrices, h) for h in _condition.MEMORIES)
        assert margin > 0 if siso_map.certified[i, j] else margin < 1e-6
