"""Gradients and `tune` on nonlinear plants, beside Runge-Kutta scans written by hand.

Times are CPU seconds. Each peer takes the fewest steps at which its value is as accurate as ours,
or within 1e-8.
"""

import time

import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import fesjax as fes

SAMPLES, CELLS = 100, 14
squared = fes.metrics.Mean(lambda s: ((s.y - 1) ** 2).sum())
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(0.0, 3.0))


def driven_spring(x, u, w):
    return jnp.array([x[1], x[2] - x[0] - 0.5 * x[1] - 0.2 * x[0] ** 3, 2 * (u[0] - x[2])])


def canal(x, u, w):
    """Pools and the flows over their weirs, which saturate and cannot run backwards."""
    levels, flows = jnp.split(x, 2)
    heads = jnp.maximum(levels - 0.6 * jnp.append(levels[1:], 0.0), 0.0)
    wanted = jnp.minimum(heads * jnp.sqrt(heads + 0.2), 0.7)
    return jnp.concatenate([3 * (jnp.append(u, flows[:-1]) - flows), 4 * (wanted - flows)])


def loop_of(rates, nx, seen):
    plant = fes.Plant(rates, lambda x, w: x[seen : seen + 1], nx=nx, nu=1)
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], 0.1), 2.0, x0=0.3, u0=0.4)


def ours(loop):
    return lambda p: fes.measure(
        loop.replace({"tau": p[0], "controller.gamma": p[1]}), squared, SAMPLES
    )


def by_hand(rates, nx, seen, substeps):
    def loss(point):
        h = point[0] / substeps

        def period(carry, _):
            x, u = carry

            def step(x, _):
                a = rates(x, u, None)
                b = rates(x + h / 2 * a, u, None)
                c = rates(x + h / 2 * b, u, None)
                return x + h / 6 * (a + 2 * b + 2 * c + rates(x + h * c, u, None)), None

            x = jax.lax.scan(step, x, length=substeps)[0]
            return (x, jnp.clip(u - point[1] * (x[seen] - 1), 0, 3)), (x[seen] - 1) ** 2

        return jax.lax.scan(period, (jnp.full(nx, 0.3), jnp.array([0.4])), length=SAMPLES)[1].mean()

    return loss


def cpu(run, repeats=9):
    """The result, and the seconds of the first call and of a warm one."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.process_time()
        result = jax.block_until_ready(run())
        seconds.append(time.process_time() - began)
    return result, seconds[0], np.median(seconds[1:] or seconds)


def gradients(name, model, point):
    """Prints both gradients, and returns their times and the peer's steps."""
    true, slope = jax.jit(jax.value_and_grad(by_hand(*model, 4096)))(point)
    both = jax.jit(jax.value_and_grad(ours(loop_of(*model))))
    rows = {"fesjax": cpu(lambda: both(point))}
    wanted = max(abs(rows["fesjax"][0][0] / true - 1), 1e-8)
    counts = (round(8 * 2 ** (n / 2)) for n in range(14))
    steps = next(n for n in counts if abs(jax.jit(by_hand(*model, n))(point) / true - 1) <= wanted)
    peer = jax.jit(jax.value_and_grad(by_hand(*model, steps)))
    rows[f"RK4 with {steps} steps"] = cpu(lambda: peer(point))
    for who, ((value, gradient), first, warm) in rows.items():
        errors = abs(value / true - 1), np.abs(gradient / slope - 1).max()
        times = f"{1e3 * warm:.1f} ms, first answer {first:.1f} s"
        print(f"  {name}, {who}: {times}, errors {errors[0]:.0e} and {errors[1]:.0e}")
    return *(row[1:] for row in rows.values()), steps


harness.heading(__doc__.splitlines()[0])
spring, point = (driven_spring, 3, 0), np.array([2.0, 0.1])
loop, bounds = loop_of(*spring), {"tau": (0.5, 6.0), "controller.gamma": (0.02, 1.0)}
tuned, cold, _ = cpu(lambda: fes.tune(loop, bounds, squared, steps=SAMPLES, progress=False), 0)
(_, warm), _, steps = gradients("three states", spring, point)
value = jax.jit(ours(loop))
harness.target("a gradient in simulations", warm / cpu(lambda: value(point))[2], at_most=4)


def tune_by_hand():
    both = jax.jit(
        jax.value_and_grad(by_hand(*spring, round(steps * tuned.params["tau"] / point[0])))
    )
    starts = np.c_[tuple(tuned.history[name][0] for name in bounds)]
    options = {"jac": True, "method": "L-BFGS-B", "bounds": list(bounds.values())}
    return min(scipy.optimize.minimize(both, start, **options).fun for start in starts)


least, by_peer, _ = cpu(tune_by_hand, 0)
count = tuned.history.sizes["iteration"]
print(f"  tune: {tuned.loss:.7f} in {cold:.1f} s and {count} iterations")
print(f"  L-BFGS-B: {least:.7f} in {by_peer:.1f} s")
harness.target("a cold tune against the peer", cold / by_peer, at_most=3)

mine, theirs, _ = gradients(f"{2 * CELLS} states with kinks", (canal, 2 * CELLS, 3), point)
harness.target("against the peer, cold", mine[0] / theirs[0], at_most=2, floor=6)
harness.target("against the peer, warm", mine[1] / theirs[1], at_most=2)


def iteration(**horizon):
    """Its seconds, and the periods that the starts stay at."""
    options = {"margin": None, "optimizer": optax.sgd(0.0), "iterations": 12, "progress": False}
    history = fes.tune(loop, bounds | {"tau": (0.1, 8.0)}, squared, **options, **horizon).history
    return np.median(np.diff(history.seconds)), history.tau.values[0]


(short, _), (long, taus) = iteration(steps=30), iteration(duration=120.0)
work = np.floor(120 / taus).mean() / 30
print(f"  An iteration: {1e3 * short:.1f} ms, and {1e3 * long:.1f} ms for {work:.1f}x the periods")
harness.target("a duration against the runs' own lengths", long / short / work, at_most=1.5)
harness.finish()
