import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, integral_radius, lag, to_one

import fesjax as fes
from fesjax import Status

FAST = fes.ActiveSet()


def newton_loop(problem, plant=None, tau=8.0, u0=None, **options):
    plant = plant or lag()
    controller = fes.JosephyNewton(
        problem, fes.ModelSensitivity(plant), **{"solver": FAST} | options
    )
    return fes.ClosedLoop(plant, controller, tau, u0=u0)


@pytest.mark.slow
def test_the_gradient_is_not_halved():
    # ½ (y - 1)² + 0.6 |y| is least at 0.4. With half the gradient, the penalty would win: y = 0.
    loop = newton_loop(fes.NLP(to_one, penalty=fes.L1(0.6)), solver=fes.OSQP())
    run, found = fes.simulate(loop, 10), fes.equilibrium(loop)
    np.testing.assert_allclose([run.u[-1, 0], found.u[0]], 0.4, atol=1e-12)
    np.testing.assert_allclose([run.state.dual[-1, 0], found.dual[0]], 0, atol=1e-12)
    assert np.abs(loop.controller.problem.residual(found.z, found.y, jnp.eye(1))).max() < 1e-12


def mixed_cost(y, u, target):
    return ((y - target) ** 2).sum() + 0.1 * (u**2).sum() + 0.05 * (u**4).sum()


@pytest.mark.slow
@given(st.integers(0, 2**32 - 1))
def test_fixed_points_are_scipys_minimisers(seed):
    rng = np.random.default_rng(seed)
    S, target, rows, cut = (rng.normal(size=shape) for shape in [(2, 3), 2, (2, 3), (1, 2)])
    problem = fes.NLP(
        fes.Parametric(mixed_cost, target=3 * target),
        fes.Polyhedron(rows, 0.5, within=fes.Box(-1, 1)),
        outputs=fes.Polyhedron(cut, 0.3),
        penalty=fes.Band(-0.2, 0.4, 1.5, indices=[1]),
    )
    loop = newton_loop(problem, fes.LinearPlant(-np.eye(2), S, np.eye(2)), tau=12.0)
    limits = np.block([[rows, np.zeros((2, 1))], [cut @ S, 0], [S[1], -1], [-S[1], -1]])
    expected = scipy.optimize.minimize(
        lambda v: mixed_cost(S @ v[:3], v[:3], 3 * target) + 1.5 * v[3],
        np.zeros(4),
        method="SLSQP",
        jac="3-point",
        bounds=[(-1, 1)] * 3 + [(0, None)],
        constraints=scipy.optimize.LinearConstraint(limits, ub=[0.5, 0.5, 0.3, 0.4, 0.2]),
        options={"ftol": 1e-15, "maxiter": 500},
    ).x[:3]
    run, found = fes.simulate(loop, 25), fes.equilibrium(loop)
    assert run.status == found.status == Status.OK
    np.testing.assert_allclose(run.u[-1], expected, atol=1e-5)
    np.testing.assert_allclose(found.u, run.u[-1], atol=1e-9)
    np.testing.assert_allclose(found.dual, run.state.dual[-1], atol=1e-8)
    assert np.abs(jax.jit(fes.NLP.residual)(problem, found.z, found.y, S)).max() < 1e-9
    assert np.abs(run.u).max() <= 1 and (run.u @ rows.T).max() <= 0.5 + 1e-12


def two_branches(u0=(0.0, 0.0), damping=0.0):
    plant = fes.Plant(_cubic_lag, _state, nx=1, nu=2)
    problem = fes.NLP(_two_branch_cost, fes.Box(-1, 1), outputs=fes.Box(0, 1))
    return newton_loop(problem, plant, u0=u0, damping=damping)


def _cubic_lag(x, u, w):
    return u[1] ** 3 + u[0] - u[1] + 0.5 - x


def _state(x, w):
    return x


def _two_branch_cost(y, u):
    return (u**2).sum() - 0.5 * u.sum() + 5 * y[0]


BRANCHES = np.array([[-0.14993, 0.42906], [-0.5, -1.0]])


@pytest.mark.slow
def test_each_branch_is_reached_from_nearby():
    for start, expected, cost in zip(
        [(0, 0.6), (-0.4, -0.95)], BRANCHES, [0.067, 2.0], strict=True
    ):
        loop = two_branches(start)
        run, found, order = fes.simulate(loop, 30), fes.equilibrium(loop), fes.second_order(loop)
        np.testing.assert_allclose([run.u[-1], found.u], [expected] * 2, atol=1e-5)
        assert loop.controller.problem.objective(found.y, found.u) == pytest.approx(cost, abs=1e-5)
        # The Hessian is diag(2, 2 + 6 λ u₂), where λ = 0.5 - 2 u₁ balances the cost in u₁.
        curvature = min(2, 2 + 6 * (0.5 - 2 * expected[0]) * expected[1])
        assert order.curvature == pytest.approx(curvature, abs=1e-4)
        assert order.holds == (curvature > 0) and order.strict_minimum


