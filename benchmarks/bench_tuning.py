"""The cost of a gradient, and `tune` against random search on ten gains."""

import functools

import harness
import jax
import numpy as np

import fesjax as fes

SAMPLES, STEPS = 2**18, 52
harness.heading(__doc__)

cases = {
    "SISO": (
        fes.scenarios.siso(),
        "controller.gamma",
        np.linspace(0.1, 1, 64),
        "tracking_error",
        200,
    ),
    "supply chain": (
        fes.scenarios.supply_chain(producers=9),
        *(
            "controller.gamma",
            np.linspace(0.05, 0.2, 64 * 9).reshape(64, 9),
            "tracking_error",
            STEPS,
        ),
    ),
    "building": (
        fes.scenarios.building(solver=fes.ActiveSet()),
        *("controller.problem.penalty.margin", np.linspace(0, 0.5, 16), "cost", 480),
    ),
}
for name, (loop, path, values, metric, steps) in cases.items():

    def loss(value, loop=loop, path=path, metric=metric, steps=steps):
        return fes.measure(loop.replace({path: value}), metric, steps)

    runs = (
        functools.partial(jax.jit(jax.vmap(fn)), values) for fn in (loss, jax.value_and_grad(loss))
    )
    forward, backward = (harness.timed(run, repeats=9).seconds for run in runs)
    harness.target(f"{name}: a gradient in simulations", backward / forward, at_most=5, floor=8)

loop = cases["supply chain"][0]
bounds = {
    "controller.gamma": (np.full(9, 0.01), 1.0, "log"),
    "controller.gamma_c": (0.01, 1.0, "log"),
}
points = fes.sample(bounds, SAMPLES)
search = harness.timed(lambda: fes.sweep(loop, points, STEPS, "tracking_error", progress=False), 1)
found = float(search.result.tracking_error.min())
tuned = harness.timed(
    lambda: fes.tune(loop, bounds, "tracking_error", steps=STEPS, margin=None, progress=False), 1
)
history = tuned.result.history
reached = history.seconds[history.loss.min("start") <= found]
# What `tune` spends outside its iterations counts too.
seconds = tuned.seconds - float(history.seconds[-1] - reached[0]) if len(reached) else np.inf
print(f"  {SAMPLES:,} Sobol points: best {found:.4f} in {search.seconds:.2f} s")
print(
    f"  tune: as good after {seconds:.2f} s; best {tuned.result.loss:.4f} in {tuned.seconds:.2f} s"
)
harness.target("tune's share of random search's time", seconds / search.seconds, at_most=0.1)
harness.finish()
