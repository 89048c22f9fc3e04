"""Linear loops on a 1,024 x 1,024 grid, 200 samples."""

import harness
import numpy as np
import oscillator

import fesjax as fes

TAUS, GAMMAS = np.linspace(0.25, 8, 1024), np.linspace(0.05, 1.5, 1024)
AXES, CHECKED = {"tau": TAUS, "controller.gamma": GAMMAS}, np.s_[::341]


def truth(lagged):
    taus, gammas = TAUS[CHECKED], GAMMAS[CHECKED]
    return np.array([[oscillator.with_scipy(0, t, g, lagged) for g in gammas] for t in taus])


def with_defaults():
    grid = fes.sweep(fes.scenarios.siso(), AXES, oscillator.STEPS, progress=False)
    return grid.tracking_error.values


def rates(timings, expected, stride=CHECKED):
    def error(result):
        return np.abs(np.asarray(result)[stride, stride] / expected - 1).max()

    return [
        harness.row(name, own, own.result.size, "loops", error(own.result))
        for name, own in timings.items()
    ]


def measure_defaults():
    print("  The default metrics: radius, tracking error and verdict")
    rates(harness.in_turn({"fesjax.sweep": with_defaults}, repeats=3), truth(False))


def compare_tracking_error(lagged):
    joint = oscillator.matrices(lagged)
    print(f"  The tracking error alone, {len(joint)} states")
    plant = fes.LinearPlant(joint[:, :-1], joint[:, -1:], np.eye(1, len(joint)))
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], gamma=0.5), tau=1.0)
    kernel = oscillator.lagged_across_batch if lagged else oscillator.exact_across_batch
    maps = oscillator.exponentials(TAUS, lagged)

    def with_fesjax():
        grid = fes.sweep(loop, AXES, oscillator.STEPS, "tracking_error", progress=False)
        return grid.tracking_error.values

    runs = {
        "fesjax.sweep": with_fesjax,
        "Numba with SIMD, and SciPy's expm": lambda: kernel(
            oscillator.exponentials(TAUS, lagged), GAMMAS
        ),
        "its kernel alone": lambda: kernel(maps, GAMMAS),
    }
    expected = truth(lagged)
    ours, whole, alone = rates(harness.in_turn(runs, repeats=15), expected)
    harness.target("against Numba with SIMD", ours / whole, at_least=1, floor=0.6)
    print(f"  against its kernel alone: {ours / alone:.2f}")
    if not lagged:  # on every 31st point, since the whole grid takes a quarter of an hour
        plain = oscillator.with_diffrax(0.0, 1e-6)
        timing = harness.timed(lambda: plain(TAUS[::31], GAMMAS[::31]), repeats=1)
        (theirs,) = rates({"vmap(scan(diffeqsolve)) at 1e-6": timing}, expected, np.s_[::11])
        harness.target("against plain diffrax", ours / theirs, at_least=500)


harness.heading(__doc__)
measure_defaults()
compare_tracking_error(lagged=False)
compare_tracking_error(lagged=True)
harness.finish()
