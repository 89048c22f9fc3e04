"""An edited number compiles nothing, and edits leave a bounded number of programs behind."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from oracles import regulated, to_one

import fesjax as fes
from fesjax._compile import programs
from fesjax._compile.functions import freshly_traced


def helper(k):
    return jax.jit(lambda u: np.array([k]) * u + k)


def halved(u, k):
    return lax.while_loop(lambda v: v[0] > k, lambda v: v / (1 + k), u + 9)


def doubled(u):
    return 2 * np.asarray(u)


EDITS = {
    "scalar": lambda k: lambda u, w: k * u - 1 / k,
    "NumPy array": lambda k: lambda u, w: np.array([[k, 0.5]]) @ jnp.tile(u, 2),
    "JAX array": lambda k: weighted(jnp.array([k, 2 * k])),
    "float32": lambda k: lambda u, w: u * np.float32(k) + np.float64(k),
    "complex": lambda k: lambda u, w: jnp.abs(u + complex(1, k)),
    "constant": lambda k: lambda u, w: k,
    "jit": lambda k: lambda u, w: helper(k)(u),
    "scan": lambda k: lambda u, w: lax.scan(lambda v, row: (k * v + row, v), u, np.arange(3.0))[0],
    "while": lambda k: lambda u, w: halved(u, k),
    "cond": lambda k: lambda u, w: lax.cond(u[0] > k, lambda: k * u, lambda: u / k),
    "checkpoint": lambda k: lambda u, w: jax.checkpoint(lambda v: k * v)(u),
    "rules": lambda k: lambda u, w: jax.nn.softplus(k * u) + jax.nn.relu(u - k),
    "table": lambda k: lambda u, w: jnp.interp(u, np.arange(3.0), np.array([0, k, 3])),
    "solve": lambda k: lambda u, w: jnp.linalg.solve(np.eye(2) + k, jnp.tile(u, 2)),
    "noise": lambda k: lambda u, w: k * jax.random.normal(jax.random.key(1), (1,)),
    "callback": lambda k: lambda u, w: k * jax.pure_callback(doubled, u, u),
}


def weighted(weights):
    return lambda u, w: weights * u


@pytest.mark.parametrize("kind", EDITS)
def test_an_edited_number_compiles_nothing(kind, compiled):
    for k in (0.3, 0.7, 2.5):
        h = EDITS[kind](k)
        expected = np.ravel(h(jnp.array([0.9]), None))
        np.testing.assert_allclose(
            fes.StaticPlant(h, nu=1).steady_output(0.9), expected, rtol=1e-14
        )
        assert k == 0.3 or not compiled.traced
        compiled.clear()


def test_zero_one_and_exponents_stay_in_and_arrays_are_copied():
    table = np.array([0.5, 0.25])
    plant = fes.StaticPlant(
        lambda u, w: 0.0 + 1.0 * u**2.5 - 1.0 + 7.0 * u ** np.array([1.5, 3.0]) + table, nu=2
    )
    then = freshly_traced(plant)
    table[0] = 9.0
    assert sorted(np.ravel(leaf).tolist() for leaf in jax.tree.leaves(then)) == [[0.5, 0.25], [7.0]]


@pytest.mark.parametrize("through", ["loop", "builder"])
def test_nor_does_it_in_a_sweep_or_in_tuning(through, compiled):
    for k in (2.0, 3.0):

        def build(gamma=0.1, k=k):
            plant = fes.StaticPlant(lambda u, w: k * u, nu=1)
            controller = fes.ProximalGradient(fes.NLP(to_one), fes.ModelSensitivity(plant), gamma)
            return fes.ClosedLoop(plant, controller, 1.0)

        target, name = (build(), "controller.gamma") if through == "loop" else (build, "gamma")
        metrics = {"rho": "spectral_radius", "u": fes.metrics.Final(lambda sample: sample.u[0])}
        grid = fes.sweep(target, {name: [0.01, 0.1]}, 1, metrics, progress=False)
        gammas = np.array([0.01, 0.1])
        np.testing.assert_allclose([grid.rho, grid.u], [1 - k**2 * gammas, k * gammas])
        best = fes.tune(target, {name: (0.01, 0.05)}, iterations=2, progress=False)
        assert best.loss == pytest.approx(1 - 0.05 * k**2)
        assert k == 2.0 or not compiled.traced
        compiled.clear()


def test_a_function_that_cannot_be_described_is_traced_at_each_call_and_compiled_once(compiled):
    gain = [2.0]

    @eqx.filter_custom_jvp
    def pump(u):
        return gain[0] * u

    pump.def_jvp(lambda primals, tangents: (pump(*primals), gain[0] * tangents[0]))
    plant = fes.StaticPlant(lambda u, w: eqx.error_if(pump(u), u < 0, "negative"), nu=1)
    for gain[0], count in (2.0, 1), (2.0, 1), (3.0, 2):
        assert plant.sensitivity(1.0).item() == gain[0] and len(compiled) == count


@pytest.mark.slow
def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(programs, "_compiled_builds", programs.Recent(2))
    monkeypatch.setattr(programs, "_traced_builds", programs.Recent(2))
    executables = []
    for power in range(2, 6):
        loop = regulated(fes.StaticPlant(lambda u, w, n=power: u**n, nu=1), [[1]], u0=0.5)
        assert fes.simulate(loop, 1).y[0, 0] == 0.5**power
        (*_, build) = programs._compiled_builds.values()
        executables.append(weakref.ref(build._compiled.result()))
    gc.collect()
    assert [alive() is not None for alive in executables] == [False, False, True, True]


def test_an_edited_function_is_let_go_with_its_loop():
    functions = []
    for k in np.linspace(2, 3, 4):
        loop = regulated(fes.StaticPlant(h := lambda u, w, k=k: k * u, nu=1), [[1]], 0.1)
        fes.sweep(loop.replace({"u0": 0.5}), {"tau": [1.0]}, 2, "cost", progress=False)
        functions.append(weakref.ref(h))
    gc.collect()
    # The program keeps the first, with which it was traced.
    assert [alive() is not None for alive in functions[1:]] == [False, False, True]
