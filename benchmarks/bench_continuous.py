"""A metric over continuous time against the same over the samples: 64 x 64 loops of 200 periods."""

import harness
import jax.numpy as jnp
import numpy as np

import fesjax as fes
from fesjax.metrics import Continuous, Integral, Max, Sampled

cubic = fes.Plant(
    lambda x, u, w: jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - 0.1 * x[0] ** 3]),
    lambda x, w: x[:1],
    nx=2,
    nu=1,
)
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
limited = fes.NLP(problem.cost, problem.inputs, fes.Box(upper=1.05))
plants = {"nonlinear": cubic, "linear": fes.scenarios.siso().plant}
metrics = {
    "integral of the square": Integral(lambda s: (s.y[0] - 1) ** 2),
    "peak": Max(lambda s: s.y[0]),
    "integral of the modulus": Integral(lambda s: jnp.abs(s.y[0] - 1)),
    **{name: name for name in ("settling_time", "constraint_violation", "mean_violation")},
}
axes = {"tau": np.linspace(0.25, 8, 64), "controller.gamma": np.linspace(0.05, 1.0, 64)}

harness.heading(__doc__)
for kind, plant in plants.items():

    def sweep(metric, name, plant=plant):
        if "violation" in name:
            controller = fes.PrimalDual(limited, [[1.0]], gamma=0.5, gamma_c=0.1)
        else:
            controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.5)
        loop = fes.ClosedLoop(plant, controller, tau=1.0)
        grid = fes.sweep(loop, axes, 200, {"value": metric}, progress=False)
        assert grid.status.isin([fes.Status.OK, fes.Status.OUTSIDE_LIMITS]).all()
        return grid.value.values

    for name, metric in metrics.items():
        versions = {"sampled": Sampled(metric), "continuous": Continuous(metric)}
        timings = harness.in_turn(
            {n: lambda m=m, name=name: sweep(m, name) for n, m in versions.items()}, 7
        )
        for version, (_, seconds, compilation) in timings.items():
            first = compilation + seconds
            print(f"  {kind}, {name}, {version}: {seconds:.3f} s, first answer {first:.1f} s")
        ratio = timings["continuous"].seconds / timings["sampled"].seconds
        harness.target("  against the samples", ratio, at_most=4)
harness.finish()
