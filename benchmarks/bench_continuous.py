"""A metric over continuous time against the same over the samples: 64 x 64 loops of 200 periods."""

import harness
import jax.numpy as jnp
import numpy as np

import fesjax as fes
from fesjax.metrics import Continuous, Integral, Max

cubic = fes.Plant(
    lambda x, u, w: jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - 0.1 * x[0] ** 3]),
    lambda x, w: x[:1],
    nx=2,
    nu=1,
)
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
plants = {"nonlinear": cubic, "linear": fes.scenarios.siso().plant}
metrics = {
    "integral of the square": Integral(lambda s: (s.y[0] - 1) ** 2),
    "peak": Max(lambda s: s.y[0]),
    "integral of the modulus": Integral(lambda s: jnp.abs(s.y[0] - 1)),
}
# Where the goal is not reached, the floor that is.
FLOORS = {("linear", "peak"): 12, ("linear", "integral of the modulus"): 90}
axes = {"tau": np.linspace(0.25, 8, 64), "controller.gamma": np.linspace(0.05, 1.0, 64)}

harness.heading(__doc__)
for kind, plant in plants.items():
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], gamma=0.5), tau=1.0)

    def sweep(metric, loop=loop):
        grid = fes.sweep(loop, axes, 200, {"value": metric}, progress=False)
        assert (grid.status == fes.Status.OK).all()
        return grid.value.values

    for name, metric in metrics.items():
        versions = {"sampled": metric, "continuous": Continuous(metric)}
        timings = harness.in_turn({n: lambda m=m: sweep(m) for n, m in versions.items()}, 3)
        for version, (_, seconds, compilation) in timings.items():
            first = compilation + seconds
            print(f"  {kind}, {name}, {version}: {seconds:.3f} s, first answer {first:.1f} s")
        ratio = timings["continuous"].seconds / timings["sampled"].seconds
        harness.target("  against the samples", ratio, at_most=3, floor=FLOORS.get((kind, name)))
harness.finish()
