"""What learning the sensitivity costs per sample, and earns on the Williams-Otto reactor."""

import functools

import harness
import numpy as np

import fesjax as fes
from fesjax.scenarios import feeder, reactor

LOOPS, STEPS = 256, 200


def seconds_per_sample(loop, sensitivity, loops=LOOPS):
    controller = fes.PrimalDual(loop.controller.problem, sensitivity, 0.2, 20.0)
    own = fes.ClosedLoop(
        loop.plant, controller, 10.0, loop.disturbance if loop.plant.nw else None, u0=loop.u0
    )
    axes = {"controller.gamma": np.linspace(0.05, 0.3, loops)}
    timing = harness.timed(lambda: fes.sweep(own, axes, STEPS, "cost", progress=False).cost.values)
    return timing.seconds / (loops * STEPS), timing.compilation + timing.seconds


def compare(name, loop, matrix, loops=LOOPS):
    (fixed, _), (learned, first) = (
        seconds_per_sample(loop, own, loops)
        for own in (matrix, fes.LearnedSensitivity(matrix, 1e-3))
    )
    print(
        f"  {name:<28}fixed {1e6 * fixed:7.2f} µs   learned {1e6 * learned:7.2f} µs   "
        f"ratio {learned / fixed:4.1f}   first answer {first:.1f} s"
    )
    return fixed, learned


def cost_per_sample():
    # The loads move, so that the power flow has work to do with a fixed matrix too.
    loop = feeder(sensitivity="frozen")
    grid = fes.scenarios.baran_wu().with_inverters([14, 18, 25, 30, 33], p_max=1.0, q_max=0.3)
    wave = fes.signals.Sine(0.1, 1000.0, offset=0.5)
    loop = fes.ClosedLoop(
        grid.plant(disturbances="load scale"), loop.controller, 10.0, wave, u0=loop.u0
    )
    fixed, learned = compare("the feeder, 10 x 33", loop, loop.controller.sensitivity)
    harness.target("learned over fixed, on the feeder", learned / fixed, at_most=2)
    shares = []
    for nu in (16, 64, 256):  # a plant that is one product, so that the learning is all the work
        gain = np.random.default_rng(0).normal(size=(2 * nu, nu)) / (4 * np.sqrt(nu))
        plant = fes.LinearPlant(np.zeros((0, 0)), np.zeros((0, nu)), np.zeros((2 * nu, 0)), D=gain)
        problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum() + u @ u)
        loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, gain, 0.1), 1.0)
        shares.append(
            compare(f"a matrix, {nu} x {2 * nu}", loop, gain, 4096 // nu)[1] / (3 * nu**2)
        )
    harness.target("time over nu (nu + ny), at 256 against 16", shares[-1] / shares[0], at_most=1.5)


def late(fn):
    return fes.metrics.Mean(lambda sample: (sample.k > 250) * 6 * fn(sample))


def profits():
    metrics = {
        "profit": late(lambda sample: -sample.problem.cost(sample.y, sample.u)),
        "violation": late(lambda sample: sample.problem.violation(sample.y, sample.u)),
        "worst": fes.metrics.Max(lambda s: (s.k > 250) * s.problem.violation(s.y, s.u)),
    }
    print("  Medians over 32 seeds of the means over samples 251 to 300; gains tuned on 4 others.")
    for sensitivity, limits, least in (
        ("learned", False, 190),
        ("none", False, 188),
        ("learned", True, 0.98 * 75.82),
    ):
        build = functools.partial(reactor, sensitivity=sensitivity, limits=limits)
        # With limits the least cost would break them, so those gains are the scenario's own.
        bounds, gains = {"gamma": (0.01, 0.6, "log"), "dither": (0.01, 0.06, "log")}, {}
        if not limits:
            loss = late(lambda sample: sample.problem.cost(sample.y, sample.u))
            options = {
                "steps": 300,
                "starts": 2,
                "iterations": 20,
                "margin": None,
                "progress": False,
            }
            gains = fes.tune(build, bounds, loss, over={"seed": range(100, 104)}, **options).params
        grid = fes.sweep(
            functools.partial(build, **gains), {"seed": range(32)}, 300, metrics, progress=False
        ).median()
        print(
            f"  {sensitivity}, limits={limits}, {gains}: "
            f"violation {float(grid.violation):.2g}, at most {float(grid.worst):.2g}"
        )
        harness.target("  profit", float(grid.profit), at_least=least)


if __name__ == "__main__":
    harness.heading(__doc__)
    cost_per_sample()
    profits()
    harness.finish()
