import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag

import fesjax as fes


def test_a_users_resolvent_by_forward_backward_steps():
    def shrink(v, step):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.5 * step, 0)

    equation = fes.GeneralizedEquation(lambda z, y: y - jnp.array([2.0, 0.3]), shrink)
    loop = fes.ClosedLoop(lag(2), fes.ForwardBackward(equation, gamma=0.7), tau=10.0, u0=[1, 1])
    np.testing.assert_allclose(fes.simulate(loop, 40).u[-1], [1.5, 0], atol=1e-12)
    np.testing.assert_allclose(fes.equilibrium(loop).u, [1.5, 0], atol=1e-12)
    assert fes.spectral_radius(loop) == pytest.approx(0.3, abs=1e-3)


@pytest.mark.slow
def test_newton_solves_an_unsymmetric_affine_inequality_in_one_step():
    # z = (u, v). At (0.25, 0.75) on u + v = 1, G = (-1, -1) points along the inward normal.
    def G(z, y):
        return jnp.array([[2, 3], [-3, 1]]) @ jnp.array([y[0], z[1]]) - jnp.array([3.75, 1])

    cone = fes.Polyhedron([[1, 1], [-1, 0]], [1, 0])
    equation = fes.GeneralizedEquation(G, cone, q=lambda z: z[:1], z0=[0, 0])
    loop = fes.ClosedLoop(lag(), fes.JosephyNewton(equation, [[1.0]]), tau=40.0, u0=0.6)
    run = fes.simulate(loop, 1)
    np.testing.assert_allclose(run.state.z, [[0.6, 0], [0.25, 0.75]], atol=1e-12)
    assert np.abs(equation.residual(run.state.z[1], run.u[1])).max() < 1e-12


def test_wrong_sizes_are_named():
    equation = fes.GeneralizedEquation(lambda z, y: y[:1])
    with pytest.raises(ValueError, match=r"G must return shape \(2,\), but returns \(1,\)"):
        fes.ClosedLoop(lag(2), fes.ForwardBackward(equation, gamma=1), 1.0)
