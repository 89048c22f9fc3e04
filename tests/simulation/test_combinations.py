"""Each integrator and each controller, through every analysis, on one device and on two."""

import diffrax
import jax
import numpy as np
import pytest
from oracles import central_difference, integral_radius, scipy_loop, to_one

import fesjax as fes
from fesjax.integrators import Adaptive, Diffrax, Exponential, FixedStep

GAME = fes.Game([to_one])
# Each takes the step u ← u - gain (y - 1), given the value of the path.
CONTROLLERS = {
    "gradient": (fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.5), "gamma", lambda g: g),
    "newton": (
        fes.JosephyNewton(fes.NLP(to_one), [[1]], damping=1),
        "damping",
        lambda d: 1 / (1 + d),
    ),
    "forward-backward": (fes.ForwardBackward(GAME, [[1]], 0.5), "gamma", lambda g: g),
    "best response": (fes.BestResponse(GAME, [[1]], 0.5), "gamma", lambda g: g),
}
INTEGRATORS = {
    "exponential": Exponential(),
    "adaptive": Adaptive(),
    "fixed": FixedStep(16),
    "explicit": diffrax.Dopri5(),
    "kvaerno": diffrax.Kvaerno5(),
    "implicit euler": Diffrax(diffrax.ImplicitEuler(), rtol=1e-7),
}
# The two meet only in the one-period map, so each stands in at least one pair.
PAIRS = [
    ("adaptive", "newton"),
    ("fixed", "forward-backward"),
    pytest.param("exponential", "best response", marks=pytest.mark.slow),
    pytest.param("kvaerno", "gradient", marks=pytest.mark.slow),
    pytest.param("explicit", "best response", marks=pytest.mark.slow),
    pytest.param("implicit euler", "forward-backward", marks=pytest.mark.slow),
]


def error(gain, tau=1.0):
    def update(u, y, t):
        return u - gain * (y - 1)

    x, _ = scipy_loop(lambda x, u, w: u - x, lambda x, w: x, update, [0], [0], tau, 6)
    return np.sqrt(np.mean((x[1:] - 1) ** 2))


@pytest.mark.parametrize(("integrator", "controller"), PAIRS)
def test_every_analysis(integrator, controller, monkeypatch):
    own, name, gain = CONTROLLERS[controller]
    plant, path = fes.LinearPlant([[-1]], [[1]], [[1]]), f"controller.{name}"
    loop = fes.ClosedLoop(plant, own, 1.0, integrator=INTEGRATORS[integrator])
    y = fes.simulate(loop, 6).y
    assert np.sqrt(np.mean((y[1:] - 1) ** 2)) == pytest.approx(error(0.5), rel=1e-4)
    assert fes.spectral_radius(loop) == pytest.approx(
        integral_radius([[-1]], [[1]], [[1]], [[0.5]], 1)
    )
    slope = jax.grad(lambda value: fes.measure(loop.replace({path: value}), "tracking_error", 6))
    wanted = central_difference(lambda value: error(gain(value)), 0.4, 1e-4)
    assert slope(0.4) == pytest.approx(wanted, rel=1e-3)
    values, devices = [0.3, 0.6, 0.9], jax.local_devices()
    for count in (1, 2):
        monkeypatch.setattr(jax, "local_devices", lambda count=count: devices[:count])
        grid = fes.sweep(loop, {path: values}, 6, "tracking_error", progress=False)
        np.testing.assert_allclose(grid.tracking_error, [error(gain(v)) for v in values], rtol=1e-4)
    options = {"steps": 6, "margin": None, "starts": 1, "iterations": 30, "progress": False}
    best = fes.tune(loop, {path: (0.1, 0.6)}, "tracking_error", start={path: 0.35}, **options)
    assert best.loss == pytest.approx(error(gain(float(best.params[path]))), rel=1e-4)
    # The optimum is on a bound, which a search only approaches.
    optimum = min((0.1, 0.6), key=lambda value: error(gain(value)))
    assert abs(best.params[path] - optimum) < 0.05
