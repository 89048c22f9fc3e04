"""The distributed controller alone, with 100 to 10,000 players on a ring."""

import time

import harness
import jax
import numpy as np

import fesjax as fes

STEPS = 2000


def cost(y, u, player):
    return u[0] * (y[0] + u[0] - 2 - jax.numpy.sin(player))


def build(players, **faults):
    """Each sees the mean of all actions. The default gains need a dense Jacobian, once."""
    limits = fes.Polyhedron([np.ones(players), np.cos(np.arange(players))], [0.5 * players, 0.0])
    game = fes.Game(cost, fes.Box(0, 2), limits, players=players)
    gains = {"gamma": 0.2, "nu": 0.1, "sigma": 0.1} if players > 1000 else {}
    mean = np.full((1, players), 1 / players)
    return fes.DistributedForwardBackward(game, mean, "ring", **gains, **faults)


@jax.jit
def run(controller, state):
    def sample(state, _):
        return controller.step(state, state.u.mean(keepdims=True)), None

    return jax.lax.scan(sample, state, length=STEPS)[0]


harness.heading(__doc__)
for title, faults in {"perfect": {}, "lossy, sleepy": {"loss": 0.2, "sleep": 0.2}}.items():
    loops, building = {}, {}
    for players in 100, 1000, 10_000:
        start = time.perf_counter()
        controller = build(players, **faults)
        loops[players] = controller, controller.init(0.0)
        building[players] = time.perf_counter() - start
    timings = harness.in_turn({n: lambda loop=loop: run(*loop) for n, loop in loops.items()}, 9)
    sizes = {}
    for players, timing in timings.items():
        memory = run.lower(*loops[players]).compile().memory_analysis()
        kinds = "argument", "temp", "output"
        sizes[players] = sum(getattr(memory, f"{kind}_size_in_bytes") for kind in kinds)
        first = building[players] + timing.compilation + timing.seconds
        print(
            f"  {title}, N = {players:<6}{timing.seconds / STEPS * 1e6:8.1f} µs per sample"
            f"{sizes[players] / 1024:8.0f} KiB   first answer {first:.1f} s"
        )
    harness.target("time, 1,000 over 100", timings[1000].seconds / timings[100].seconds, at_most=15)
    harness.target("memory, 1,000 over 100", sizes[1000] / sizes[100], at_most=15)
harness.finish()
