"""The radius map of a dense plant of 350 states, on 8 x 8 points."""

import subprocess
import sys
import time

import harness
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

import fesjax as fes

STATES, INPUTS = 350, 2
TAUS, GAMMAS = np.linspace(0.25, 4, 8), np.linspace(0.02, 0.5, 8)
rng = np.random.default_rng(0)
A = rng.normal(size=(STATES, STATES)) / STATES**0.5 - 1.2 * np.eye(STATES)
B, C = rng.normal(size=(STATES, INPUTS)), rng.normal(size=(INPUTS, STATES)) / STATES**0.5
S = -C @ np.linalg.solve(A, B)
problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())
loop = fes.ClosedLoop(fes.LinearPlant(A, B, C), fes.ProximalGradient(problem, S, gamma=0.1), 1.0)


def with_fesjax():
    axes = {"tau": TAUS, "controller.gamma": GAMMAS}
    return fes.sweep(loop, axes, metrics="spectral_radius", progress=False).spectral_radius.values


def with_numpy(threads):
    def radius(tau, gamma):
        period = scipy.linalg.expm(tau * np.pad(np.hstack([A, B]), ((0, INPUTS), (0, 0))))
        period[STATES:] -= gamma * S.T @ C @ period[:STATES]
        return np.abs(np.linalg.eigvals(period)).max()

    with threadpool_limits(threads):
        return np.array([[radius(tau, gamma) for gamma in GAMMAS] for tau in TAUS])


def cpu_seconds():
    start = time.process_time()
    with_fesjax()
    return time.process_time() - start


harness.heading(__doc__)
runs = {
    "fesjax.sweep": with_fesjax,
    "NumPy, with BLAS on one thread": lambda: with_numpy(1),
    "NumPy, with BLAS on all cores": lambda: with_numpy(None),
}
timings = harness.in_turn(runs, repeats=2)
expected = timings["NumPy, with BLAS on one thread"].result
ours, *theirs = (
    harness.row(name, own, expected.size, "points", np.abs(own.result / expected - 1).max())
    for name, own in timings.items()
)
harness.target("against the faster NumPy", ours / max(theirs), at_least=3)

time.sleep(1)
idle = cpu_seconds()
load = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(harness.CORES)]
try:
    busy = cpu_seconds()
finally:
    for process in load:
        process.kill()
harness.target("CPU time with every core busy, over that when idle", busy / idle, at_most=1.5)
harness.finish()
