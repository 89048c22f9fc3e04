"""PrimalDual, SafeGradient and curved input sets, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, held, lag, spring_plant

import fesjax as fes

GAIN, TARGET = np.array([[1.0, 0.5], [0.2, 1.0], [1.0, -1.0]]), np.array([2.0, 1.0])


def cost(y, u):
    return ((u - TARGET) ** 2).sum() + 0.1 * y[0] ** 2


def lagging(gain=GAIN):
    return fes.LinearPlant(-np.eye(2), np.eye(2), gain)


def test_primal_dual_follows_its_formula():
    problem = fes.NLP(cost, fes.Box(-1, 1.5), fes.Box([-9, 0.9, 0.8], [1.5, 1.0, np.inf]))
    run = fes.simulate(fes.ClosedLoop(lagging(), fes.PrimalDual(problem, GAIN, 0.2, 3.0), 1.0), 40)
    x, u, upper, lower = np.zeros(2), np.zeros(2), np.zeros(3), np.zeros(3)
    for k in range(1, 41):
        y = GAIN @ (x := u + (x - u) / np.e)
        upper = np.maximum(upper + 3 * (y - [1.5, 1.0, np.inf]), 0)
        lower = np.maximum(lower + 3 * ([-9, 0.9, 0.8] - y), 0)
        u = np.clip(
            u - 0.2 * (2 * (u - TARGET) + GAIN.T @ ([0.2 * y[0], 0, 0] + upper - lower)), -1, 1.5
        )
        np.testing.assert_allclose(
            np.r_[run.u[k], run.state.dual[k]], np.r_[u, upper, lower], atol=1e-12
        )


PROBLEMS = {
    "box": lambda: fes.NLP(cost, fes.Box(-3, 3), fes.Box(upper=[1.5, 9, 9])),
    "saturated": lambda: fes.NLP(cost, fes.Box(-3, [3, 0.2]), fes.Box(upper=[1.5, 9, 9])),
    "equality": lambda: fes.NLP(cost, None, fes.Box([-9, 2, -9], [9, 2, 9])),
    "polyhedron": lambda: fes.NLP(cost, None, fes.Polyhedron([[1, 1, 0]], [2])),
    "band": lambda: fes.NLP(cost, penalty=fes.Band(0, [1.5, 0.2], [9, 0.3], indices=[0, 2])),
    "l1": lambda: fes.NLP(cost, penalty=fes.L1(5.0, 1.0, indices=[1])),
    "ball": lambda: fes.NLP(cost, fes.Ball(0, 1.3), fes.Box(upper=[9, 0.5, 9])),
    "inverter": lambda: fes.NLP(cost, fes.grids.Capability([1.3]), penalty=fes.Band(-9, 1.45, 0.2)),
}


def radius_by_differences(loop, state, x):
    """Of the true step in (x, u, λ), around where a run has come to rest."""
    Phi, Gamma = held(-np.eye(2), np.eye(2), float(loop.tau))

    def step(point):
        x, u, dual = np.split(point, [2, 4])
        x = Phi @ x + Gamma @ u
        own = state._replace(u=u, dual=dual) if hasattr(state, "dual") else state._replace(u=u)
        after = loop.controller.step(own, loop.plant.C @ x)
        return np.r_[x, after.u, getattr(after, "dual", [])]

    jacobian = central_difference(step, np.r_[x, state.u, getattr(state, "dual", [])], 1e-7)
    return np.sort(np.abs(np.linalg.eigvals(jacobian)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [(fes.PrimalDual, name) for name in PROBLEMS]
    + [(fes.SafeGradient, n) for n in list(PROBLEMS)[:4]],
)
def test_default_gains_reach_the_equilibrium_at_the_spectral_radius(kind, name):
    loop = fes.ClosedLoop(lagging(), kind(PROBLEMS[name](), GAIN), 2.0)
    run, rest = fes.simulate(loop, 1500), fes.equilibrium(loop)
    assert run.status == rest.status == fes.Status.OK
    np.testing.assert_allclose(run.u[-1], rest.u, atol=1e-9)
    last = jax.tree.map(lambda own: own[-1], run.state)
    expected = radius_by_differences(loop, last, run.x[-1])[-1]
    assert fes.spectral_radius(loop) == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_two_equal_outputs_on_one_limit_double_the_gain():
    twice = np.vstack([GAIN[0], GAIN[0]])
    problem = fes.NLP(cost, None, fes.Box(upper=1.5))
    doubled, single = (
        fes.ClosedLoop(lagging(own), fes.PrimalDual(problem, own, 0.2, gamma_c), 1.0)
        for own, gamma_c in ((twice, 2.0), (twice[:1], 4.0))
    )
    assert fes.spectral_radius(doubled) == pytest.approx(float(fes.spectral_radius(single)))


@pytest.mark.slow
def test_regularisation_leaves_the_limit_broken_in_proportion():
    problem = fes.NLP(lambda y, u: ((u - 3) ** 2).sum(), outputs=fes.Box(upper=2.0))
    loop = fes.ClosedLoop(lag(), fes.PrimalDual(problem, [[1]], 0.2, 1.0), 50.0)
    eps, last = np.array([0.0, 0.1, 0.5]), fes.metrics.Final(lambda sample: sample.y[0])
    metrics = {"y": last, "radius": "spectral_radius", "error": "final_error"}
    grid = fes.sweep(loop, {"controller.regularisation": eps}, 300, metrics, progress=False)
    np.testing.assert_allclose(grid.y, (2 + 6 * eps) / (1 + 2 * eps))
    np.testing.assert_allclose(grid.error, grid.y - 2, atol=1e-9)
    radii = [max(abs(np.linalg.eigvals([[0.4, -0.2 * (1 - e)], [1, 1 - e]]))) for e in eps]
    np.testing.assert_allclose(grid.radius, radii, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [fes.PrimalDual, fes.SafeGradient])
def test_a_nonlinear_plant_through_sweep_tune_and_gradients(kind):
    problem = fes.NLP(lambda y, u: ((u - 3) ** 2).sum(), fes.Box(-5, 5), fes.Box(upper=1.0))
    controller = kind(problem, fes.ModelSensitivity(spring_plant()), 0.2, 0.5, max_step=0.4)
    loop, path = fes.ClosedLoop(spring_plant(), controller, 9.0), "controller.gamma"
    second = "controller.gamma_c" if kind is fes.PrimalDual else "controller.approach"
    grid = fes.sweep(loop, {second: np.linspace(0.1, 1, 46)}, 600, progress=False)
    assert (grid.verdict[10:] == fes.Verdict.CONVERGED).all() and fes.equilibrium(loop).u[
        0
    ] == pytest.approx(1.3)
    best = fes.tune(loop, {second: (0.1, 1)}, iterations=60, progress=False)
    assert best.loss == pytest.approx(float(grid.spectral_radius.min()), abs=2e-2)
    assert np.abs(np.diff(fes.simulate(loop, 20).u, axis=0)).max() == pytest.approx(0.4)

    def both(gamma, upper):
        own = loop.replace({path: gamma, "controller.problem.outputs.upper": upper})
        return fes.spectral_radius(own) + fes.measure(own, "cost", 10)

    slopes = jax.grad(both, (0, 1))(0.2, 1.0)
    np.testing.assert_allclose(
        slopes, central_difference(lambda a: both(*a), [0.2, 1.0]), rtol=1e-5
    )


@pytest.mark.slow
@given(st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.booleans())
def test_units_do_not_matter(powers, safe):
    def radius_and_run(of_u, of_y):
        gain = of_y * GAIN / of_u
        own = fes.Parametric(scaled_cost, of_u=of_u, of_y=of_y)
        problem = fes.NLP(
            own, fes.Box(-3 * of_u, 3 * of_u), fes.Box(upper=of_y * np.array([1.5, 0.7, 9]))
        )
        gamma = 0.2 * of_u**2
        controller = (
            fes.SafeGradient(problem, gain, gamma)
            if safe
            else fes.PrimalDual(problem, gain, gamma, 2 / of_y**2)
        )
        loop = fes.ClosedLoop(lagging(gain), controller, 2.0)
        return np.r_[fes.spectral_radius(loop), (fes.simulate(loop, 15).u / of_u).ravel()]

    units = 10.0 ** np.array(powers)
    np.testing.assert_allclose(
        radius_and_run(units[:2], units[2]), radius_and_run(np.ones(2), 1.0), atol=1e-7
    )


def scaled_cost(y, u, of_u, of_y):
    return cost(y / of_y, u / of_u)


@pytest.mark.slow
@given(st.lists(st.floats(-3, 3), min_size=2, max_size=2), st.floats(0, 1.5), st.floats(0, 1.5))
def test_the_projection_onto_an_inverters_capability(point, available, reactive):
    projected = np.asarray(
        fes.grids.Capability([1.0], available, reactive).project(jnp.array(point))
    )
    assert (
        np.hypot(*projected) <= 1 + 1e-12
        and 0 <= projected[0] <= available
        and abs(projected[1]) <= reactive
    )
    # No point of the set lies further along the residual.
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    others = np.clip(np.c_[np.cos(angles), np.sin(angles)], [0, -reactive], [available, reactive])
    assert np.max((others - projected) @ (point - projected)) <= 1e-12


@pytest.mark.slow
def test_a_curved_set_beside_output_limits_against_slsqp():
    rest = fes.equilibrium(fes.ClosedLoop(lagging(), fes.PrimalDual(PROBLEMS["ball"](), GAIN), 2.0))
    limits = {"type": "ineq", "fun": lambda u: [1.69 - u @ u, 0.5 - GAIN[1] @ u]}
    best = scipy.optimize.minimize(
        lambda u: cost(GAIN @ u, u), [0, 0], constraints=limits, tol=1e-13
    )
    np.testing.assert_allclose(rest.u, best.x, atol=1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.PrimalDual(fes.NLP(lambda y, u: u.sum()), GAIN), "no curvature"),
        (lambda: fes.PrimalDual(fes.NLP(cost), lambda u, y: GAIN), "number of inputs"),
        (lambda: fes.PrimalDual(fes.NLP(cost), GAIN, 0.1, -1), "gamma_c must"),
        (lambda: fes.SafeGradient(fes.NLP(cost), GAIN, 0.1, 1.5), "approach must be at most 1"),
        (lambda: fes.SafeGradient(PROBLEMS["band"](), GAIN, 0.1), "no penalty"),
        (lambda: fes.SafeGradient(PROBLEMS["ball"](), GAIN, 0.1), "Box or a Polyhedron"),
        (lambda: fes.grids.Capability([1.0], available=-1), "available"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
