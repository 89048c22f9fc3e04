"""Live governors under the faults of a rig, against the plant's exact motion."""

import numpy as np
import pytest
import scipy.linalg

import fesjax as fes
from fesjax import Status, live

TAU, MOST_STEP, UPPER, LOWER = 2.0, 0.4, 1.05, -0.6


def ringing(rng, nu):
    rate, decay = rng.uniform(0.7, 2), rng.uniform(0.2, 0.5)
    A = scipy.linalg.block_diag([[0, 1], [-(rate**2), -2 * decay]], -1.5)
    B = np.array([[0, 0], [rate**2, 0], [0, 1.0]])[:, :nu]
    return A, B, np.array([[1.0, 0, 1]])


def governor(A, B, C, max_step=MOST_STEP):
    problem = fes.NLP(lambda y, u: ((y - 1.5) ** 2).sum() / 2 + 0.01 * u @ u, fes.Box(-2, 2))
    inner = fes.ProximalGradient(problem, -C @ np.linalg.solve(A, B), 0.7, max_step=max_step)
    plant = fes.LinearPlant(A, B, C)
    return fes.Governor(inner, plant, fes.Box(LOWER, UPPER), 0.02, max_rows=4000)


def motion(system, x, u, length):
    """The state at the end, and by how much y passes a limit on the way."""
    A, B, C = system
    rates, vectors = np.linalg.eig(A)
    rest, times = -np.linalg.solve(A, B @ u), np.linspace(0, length, 60 * int(length) + 100)
    path = (
        rest
        + ((np.exp(times[:, None] * rates) * np.linalg.solve(vectors, x - rest)) @ vectors.T).real
    )
    y = path @ C[0]
    return path[-1], max(y.max() - UPPER, LOWER - y.min())


@pytest.mark.parametrize(
    ("nu", "tau", "runs"),
    [
        (1, TAU, 12),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, None, 12), (2, TAU, 12)]),
    ],
)
def test_any_mix_of_faults_is_told_and_never_made_worse(nu, tau, runs, tmp_path):
    rng, file, passed, warned = np.random.default_rng([nu, bool(tau)]), tmp_path / "state", 0, 0
    system = ringing(rng, nu)
    controller = governor(*system)
    rig = live.Controller(controller, np.zeros(nu), tau=tau)
    first = rig._now  # so that each run starts afresh without compiling
    for run in range(runs):
        rig._now, x, t, overrides = first, np.zeros(3), 0.0, run % 3 > 0
        for k in range(60):
            is_overridden = overrides and rng.random() < 0.1
            u = rng.uniform(-0.5, 1.3, nu) if is_overridden else rig.input
            gap = TAU * rng.choice([1, rng.uniform(0.999, 1.001), rng.uniform(0.2, 3)])
            (x, excess), t, is_lost = motion(system, x, u, gap), t + gap, rng.random() < 0.2
            if (run, k) == (1, 30):
                rig.save(file)
                rig = live.Controller.load(controller, file)
            asked = rig.step(None if is_lost else system[2] @ x, t, applied=u)

            assert np.abs(asked - u).max() <= (0 if is_lost else MOST_STEP + 1e-9)
            if excess > 0:
                assert rig.status == Status.UNGUARDED
            if motion(system, x, u, 60)[1] < -0.01:
                assert motion(system, x, asked, 60)[1] <= 0
            if rig.status in (Status.OK, Status.OVERRIDDEN):
                assert excess <= 0 and motion(system, x, asked, 60)[1] <= 0
            assert overrides or rig.status == (Status.MISSED if is_lost else Status.OK)
            passed, warned = passed + (excess > 0), warned + (rig.status == Status.UNGUARDED)
        assert overrides or system[2] @ x == pytest.approx(UPPER - 0.02, abs=0.01)
    assert passed > 5 and warned < 0.4 * 60 * runs


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["untold jitter", "a clock that started long ago", "rounding"])
def test_ordinary_imperfections_raise_no_alarm(fault):
    rng = np.random.default_rng(0)
    system, x = ringing(rng, 1), np.zeros(3)
    rig = live.Controller(governor(*system, None), [0.0], tau=TAU, tolerance=0.001)
    for k in range(1, 60):
        u = rig.input.round(3) if fault == "rounding" else rig.input
        x, excess = motion(
            system, x, u, TAU * (1 + 0.01 * rng.uniform(-1, 1) * ("jitter" in fault))
        )
        rig.step(system[2] @ x, 1.8e9 + k * TAU if "clock" in fault else None, u)
        assert rig.status == Status.OK and excess < 0
    assert x[0] == pytest.approx(UPPER - 0.02, abs=2e-3)


@pytest.mark.slow
def test_a_wrong_model_is_not_taken_for_jitter_and_a_record_keeps_the_warning():
    system, x = ringing(np.random.default_rng(0), 1), np.zeros(3)

    def stronger(u, t0, t1):
        x[:] = motion(system, x, 1.002 * u, t1 - t0)[0]
        return None if t0 == 0 else system[2] @ x

    record = live.run(stronger, governor(*system), TAU, 20)
    assert record.statuses[1] == Status.MISSED and record.status == Status.UNGUARDED


@pytest.mark.slow
def test_a_glitch_is_not_acted_on():
    system, x = ringing(np.random.default_rng(0), 1), np.zeros(3)
    rig = live.Controller(governor(*system), [0.0], tau=TAU)
    for k in range(40):
        x, excess = motion(system, x, rig.input, TAU)
        rig.step(-999.0 if k == 20 else system[2] @ x)
        assert excess < 0 and (rig.status == Status.UNGUARDED) == (k >= 20)


def test_an_override_with_a_lost_or_absurd_reading_holds_what_was_applied():
    problem = fes.NLP(lambda y, u: ((y - 2) ** 2).sum(), fes.Box(0, 3), fes.Box(upper=1.0))
    rig = live.Controller(fes.PrimalDual(problem, [[1.0]], 0.2, 30.0, max_step=0.1), [2.0])
    for reading in None, 1e308, -1e200:
        assert rig.step(reading, applied=0.5) == 0.5 and rig.status == Status.MISSED
    assert rig.step(0.5, applied=1e308) == pytest.approx(0.6) and rig.status == Status.OK
