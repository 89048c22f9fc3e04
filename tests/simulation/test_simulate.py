import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import central_difference, held, lag, regulated, siso_run, spring_plant, to_one

import fesjax as fes
from fesjax.scenarios import siso


def test_rows_follow_the_recurrence():
    run = fes.simulate(siso(tau=2.0), duration=21.0)
    np.testing.assert_allclose(run.t, 2.0 * np.arange(11))
    np.testing.assert_allclose([run.y[:, 0], run.u[:, 0]], siso_run(2.0, 0.8, 10), atol=1e-13)
    assert len(fes.simulate(siso(tau=0.1), duration=1.0 - 1e-16).t) == 11


def test_small_periods_are_unstable_but_bounded():
    unstable, stable = (fes.simulate(siso(tau=tau), 200) for tau in (1.0, 5.0))
    assert np.ptp(unstable.y[-50:]) > 10 and np.abs(unstable.u).max() == 10
    assert abs(stable.y[-1, 0] - 1) < 1e-12


def test_constant_steps_track_a_ramp_and_vanishing_steps_do_not():
    constant = fes.simulate(siso(slope=0.05), 40).y[:, 0] - 1
    vanishing = fes.simulate(siso(slope=0.05, decay=1), 40).y[:, 0] - 1
    assert constant[-1] == pytest.approx(0.05 * 5 / 0.8, abs=1e-9)
    assert vanishing[40] > 1.8 * vanishing[20] > 3.2 * vanishing[10] > 0


def test_optax_schedule_counts_the_steps():
    loop = regulated(lag(rate=50.0), gamma=optax.linear_schedule(0.5, 0.1, 2))
    np.testing.assert_allclose(1 - fes.simulate(loop, 3).u[1:, 0], np.cumprod([0.5, 0.7, 0.9]))


def test_set_point_and_bound_vary_in_time():
    cost = fes.Parametric(lambda y, u, r: 0.5 * ((y - r) ** 2).sum(), r=fes.signals.Step(2.5, 1, 5))
    problem = fes.NLP(cost, fes.Box(0, fes.signals.Ramp(1.0, offset=0.5)))
    loop = fes.ClosedLoop(lag(rate=50.0), fes.ProximalGradient(problem, [[1]], 1.0), tau=1.0)
    run = fes.simulate(loop, 6)
    np.testing.assert_allclose(run.u[:, 0], [0, 1, 1, 3.5, 4.5, 5, 5])
    np.testing.assert_allclose(fes.reference(loop, run.t).u[:, 0], [0.5, 1, 1, 3.5, 4.5, 5, 5])


def test_noise_reaches_the_controller_and_not_the_record():
    run = fes.simulate(regulated(lag(rate=50.0), gamma=1.0, noise=0.25), 3)
    assert run.y[-1, 0] == pytest.approx(0.75)


def test_points_between_samples():
    loop = siso(tau=2.0)
    run = fes.simulate(loop, 3, substeps=4)
    Phi, Gamma = held(loop.plant.A, loop.plant.B, 1.5)
    np.testing.assert_allclose(run.between.t, 0.5 * np.arange(13))
    np.testing.assert_allclose(run.between.x[11], Phi @ run.x[2] + Gamma @ run.u[2], atol=1e-13)
    dataset = run.to_xarray()
    np.testing.assert_array_equal(
        dataset.x_between.sel(state="velocity [m/s]"), run.between.x[:, 1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("plant", [siso().plant, spring_plant()], ids=["linear", "nonlinear"])
def test_derivatives_in_both_modes_under_jit_and_vmap(plant):
    def loss(p):
        step = fes.signals.Step(p[2], 0.0, 0.5)
        return (fes.simulate(regulated(plant, [[1]], p[1], p[0], disturbance=step), 6).y ** 2).sum()

    points = np.array([[2.0, 0.5, 2.7], [3.1, 0.3, 7.0]])
    expected = [central_difference(jax.jit(loss), p, 1e-4) for p in points]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(points), expected, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(loss))(points[0]), expected[0], rtol=1e-5)


