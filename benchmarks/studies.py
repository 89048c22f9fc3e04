"""The loops of the benchmarks. They use only names that the last release has too."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fesjax as fes

FEEDER = Path(__file__).resolve().parents[2] / "shared/data/grids/feeder56.json"


class Case(NamedTuple):
    loop: Any
    taus: np.ndarray
    gain: str
    gains: np.ndarray
    steps: int

    def axes(self, side):
        ends = {"tau": self.taus, self.gain: self.gains}
        return {name: np.linspace(own[0], own[-1], side) for name, own in ends.items()}


def first_calls(loop, taus, gain, gains, steps):
    """The five calls that a new user makes first."""
    axes, bounds = {"tau": taus, gain: gains}, {gain: (gains[0], gains[-1])}
    return {
        "simulate": lambda: fes.simulate(loop, 40).y,
        "equilibrium": lambda: fes.equilibrium(loop).u,
        "spectral_radius": lambda: fes.spectral_radius(loop),
        "sweep": lambda: fes.sweep(loop, axes, steps, progress=False).tracking_error.values,
        "tune": lambda: fes.tune(loop, bounds, progress=False).loss,
    }


def three_state_loop():
    def rates(x, u, w):
        spring = x[0] + 0.2 * x[0] ** 3
        return jnp.array([x[1], u[0] - spring - 0.5 * x[1], u[1] + 0.3 * x[0] - x[2]])

    plant = fes.Plant(rates, lambda x, w: x[::2], nx=3, nu=2)
    problem = fes.NLP(
        lambda y, u: ((y - 1) ** 2).sum() + 0.1 * u @ u, fes.Box(-3, 3), fes.Box(-1, 0.8)
    )
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), damping=2.0)
    return fes.ClosedLoop(plant, controller, 5.0)


def three_state():
    """A cubic spring and a lag, with limits on both outputs, under `JosephyNewton`."""
    taus, dampings = np.linspace(0.5, 8, 16), np.linspace(0.1, 5, 16)
    return Case(three_state_loop(), taus, "controller.damping", dampings, 100)


def _table(net, name):
    table = json.loads(net[name]["_object"])
    return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]


def feeder():
    """Two inverters on a 56-bus feeder, with 55 voltage limits, under `JosephyNewton`."""
    net = json.loads(FEEDER.read_text())["_object"]
    admittance, load, base = np.zeros((56, 56), complex), np.zeros(55, complex), 4.16**2
    for line in _table(net, "line"):
        ends = [line["from_bus"], line["to_bus"]]
        series = base / complex(line["r_ohm_per_km"], line["x_ohm_per_km"])
        shunt = 1j * np.pi * 50e-9 * line["c_nf_per_km"] * base
        admittance[np.ix_(ends, ends)] += series * np.array([[1, -1], [-1, 1]]) + shunt * np.eye(2)
    for row in _table(net, "load"):
        load[row["bus"]] += complex(row["p_mw"], row["q_mvar"])
    impedance = np.linalg.inv(admittance[:55, :55])
    unloaded, inverters = -impedance @ admittance[:55, 55], np.eye(55)[:, [9, 31]]

    def voltages(x, w):
        power = inverters @ (x[:2] + 1j * x[2:]) - load * (1 + w[0])

        def improve(_, v):
            return unloaded + impedance @ jnp.conj(power / v)

        return jnp.abs(jax.lax.fori_loop(0, 30, improve, jnp.asarray(unloaded)))

    plant = fes.Plant(lambda x, u, w: u - x, voltages, nx=4, nu=4, nw=1)
    problem = fes.NLP(
        lambda y, u: 0.1 * u @ u + 0.1 * (u[0] + u[1]),
        fes.Box([0, 0, -2, -0.5], [12.5, 12.5, 2, 0.5]),
        fes.Box(0.95, 1.05),
    )
    model = fes.ModelSensitivity(plant)
    controller = fes.JosephyNewton(problem, model, solver=fes.ActiveSet(), damping=0.1)
    taus, dampings = np.linspace(0.2, 5, 16), np.geomspace(0.01, 10, 16)
    loop = fes.ClosedLoop(plant, controller, 3.0)
    return Case(loop, taus, "controller.damping", dampings, 50)


def reactor():
    """The Williams-Otto reactor, in seconds, under `ProximalGradient`."""
    mass, feed_a = 2105.2, 1.8275

    def rates(x, u, w):
        (a, b, c, _, p, _), kelvin = x, u[1] + 273.15
        r1 = 1.6599e6 * jnp.exp(-6666.7 / kelvin) * mass * a * b
        r2 = 7.2117e8 * jnp.exp(-8333.3 / kelvin) * mass * b * c
        r3 = 2.6745e12 * jnp.exp(-11111 / kelvin) * mass * c * p
        made = [feed_a - r1, u[0] - r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, r2 - r3 / 2, 1.5 * r3]
        return (jnp.array(made) - (feed_a + u[0]) * x) / mass

    def loss(y, u):
        return 76.23 * feed_a + 114.34 * u[0] - (1143.38 * y[1] + 25.92 * y[0]) * (feed_a + u[0])

    plant = fes.Plant(rates, lambda x, w: x[3:5], nx=6, nu=2, guess=0.1)
    problem = fes.NLP(loss, fes.Box([4, 70], [7, 100]))
    controller = fes.ProximalGradient(problem, fes.ModelSensitivity(plant), 0.02)
    loop = fes.ClosedLoop(plant, controller, 300.0, x0=0.1, u0=[5, 80])
    taus, gammas = np.linspace(60, 900, 16), np.linspace(0.002, 0.04, 16)
    return Case(loop, taus, "controller.gamma", gammas, 100)


def game():
    """Three producers with saturating output and a shared cap, under `ForwardBackward`."""
    unit_costs = jnp.array([1.0, 1.3, 1.6])

    def cost(y, u, i):
        return unit_costs[i] * u[0] + u[0] ** 2 / 2 - y[i] * 12 / (1 + y.sum())

    plant = fes.Plant(lambda x, u, w: u - x - 0.1 * x**3, lambda x, w: x, nx=3, nu=3)
    market = fes.Game(cost, fes.Box(0, 4), fes.Polyhedron(np.ones(3), 2.5), players=3)
    controller = fes.ForwardBackward(market, fes.ModelSensitivity(plant), 0.1, 0.2)
    loop = fes.ClosedLoop(plant, controller, 2.0, x0=0.5, u0=0.5)
    taus, gammas = np.linspace(0.25, 4, 16), np.linspace(0.02, 0.5, 16)
    return Case(loop, taus, "controller.gamma", gammas, 100)


def tanks():
    """The tutorial's loop."""

    def rates(x, u, w, outlet):
        upper, lower = outlet * jnp.sqrt(jnp.maximum(x, 1e-6))
        return jnp.array([u[0] - upper, upper - lower - w[0]])

    f = fes.Parametric(rates, outlet=0.5)
    plant = fes.Plant(f, lambda x, w: x[1:], nx=2, nu=1, nw=1, guess=1.0)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1.5) ** 2).sum() + u.sum(), fes.Box(0.3, 1.0))
    controller = fes.ProximalGradient(problem, fes.ModelSensitivity(plant, w=0.0), gamma=0.015)
    draw = fes.signals.Step(120, 0.0, 0.05)
    loop = fes.ClosedLoop(plant, controller, tau=8.0, disturbance=draw, x0=0.64, u0=0.4)
    return Case(loop, (1, 30), "controller.gamma", (0.002, 0.09), 100)


