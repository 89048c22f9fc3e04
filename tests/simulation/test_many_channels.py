"""A linear plant with far more inputs and disturbances than states."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import stable_matrices

import fesjax as fes

N = 40
A, B, C = stable_matrices(np.random.default_rng(0), 2, N, 1)
Bw, levels = B[::-1], np.linspace(-1, 2, N)


def both(kind, *more, **options):
    """The loop, and one whose plant gets B u and Bw w as two channels each."""
    wide = kind(*more, B, C, Bw=Bw, **options)
    narrow = kind(*more, np.eye(2), C, Bw=np.eye(2), **options)
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum())
    for plant, to_u, to_w in (wide, np.eye(N), np.eye(N)), (narrow, B, Bw):
        w = fes.signals.Sine(to_w @ levels, 3.0) + fes.signals.Step(0.7, 0.0, to_w @ levels**2)
        controller = fes.ProximalGradient(problem, (to_u @ levels)[None], 0.01)
        yield fes.ClosedLoop(plant, controller, 0.5, w, delay=0.2)


@pytest.mark.slow
def test_they_move_the_plant_as_their_sums_do():
    squares = fes.metrics.Integral(lambda s: s.y[0] ** 2)
    wide, narrow = (float(fes.measure(loop, squares, 4)) for loop in both(fes.LinearPlant, A))
    assert wide == pytest.approx(narrow, rel=1e-7)
    wide, narrow = (fes.simulate(loop, 4).x for loop in both(fes.LinearPlant, A))
    np.testing.assert_allclose(wide, narrow, rtol=1e-11)
    ticking = both(fes.DiscreteLinearPlant, np.eye(2) + A / 100, dt=0.1)
    np.testing.assert_allclose(*(fes.simulate(loop, 4).x for loop in ticking), rtol=1e-11)


def test_no_matrix_is_square_in_their_number():
    for loop in (
        next(both(fes.LinearPlant, A)),
        next(both(fes.DiscreteLinearPlant, np.eye(2) / 2, dt=0.1)),
    ):

        def period(u, loop=loop):
            flow = loop.integrator.flow(loop.plant, loop.disturbance, loop.tau)
            return flow(loop.x0, u, jnp.zeros(()), loop.tau)

        squares = re.findall(r"\[(\d+),\1\]", str(jax.make_jaxpr(period)(loop.u0)))
        assert max(map(int, squares)) < N
