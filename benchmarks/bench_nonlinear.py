"""The oscillator with a cubic spring on a 256 x 256 grid, 200 samples, tracking error only."""

import harness
import jax.numpy as jnp
import numpy as np
import oscillator

import fesjax as fes

CUBIC, SUBSTEPS = 0.1, 16
taus, gammas = np.linspace(0.25, 8, 256), np.linspace(0.05, 1.0, 256)
plant = fes.Plant(
    lambda x, u, w: jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - CUBIC * x[0] ** 3]),
    lambda x, w: x[:1],
    nx=2,
    nu=1,
)
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.5)
truth = np.array([[oscillator.with_scipy(CUBIC, t, g) for g in gammas[::36]] for t in taus[::36]])


def error_of(result):
    stride = 36 * len(result) // len(taus)
    return np.abs(np.asarray(result)[::stride, ::stride] / truth - 1).max()


def rates(runs, repeats, firsts=()):
    """`firsts` are the first calls of runs that have been called before."""
    timings = harness.in_turn(runs, repeats)
    for name, first in zip(runs, firsts, strict=False):
        timings[name] = timings[name]._replace(compilation=first.seconds - timings[name].seconds)
    return [
        harness.row(name, own, own.result.size, "loops", error_of(own.result))
        for name, own in timings.items()
    ]


def steps_for(error):
    """The most steps per period at which the peer is still less accurate than this."""
    counts = range(SUBSTEPS, 100)
    errors = (error_of(oscillator.tsit5_across_batch(CUBIC, taus, gammas, n + 1)) for n in counts)
    return next(n for n, own in zip(counts, errors, strict=True) if own < error)


def ours(integrator):
    loop = fes.ClosedLoop(plant, controller, tau=1.0, integrator=integrator)
    axes = {"tau": taus, "controller.gamma": gammas}
    grid = fes.sweep(loop, axes, 200, "tracking_error", progress=False)
    assert (grid.status == fes.Status.OK).all(), f"{int((grid.status != 0).sum())} points failed"
    return grid.tracking_error.values


harness.heading(__doc__)
first = harness.timed_once(lambda: ours(None))
their_first = harness.timed_once(
    lambda: oscillator.tsit5_across_batch(CUBIC, taus, gammas, SUBSTEPS)
)
steps, fixed = steps_for(error_of(first.result)), fes.integrators.FixedStep(SUBSTEPS, rtol=1e-3)
print("  The default integrator")
plain = oscillator.with_diffrax(CUBIC, 1e-6)
default, across, scalar = rates(
    {
        "fesjax.sweep": lambda: ours(None),
        f"Numba with SIMD, {steps} steps": lambda: oscillator.tsit5_across_batch(
            CUBIC, taus, gammas, steps
        ),
        f"Numba, one point at a time, {steps} steps": lambda: oscillator.tsit5_by_point(
            CUBIC, taus, gammas, steps
        ),
    },
    repeats=7,
    firsts=(first, their_first),
)
some = taus[::4], gammas[::4]
(diffrax,) = rates({"vmap(scan(diffeqsolve)) at 1e-6": lambda: plain(*some)}, repeats=1)
harness.target("against Numba with SIMD", default / across, at_least=0.6, floor=0.5)
harness.target("against scalar Numba", default / scalar, at_least=1.5)
harness.target("against plain diffrax", default / diffrax, at_least=8)
print(f"  FixedStep({SUBSTEPS})")
rate, simd = rates(
    {
        "fesjax.sweep": lambda: ours(fixed),
        "Numba with SIMD, and no error estimate": lambda: oscillator.tsit5_across_batch(
            CUBIC, taus, gammas, SUBSTEPS
        ),
    },
    repeats=9,
)
harness.target("against Numba with SIMD", rate / simd, at_least=0.6, floor=0.5)
harness.finish()