def regulated(plant, sensitivity=((1.0,),), **options):
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, sensitivity, 0.5), 1.0, **options)


def oscillator(**options):
    """The loop of `oscillator.py`, with a cubic spring."""

    def rates(x, u, w):
        return jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - 0.1 * x[0] ** 3])

    loop = regulated(fes.Plant(rates, lambda x, w: x[:1], nx=2, nu=1), **options)
    return Case(loop, (0.25, 8), "controller.gamma", (0.05, 1.0), 200)


def lags(count, *, by_model=False, **options):
    """A chain of lags with cubic losses. The sensitivity is a matrix, unless it is `by_model`."""

    def rates(x, u, w):
        return 4 * (jnp.append(u, x[:-1]) - x - 0.02 * x**3)

    plant = fes.Plant(rates, lambda x, w: x[-1:], nx=count, nu=1)
    loop = regulated(plant, fes.ModelSensitivity(plant) if by_model else [[1.0]], **options)
    return Case(loop, (0.5, 4), "controller.gamma", (0.05, 0.5), 100)


def linear(count=0, **options):
    """The linear oscillator, behind so many lags."""
    A = np.pad([[0, 1], [-1, -0.5]], (0, count)) + np.diag([0, 0] + [-4] * count)
    B = np.eye(2 + count)[:, -1:] * (4 if count else 1)
    A += np.diag([0, 1, *[4] * count][: count + 1], 1)
    loop = regulated(fes.LinearPlant(A, B, np.eye(1, 2 + count)), **options)
    return Case(loop, (0.25, 8), "controller.gamma", (0.05, 1.5), 200)


STUDIES = {
    case.__name__: lambda case=case: first_calls(*case())
    for case in (three_state, feeder, reactor, game)
}
