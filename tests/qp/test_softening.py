import daqp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import fesjax as fes


def half_square(y, u, slope):
    return 0.5 * u @ u + slope @ u


@given(st.integers(0, 2**32 - 1))
def test_a_softened_step_is_the_minimiser_with_slack_variables(seed):
    rng, nu, ny = np.random.default_rng(seed), 3, 9
    S, y, slope = rng.normal(size=(ny, nu)), 3 * rng.normal(size=ny), rng.normal(size=nu)
    S[1], y[1], y[0] = S[0], 5.0, -5.0  # two rows that contradict each other
    S[3], y[3] = S[2], y[2]  # and two that are the same
    problem = fes.NLP(fes.Parametric(half_square, slope=slope), fes.Box(-1, 1), fes.Box(-1, 1))
    controller = fes.JosephyNewton(problem, S, softness=4.0)
    state = controller.step(controller.init(np.zeros(nu)), y)
    weight = 4.0 * max(np.abs(slope).max(), 1) / np.abs(S).max()
    expected, _, flag, _ = daqp.solve(
        np.diag(np.r_[np.ones(nu), np.full(ny, 1e-9)]),
        np.r_[slope, np.full(ny, weight)],
        np.block([[S, np.eye(ny)], [S, -np.eye(ny)]]),
        np.r_[np.ones(nu), np.full(2 * ny, 1e30), 1 - y],
        np.r_[-np.ones(nu), np.zeros(ny), -1 - y, np.full(ny, -1e30)],
        np.zeros(nu + 3 * ny, np.intc),
        primal_tol=1e-10,
    )
    assert flag == 1 and state.status == fes.Status.SOFTENED
    np.testing.assert_allclose(state.u, expected[:nu], atol=1e-5)


def test_a_failed_step_leads_back_into_a_polyhedron_that_has_moved():
    inputs = fes.Polyhedron([[1, 1]], fes.signals.Step(1.0, 4.0, 1.0))
    controller = fes.JosephyNewton(fes.NLP(lambda y, u: y @ y, inputs), np.eye(2))
    state = controller.step(controller.init([2.0, 1.0]), [np.nan, 0.0], t=2.0)
    assert state.status == fes.Status.QP_FAILED
    np.testing.assert_allclose(state.u, [1, 0], atol=1e-15)
