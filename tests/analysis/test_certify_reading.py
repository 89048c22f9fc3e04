"""A proof is only for a loop whose every operation it has read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated, to_one

import fesjax as fes
from fesjax._numerics.degrees import degree_of


@jax.custom_jvp
def saturating(u):
    return 5 * jnp.tanh(u)


saturating.defjvp(lambda primals, tangents: (saturating(*primals), *tangents))

DEGREES = [
    (lambda x: 3 * x[::-1] / 7 - jnp.cumsum(x).sum() + jnp.exp(2.0), 1),
    (lambda x: jnp.where(np.array([True, False]), x, 0).at[1].add(x[0]), 1),
    (lambda x: x @ np.eye(2) @ x + jax.jit(jnp.square)(x) + x**2.0, 2),
    (lambda x: x[0] * x[1] ** 2, 3),
    (saturating, np.inf),
    (lambda x: x + jax.lax.stop_gradient(x), np.inf),
    (lambda x: x.astype(jnp.float16).astype(float), np.inf),
    (lambda x: jax.lax.reduce_precision(x, 5, 3), np.inf),
    (lambda x: jnp.where(x > 1e9, 0, x), np.inf),
    (lambda x: x[x[0].astype(int)], np.inf),
    (lambda x: x.at[0].apply(jnp.sin), np.inf),
    (lambda x: jax.pure_callback(np.sin, x, x), np.inf),
    (lambda x: x**0.5 + x**-1, np.inf),
    (lambda x: 1 / x, np.inf),
]


@pytest.mark.parametrize(("fn", "degree"), DEGREES)
def test_a_degree_is_read_from_known_operations_alone(fn, degree):
    assert degree_of(fn, [jnp.ones(2)], [1]) == degree


class Lag(fes.AbstractPlant):
    names = fes.protocols.Names.of(nx=1, nu=1, ny=1)

    def dynamics(self, x, u, w):
        return u - x

    def output(self, x, w):
        return x


class Boosted(Lag):
    def holding(self, u):
        return lambda x, w: 9 * u - x


class Whole(fes.AbstractSet):
    def project(self, point):
        return jnp.round(point)


class Growing(fes.AbstractSensitivity):
    def init(self, u0):
        return jnp.ones((1, 1))

    def step(self, state, u, y):
        return 2 * state, state


class Euler(fes.integrators.AbstractIntegrator):
    def flow(self, plant, disturbance, period):
        return lambda x, u, t0, t1: (x + period * (u - x), fes.Status.OK)


@pytest.mark.slow
def test_what_a_users_class_may_hide_is_refused():
    assert fes.certify(regulated(Lag(), [[1]])).tau_min == fes.certify(regulated(lag())).tau_min
    rounding = fes.ProximalGradient(fes.NLP(to_one, Whole()), [[1]], 0.5)
    hidden = fes.Plant(lambda x, u, w: saturating(u) - x, lambda x, w: x, nx=1, nu=1)
    for loop, cause in [
        (regulated(hidden, [[1]]), "saturating has a custom derivative rule"),
        (regulated(Boosted(), [[1]]), "its own holding"),
        (regulated(lag(), Growing()), "its own init"),
        (regulated(lag(), fes.LearnedSensitivity([[1.0]], dither=0.1)), "a state of its own"),
        (regulated(lag(), integrator=Euler()), "Euler is not known to follow"),
        (fes.ClosedLoop(lag(), rounding, 5.0), "the class Whole"),
    ]:
        certificate = fes.certify(loop)
        assert certificate.tau_min == np.inf and cause in certificate.statement
