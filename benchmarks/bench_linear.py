"""The SISO loop on a 256 x 256 grid, 200 samples, tracking error only."""

import harness
import numpy as np
import oscillator

import fesjax as fes

taus, gammas = np.linspace(0.25, 8, 256), np.linspace(0.05, 1.5, 256)
loop = fes.scenarios.siso()
checked = np.s_[::51, ::51]
truth = np.array([[oscillator.with_scipy(0, t, g) for g in gammas[::51]] for t in taus[::51]])


def report(name, run, **options):
    timing = harness.timed(run, **options)
    error = np.abs(np.asarray(timing.result)[checked] / truth - 1).max()
    return harness.row(name, timing, timing.result.size, "loops", error)


def ours():
    axes = {"tau": taus, "controller.gamma": gammas}
    return fes.sweep(
        loop, axes, oscillator.STEPS, "tracking_error", progress=False
    ).tracking_error.values


harness.heading(__doc__)
rate = report("fesjax.sweep", ours, repeats=21)
by_point = report(
    "Numba, one point at a time",
    lambda: oscillator.exact_by_point(oscillator.exponentials(taus), gammas),
    repeats=21,
)
simd = report(
    "Numba, SIMD across the batch",
    lambda: oscillator.exact_across_batch(oscillator.exponentials(taus), gammas),
    repeats=21,
)
# Every third point: the whole grid takes minutes, and falls out of the cache.
checked, plain = np.s_[::17, ::17], oscillator.with_diffrax(0.0, 1e-6)
diffrax = report(
    "vmap(scan(diffeqsolve)) at 1e-6", lambda: plain(taus[::3], gammas[::3]), repeats=1
)
harness.target("against plain diffrax", rate / diffrax, at_least=500)
harness.target("against Numba by point", rate / by_point, at_least=1.0)
print(f"  against Numba with SIMD: {rate / simd:.2f}")
harness.finish()