def test_a_failing_member_leaves_the_others_and_their_shared_gradient_alone():
    def total(reference, taus, gammas):
        def member(tau, gamma):
            problem = fes.NLP(lambda y, u: 0.5 * ((y - reference) ** 2).sum())
            controller = fes.ProximalGradient(problem, [[1]], gamma)
            run = fes.simulate(fes.ClosedLoop(lag(), controller, tau), 4)
            return run.y[-1, 0], run.status

        last, status = jax.vmap(member)(taus, gammas)
        return jnp.where(status == 0, last, 0).sum(), status

    gradient = jax.jit(jax.grad(total, has_aux=True))
    mixed, status = gradient(1.0, jnp.array([1, -1, np.nan, 1]), jnp.array([0.5, 0.5, 0.5, 1e200]))
    healthy, _ = gradient(1.0, jnp.ones(4), jnp.full(4, 0.5))
    assert [fes.Status(code).name for code in status] == ["OK", *["INVALID_INPUT"] * 2, "NONFINITE"]
    assert mixed == pytest.approx(float(healthy) / 4, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["run", "radius"])
def test_gradient_of_a_jitted_square_batch_keeps_its_members_apart(quantity):
    def member(tau, gamma):
        loop = regulated(siso().plant, [[1]], gamma, tau, disturbance=fes.signals.Step(2.7))
        if quantity == "radius":
            return fes.spectral_radius(loop)
        run = fes.simulate(loop, 4)
        return run.y[-1, 0] + run.t[-1]

    def total(p):
        return (
            jax.vmap(jax.vmap(member, (None, 0)), (0, None))(*p) * np.array([[1, 2], [5, 9]])
        ).sum()

    point, total = np.array([[2.0, 5.0], [0.3, 0.6]]), jax.jit(total)
    np.testing.assert_allclose(jax.grad(total)(point), central_difference(total, point), rtol=1e-6)


def test_a_loop_is_a_pytree_of_numbers():
    gradient = jax.jit(jax.grad(lambda loop: fes.simulate(loop, 2).u[1, 0]))(siso())
    assert gradient.controller.gamma == pytest.approx(1.0)


def singular_plant():
    return fes.LinearPlant(-np.eye(2), np.ones((2, 2)), np.eye(2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: siso(tau=0), "tau must be positive and finite, but is 0"),
        (lambda: siso(tau=np.nan), "tau must be positive and finite, but is nan"),
        (lambda: siso(gamma=-1), "gamma must be finite and not negative"),
        (lambda: siso(damping=-0.1), "plant is unstable: A has the eigenvalue 0.05"),
        (lambda: siso(damping=0), "plant is unstable"),
        (lambda: fes.Box([0, 2], 1), r"lower must not exceed upper, but lower\[1\] is 2"),
        (lambda: regulated(fes.LinearPlant([[0, 1], [-1, -1]], [0, 1], [0, 1])), "DC gain.*zero"),
        (lambda: regulated(singular_plant()), "DC gain.*singular.*rank 1"),
        (lambda: regulated(lag(2), x0=[1, 2, 3]), r"x0 must have shape \(2,\)"),
        (lambda: regulated(lag(2), [[1]]), r"sensitivity must have shape \(ny, nu\) = \(2, 2\)"),
        (lambda: regulated(lag(), disturbance=1.0), "the plant has none"),
        (
            lambda: regulated(siso().plant, disturbance=[1, 2]),
            r"disturbance must have shape \(1,\)",
        ),
        (lambda: fes.simulate(siso()), "either steps or duration"),
        (lambda: fes.simulate(siso(), 2.5), "steps must be a whole number"),
        (lambda: fes.simulate(siso(), 10**9), "above the limit of 4 GiB.*store="),
        (
            lambda: fes.simulate(eqx.tree_at(lambda a: a.tau, siso(), -2.0), 3),
            "tau must be positive",
        ),
        (lambda: siso().replace({"tau": -1}), "tau must be positive"),
        (lambda: siso().replace({"gamma": 1}), "Did you mean 'controller.gamma'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_singular_gain_is_fine_if_the_cost_settles_the_input():
    problem = fes.NLP(lambda y, u: to_one(y, u) + 0.5 * (u**2).sum())
    controller = fes.ProximalGradient(problem, np.ones((2, 2)), 0.1)
    found = fes.equilibrium(fes.ClosedLoop(singular_plant(), controller, 1.0))
    np.testing.assert_allclose(found.u, [0.4, 0.4])


def test_running_past_the_data_is_refused_on_request():
    data = fes.signals.Samples([0, 6], [1, 2], after="error")
    loop = regulated(siso().plant, disturbance=data)
    assert fes.simulate(loop, 3).status == fes.Status.OK
    with pytest.raises(ValueError, match="until t = 8, but the signal's data end at t = 6"):
        fes.simulate(loop, 4)
