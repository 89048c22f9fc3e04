"""Plants without dynamics: explicit maps, and equations that are solved at each sample."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from oracles import central_difference, regulated

import fesjax as fes


def bend(u, w):
    return u + 0.3 * u**3 + w


def itself(z, u, w):
    return z


def algebraic(residual, guess=0.0, size=1, **options):
    return fes.AlgebraicPlant(residual, itself, nz=size, nu=1, guess=guess, **options)


class Schedule(fes.AbstractController):
    """Plays the inputs back, whatever it measures."""

    inputs: jax.Array

    def init(self, u0):
        return jnp.int32(0)

    def step(self, state, y, t=0.0):
        return state + 1

    def input(self, state):
        return self.inputs[state]


def played(plant, inputs, **options):
    schedule = Schedule(jnp.array([*inputs, inputs[-1]], float))
    run = fes.simulate(fes.ClosedLoop(plant, schedule, 1.0, **options), len(inputs))
    return np.asarray(run.x[1:]), fes.Status(run.status)


BENDS = {
    "static": lambda: fes.StaticPlant(bend, nu=1, nw=1),
    "algebraic": lambda: algebraic(lambda z, u, w: jnp.sinh(z) - jnp.sinh(bend(u, w)), nw=1),
}


@pytest.mark.parametrize("kind", BENDS)
def test_the_loop_is_the_offline_iteration(kind):
    loop = regulated(BENDS[kind](), gamma=0.3, disturbance=fes.signals.Ramp(0.01), u0=0.2)
    run = fes.simulate(loop, 30, substeps=2)
    u, rows = 0.2, [(bend(0.2, 0), 0.2)]
    for k in range(1, 31):
        y = bend(u, 0.02 * k)
        u -= 0.3 * (1 + 0.9 * u**2) * (y - 1)
        rows.append((y, u))
    np.testing.assert_allclose(np.c_[run.y, run.u], rows, rtol=1e-13)
    halfway = bend(run.u[:-1], run.between.w[1::2])
    np.testing.assert_allclose(run.between.y[1::2], halfway, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("kind", BENDS)
def test_the_analyses(kind):
    loop = regulated(BENDS[kind](), gamma=0.3)
    rest = scipy.optimize.brentq(lambda u: bend(u, 0) - 1, 0, 1, xtol=1e-15)
    curvature, gammas = (1 + 0.9 * rest**2) ** 2, np.array([0.1, 0.3, 0.9])
    assert fes.equilibrium(loop).u[0] == pytest.approx(rest, rel=1e-12)
    grid = fes.sweep(loop, {"controller.gamma": gammas}, 200, progress=False)
    np.testing.assert_allclose(grid.spectral_radius, abs(1 - gammas * curvature), rtol=1e-9)
    assert (grid.verdict == fes.Verdict.CONVERGED).values.tolist() == [True, True, False]
    best = fes.tune(loop, {"controller.gamma": (0.05, 1)}, progress=False)
    assert best.params["controller.gamma"] == pytest.approx(1 / curvature, abs=1e-3)


def test_a_static_plant_is_the_limit_of_a_fast_lag():
    static = fes.simulate(regulated(fes.StaticPlant(bend, nu=1, nw=1), [[1]], tau=1.0), 12)
    gaps = []
    for rate in (3.0, 10.0, 30.0):
        f = fes.Parametric(lambda x, u, w, rate: rate * (bend(u, w) - x), rate=rate)
        lagging = fes.Plant(f, lambda x, w: x, nx=1, nu=1, nw=1)
        gaps.append(np.abs(fes.simulate(regulated(lagging, [[1]], tau=1.0), 12).y - static.y).max())
    assert 1e-3 < gaps[0] < np.exp(-3) and gaps[1] < np.exp(-10) and gaps[2] < 1e-9


def test_a_valve_without_a_slope_at_the_start():
    valve = fes.StaticPlant(lambda u, w: jnp.sqrt(u) / 2, nu=1)
    controller = fes.ProximalGradient(
        fes.NLP(lambda y, u: ((y - 1) ** 2).sum(), fes.Box(0, 9)), [[0.2]], 1.0
    )
    assert fes.equilibrium(fes.ClosedLoop(valve, controller, 1.0)).u[0] == pytest.approx(4)


@pytest.mark.slow
def test_the_solution_stays_on_its_branch_until_that_ends():
    plant = algebraic(lambda z, u, w: z**3 - z - u, guess=-1.0)  # it folds at u = ±0.3849
    inputs = [0.0, 0.3, -5.0, 0.384]
    z, status = played(plant, inputs)
    np.testing.assert_allclose(z[:, 0], [min(r for r in real_roots(u)) for u in inputs], rtol=1e-12)
    assert status == fes.Status.OK and played(plant, [0.0], x0=1.2)[0] == pytest.approx(1)
    for beyond in np.geomspace(0.385, 50, 40):
        z, status = played(plant, [0.0, 0.3, 0.38, beyond])
        assert status == fes.Status.NO_SOLUTION and np.isnan(z[-1]) and np.isfinite(z[:-1]).all()
    # A first search has no branch to keep to.
    assert plant.steady_output(5.0)[0] == pytest.approx(real_roots(5.0)[0])


def real_roots(u):
    roots = np.roots([1, 0, -1, -u])
    return roots[abs(roots.imag) < 1e-12].real


@pytest.mark.slow
def test_a_lost_solution_is_a_status_of_its_own_point():
    line = algebraic(lambda v, u, w: v * (1 - v) - u, guess=1.0)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 0.6) ** 2).sum())
    loop = fes.ClosedLoop(line, fes.ProximalGradient(problem, [[-1.0]], 0.1), 1.0)
    grid = fes.sweep(loop, {"controller.gamma": [0.1, 1.0]}, 100, "final_error", progress=False)
    assert grid.status.values.tolist() == [fes.Status.OK, fes.Status.NO_SOLUTION]
    assert grid.final_error[0] < 1e-9 and np.isnan(grid.final_error[1])
    assert played(line, [0.3])[1] == fes.Status.NO_SOLUTION


@pytest.mark.parametrize(
    ("residual", "inputs", "solution"),
    [
        (lambda z, u, w: jnp.where(z > 0, 1e3 * z, z) - u, [0, -1, 5, -2], [0, -1, 5e-3, -2]),
        (lambda z, u, w: z**3 - u, [0, 8, 1e-30, 1], [0, 2, 1e-10, 1]),
        (lambda z, u, w: z**2 - u, [4, 1e-8, 1e8], [2, 1e-4, 1e4]),
        (lambda z, u, w: jnp.sqrt(z) - u, [2, 1e-3], [4, 1e-6]),
        (lambda z, u, w: jnp.tanh(z) - u, [0.999, 0, -0.5], np.arctanh([0.999, 0, -0.5])),
        (lambda z, u, w: jnp.expm1(40 * z) - u, [1e12, 0, 1], np.log1p([1e12, 0, 1]) / 40),
    ],
)
def test_kinks_singular_starts_and_roots_at_zero(residual, inputs, solution):
    z, status = played(algebraic(residual), inputs)
    np.testing.assert_allclose(z[:, 0], solution, rtol=1e-9, atol=1e-25)
    assert status == fes.Status.OK


def network(z, u, w, of_z, of_equations, strength=0.5):
    a, b, c = z / of_z
    return of_equations * jnp.array([b - strength * a**2, c + c**3 - b, a + 0.2 * c - u[0]])


@given(st.lists(st.floats(-9, 9), min_size=6, max_size=6))
def test_units_do_not_matter(powers):
    of_z, of_equations = 10.0 ** np.reshape(powers, (2, 3))
    plant = algebraic(fes.Parametric(network, of_z=of_z, of_equations=of_equations), size=3)
    z, status = played(plant, [2.0, 0.0, 30.0])
    for own, u in zip(z / of_z, [2.0, 0.0, 30.0], strict=True):
        np.testing.assert_allclose(network(own, [u], None, 1, 1), 0, atol=1e-12 * (u + 1e-9))
    assert status == fes.Status.OK


@pytest.mark.slow
def test_derivatives_are_implicit():
    def error(strength):
        residual = fes.Parametric(network, of_z=1.0, of_equations=1.0, strength=strength)
        loop = regulated(algebraic(residual, size=3), gamma=0.2, u0=0.3)
        return fes.measure(loop, "cost", 6) + fes.spectral_radius(loop)

    assert jax.grad(error)(0.5) == pytest.approx(central_difference(error, 0.5), rel=1e-6)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fes.StaticPlant(lambda u: u, nu=1), r"h\(u, w\) fails"),
        (lambda: algebraic(lambda z, u, w: jnp.ones(2)), r"residual must return shape \(1,\)"),
        (lambda: algebraic(itself, guess=np.nan), "guess must be finite"),
        (lambda: fes.prestabilise(algebraic(itself), [[1]]), "none of which is algebraic"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
