"""QPs from closed loops on radial feeders, where many limits share one row or nearly do."""

import daqp
import jax
import numpy as np
import pytest

import fesjax as fes

BUSES, INPUTS, SAMPLES = 24, 4, 50
ROWS = BUSES + INPUTS


def closed_loop(rng):
    """The QPs of one run, with DAQP's solutions; NaN where it finds them infeasible."""
    parents = [rng.integers(max(bus - 3, 0), bus) if bus else -1 for bus in range(BUSES)]
    paths = np.eye(BUSES)
    for bus, parent in enumerate(parents):
        paths[bus] += paths[parent] * (parent >= 0)
    places, lines = rng.choice(BUSES, 2, replace=False), rng.uniform(1e-3, 1e-2, (2, BUSES))
    S = np.hstack([(paths * own) @ paths[places].T for own in lines])
    S *= 1 + rng.choice([0, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3]) * rng.normal(size=S.shape)
    idle = 1 - (paths * lines[0]) @ paths.T @ (
        rng.uniform(0, rng.choice([0.6, 2, 6]), BUSES) * (rng.random(BUSES) < 0.3)
    )
    lag, damping = rng.uniform(0.15, 1), 10 ** rng.uniform(-2, 1)
    Q, A = (0.2 + damping) * np.eye(INPUTS), np.vstack([np.eye(INPUTS), S])
    x, u = np.zeros(INPUTS), np.zeros(INPUTS)
    for _ in range(SAMPLES):
        x += lag * (u - x)
        now = np.r_[u, idle + S @ x]
        lower = np.r_[0, 0, -2, -0.5, np.full(BUSES, 0.95)] - now
        upper = np.r_[12.5, 12.5, 2, 0.5, np.full(BUSES, 1.05)] - now
        c, sense = 0.2 * u + [0.1, 0.1, 0, 0], np.zeros(ROWS, np.intc)
        step, _, flag, _ = daqp.solve(Q, c, S, upper, lower, sense, primal_tol=1e-13)
        yield Q, c, A, lower, upper, step if flag == 1 else np.full(INPUTS, np.nan)
        u = u + (step if flag == 1 else rng.normal(size=INPUTS) * 0.3)


@pytest.mark.parametrize(
    "loops", [40, pytest.param(2000, marks=[pytest.mark.slow, pytest.mark.release])]
)
@pytest.mark.parametrize("solver", [fes.ActiveSet(), fes.OSQP()], ids=["ActiveSet", "OSQP"])
def test_the_status_is_the_same_alone_and_in_a_batch_and_daqp_agrees(solver, loops):
    rng = np.random.default_rng(0)
    runs = [list(zip(*closed_loop(rng), strict=True)) for _ in range(loops)]
    *programs, expected = (np.array(own) for own in zip(*runs, strict=True))

    def run(programs):
        def sample(warm, program):
            return (solver.solve(*program, warm_start=warm),) * 2

        cold = fes.QPSolution(
            np.zeros(INPUTS), np.zeros(ROWS), np.zeros(ROWS, np.int8), np.int32(0)
        )
        return jax.lax.scan(sample, cold, programs)[1]

    alone, batch = (
        jax.jit(lambda p: jax.lax.map(run, p))(programs),
        jax.jit(jax.vmap(run))(programs),
    )
    status = np.where(np.isnan(expected[..., 0]), fes.Status.QP_INFEASIBLE, fes.Status.OK)
    assert 0.5 < np.mean(status == 0) < 1
    for found in (alone, batch):
        np.testing.assert_array_equal(found.status, status)
        np.testing.assert_allclose(found.x, expected, atol=1e-7)
