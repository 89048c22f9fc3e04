"""The oscillator with a cubic spring on a 64 x 64 grid, 200 samples, tracking error only."""

import harness
import jax.numpy as jnp
import numpy as np
import oscillator

import fesjax as fes

CUBIC, SUBSTEPS = 0.1, 16
taus, gammas = np.linspace(0.25, 8, 64), np.linspace(0.05, 1.0, 64)
plant = fes.Plant(
    lambda x, u, w: jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - CUBIC * x[0] ** 3]),
    lambda x, w: x[:1],
    nx=2,
    nu=1,
)
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.5)
truth = np.array([[oscillator.with_scipy(CUBIC, t, g) for g in gammas[::9]] for t in taus[::9]])


def report(name, run, **options):
    timing = harness.timed(run, **options)
    error = np.abs(np.asarray(timing.result)[::9, ::9] / truth - 1).max()
    return harness.row(name, timing, timing.result.size, "loops", error)


def ours(integrator):
    loop = fes.ClosedLoop(plant, controller, tau=1.0, integrator=integrator)
    axes = {"tau": taus, "controller.gamma": gammas}
    grid = fes.sweep(loop, axes, 200, "tracking_error", progress=False)
    assert (grid.status == fes.Status.OK).all(), f"{int((grid.status != 0).sum())} points failed"
    return grid.tracking_error.values


harness.heading(__doc__)
fixed = fes.integrators.FixedStep(SUBSTEPS, rtol=1e-3)
rate = report(f"fesjax.sweep, FixedStep({SUBSTEPS})", lambda: ours(fixed))
adaptive = report("fesjax.sweep, Adaptive (the default)", lambda: ours(None), repeats=3)
numba = report(
    f"Numba, {SUBSTEPS} fixed steps",
    lambda: oscillator.tsit5_by_point(CUBIC, taus, gammas, SUBSTEPS),
)
plain = oscillator.with_diffrax(CUBIC, 1e-6)
diffrax = report("vmap(scan(diffeqsolve)) at 1e-6", lambda: plain(taus, gammas), repeats=1)
harness.target("against plain diffrax", rate / diffrax, at_least=8)
harness.target("against Numba", rate / numba, at_least=0.8)
print(f"  the default against plain diffrax: {adaptive / diffrax:.2f}")
harness.finish()