@pytest.mark.slow
def test_regions_of_attraction():
    starts = {"u0[0]": np.linspace(-1, 1, 9), "u0[1]": np.linspace(-1, 1, 9)}
    grid = fes.sweep(two_branches(), starts, 40, {"u": fes.metrics.Final(lambda s: s.u)})
    distance = np.abs(grid.u.values[..., None, :] - BRANCHES).max(axis=-1)
    assert (distance.min(axis=-1) < 1e-5).all()
    assert (distance.argmin(axis=-1)[:, 5:] == 0).all() and (
        distance.argmin(axis=-1)[:, 0] == 1
    ).all()


@pytest.mark.parametrize(
    ("hessian", "curvature"),
    [
        ("exact", 4 + 2 * 2),
        ("gauss-newton", 4),
        (3.0, 3 * 4 + 3),
        ([[2.0, 0], [0, 1]], 2 * 4 + 1),
        ([[7.0]], 7),
        (lambda y, u: jnp.diag(-y.repeat(2)), 3 * 4 + 3),
    ],
)
def test_the_step_uses_the_chosen_hessian_plus_damping(hessian, curvature):
    # h = u² + 2 at u = 1: y = 3, S = 2, h'' = 2, and the cost's slope is 2.
    controller = fes.JosephyNewton(fes.NLP(to_one), lambda u, y: 2 * u, hessian, FAST, damping=0.5)
    state = controller.step(controller.init([1.0]), [3.0])
    assert controller.input(state)[0] == pytest.approx(1 - 4 / (curvature + 0.5))


def test_infeasible_outputs_are_softened_and_reported():
    loop = newton_loop(
        fes.NLP(to_one, fes.Box(-2, 2), outputs=fes.Box(fes.signals.Step(20, 3, 1.5)))
    )
    run = fes.simulate(loop, 6)
    assert run.status == Status.SOFTENED and run.state.status.tolist() == [0, 13, 13, 0, 0, 0, 0]
    np.testing.assert_allclose(run.u[[1, 2, -1], 0], [2, 2, 1.5], atol=1e-9)
    assert fes.equilibrium(loop).status == Status.NO_EQUILIBRIUM


def test_a_failed_qp_holds_the_input():
    controller = fes.JosephyNewton(
        fes.NLP(lambda y, u: y.sum(), fes.Box(upper=1)), [[1.0]], solver=FAST
    )
    for y, expected in [(0.0, Status.QP_UNBOUNDED), (np.nan, Status.QP_FAILED)]:
        state = controller.step(controller.init([5.0]), [y])
        assert controller.status(state) == expected and controller.input(state)[0] == 1


@pytest.mark.slow
def test_derivatives_pass_through_the_qp():
    def build(p):
        problem = fes.NLP(to_one, fes.Polyhedron([[1, 1]], p[2]), penalty=fes.L1(0.1))
        return newton_loop(problem, lag(2), tau=p[0], damping=p[1], u0=[0.1, 0.9])

    def results(p):
        loop = build(p)
        return jnp.array([fes.spectral_radius(loop), fes.measure(loop, "tracking_error", 5)])

    point = np.array([1.5, 0.7, 1.2])
    values, fast = jax.jit(results)(point), jax.jit(results)
    # Along the constraint, the loop is an integrator. ξ lags one step, but the cost is quadratic.
    assert values[0] == pytest.approx(integral_radius([[-1]], [[1]], [[1]], [[1 / 1.7]], 1.5))
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(results))(point), central_difference(fast, point), atol=1e-7
    )


def test_projection_onto_a_polyhedron():
    triangle = fes.Polyhedron([[1, 1], [-1, 0], [0, -1]], [1, 0, 0])
    points = jnp.array([[0.2, 0.3], [2, 2], [3, -1], [-1, 0.5], [3, 0.5]])
    nearest = [[0.2, 0.3], [0.5, 0.5], [1, 0], [0, 0.5], [1, 0]]
    np.testing.assert_allclose(jax.vmap(triangle.project)(points), nearest, atol=1e-15)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.Polyhedron([[1], [-1]], [0, -1]), "polyhedron is empty"),
        (lambda: fes.Polyhedron(np.eye(2), [1, 2, 3]), r"b must have shape \(2,\)"),
        (lambda: fes.Band(2, 1), "low must not exceed high"),
        (lambda: newton_loop(fes.NLP(to_one, penalty=fes.L1([1, 2]))), "acts on 1 outputs"),
        (lambda: newton_loop(fes.NLP(to_one, fes.Ball())), "Box or a Polyhedron, not a Ball"),
        (lambda: newton_loop(fes.NLP(to_one), hessian=[[-1.0]]), "positive semidefinite"),
        (lambda: newton_loop(fes.NLP(to_one), hessian="newton"), "Did you mean 'gauss-newton'"),
        (
            lambda: fes.ProximalGradient(fes.NLP(to_one, penalty=fes.L1()), 1, 1),
            "Use JosephyNewton",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
