"""Both modes of a run's derivative, and the slope of a run that has failed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference, lag, regulated, spring_plant

import fesjax as fes
from fesjax._numerics.loops import forward_jacobian, while_loop


def test_forward_mode_keeps_a_loop_plain():
    def root(point):
        return while_loop(
            lambda x: x * x > point[0] + 1e-14, lambda x: (x + point[0] / x) / 2, 9.0, 99
        )

    def jacobian(point):
        return forward_jacobian(jax.jit(jax.vmap(lambda p: root(p[None]))), point)

    np.testing.assert_allclose(jacobian(jnp.array([4.0, 9.0]))[1], np.diag([1 / 4, 1 / 6]))
    traced = str(jax.make_jaxpr(jacobian)(jnp.ones(2)))
    assert "while" in traced and "scan" not in traced


@pytest.mark.slow
def test_few_and_many_numbers_and_a_second_derivative_agree_with_differences():
    loop = regulated(
        spring_plant(), [[1]], disturbance=fes.signals.Samples(np.arange(9.0), np.zeros(9))
    )

    @jax.jit
    def loss(gain, values=np.linspace(0.1, 0.4, 9)):  # noqa: B008
        changes = {"controller.gamma": gain, "disturbance.values": values}
        return fes.measure(loop.replace(changes), "cost", 6)

    values = np.linspace(0.1, 0.4, 9)
    few, (many, by_values) = jax.grad(loss)(0.3), jax.grad(loss, (0, 1))(0.3, values)
    np.testing.assert_allclose([few, many], central_difference(loss, 0.3, 1e-4), rtol=1e-6)
    np.testing.assert_allclose(
        by_values, central_difference(lambda v: loss(0.3, v), values, 1e-4), atol=1e-8
    )
    bend = central_difference(jax.grad(loss), 0.3, 1e-4)
    np.testing.assert_allclose(jax.grad(jax.grad(loss))(0.3), bend, rtol=1e-5)


@pytest.mark.slow
def test_the_period_has_a_slope_over_a_duration():
    square = fes.metrics.Continuous(fes.metrics.Integral(lambda s: (s.y[0] - 1) ** 2))

    @jax.jit
    def loss(tau):
        return fes.measure(fes.scenarios.siso(tau=tau), square, duration=12.0)

    for tau in 2.3, 4.0, 13.0:
        np.testing.assert_allclose(jax.grad(loss)(tau), central_difference(loss, tau), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 9])  # of x0, which decides the mode
def test_a_failed_run_has_no_slope_unless_it_is_masked(size):
    loop, gains = regulated(lag(size), np.eye(size), limit=np.inf), jnp.array([0.5, 1e200])

    def runs(x0):
        return jax.vmap(
            lambda gain: fes.simulate(loop.replace({"x0": x0, "controller.gamma": gain}), 4)
        )(gains)

    x0 = jnp.full(size, 0.3)
    alone = jax.grad(lambda x0: fes.simulate(loop.replace({"x0": x0}), 4).y[-1, 0])(x0)
    last, pull = jax.vjp(lambda x0: runs(x0).y[:, -1, 0], x0)
    np.testing.assert_allclose(pull(jnp.array([1.0, 0.0]))[0], alone, atol=1e-15)
    assert np.isnan(pull(jnp.ones(2))[0]).all()
    assert np.isnan(jax.jvp(lambda x0: runs(x0).y[:, 1, 0], (x0,), (x0,))[1]).tolist() == [
        False,
        True,
    ]
    with pytest.warns(UserWarning, match="left out of a gradient"):
        squared = jax.block_until_ready(pull(jnp.array([1.0, 0.0]) * 2 * last)[0])
    np.testing.assert_allclose(squared, 2 * last[0] * alone, atol=1e-15)
