"""Stiff plants under the default integrator, against SciPy's BDF and LSODA."""

import sys
from pathlib import Path

import harness
import numpy as np
import scipy.sparse

import fesjax as fes

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import stiff

STEPS, TAU, START = 20, 0.2, [0.1, 0.0, 0.1]


def loosest(error_at, wanted):
    """The peer's tolerance that comes within ten times our error, or else the tightest."""
    return next(
        (rtol for rtol in 10.0 ** -np.arange(4, 10) if error_at(rtol) <= 10 * wanted), 1e-10
    )


def rod_in_scipy(rtol):
    band = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(200, 200))
    options = {"method": "BDF", "rtol": rtol, "atol": rtol / 100, "jac_sparsity": band}
    return stiff.by_scipy(stiff.rod, np.zeros(200), TAU, STEPS, **options)


harness.heading(__doc__)
rods = {n: stiff.regulated(stiff.rod, np.zeros(n), TAU) for n in (200, 2000)}
ours = harness.in_turn(
    {n: lambda loop=loop: fes.simulate(loop, STEPS).x for n, loop in rods.items()}, 3
)
exact = stiff.by_scipy(
    stiff.rod, np.zeros(200), TAU, STEPS, method="LSODA", rtol=1e-12, atol=1e-14, lband=1, uband=1
)
error = np.abs(ours[200].result - exact).max()
rtol = loosest(lambda rtol: np.abs(rod_in_scipy(rtol) - exact).max(), error)
peer = harness.timed_once(lambda: rod_in_scipy(rtol))
rate = harness.row("a rod of 200 cells", ours[200], STEPS, "periods", error)
peers = harness.row(
    f"BDF with its band, rtol {rtol:g}", peer, STEPS, "periods", np.abs(peer.result - exact).max()
)
large = harness.row("2,000 cells", ours[2000], STEPS, "periods", np.nan)
harness.target("against BDF", rate / peers, at_least=1)
harness.target("the time for 2,000 cells against 200", rate / large, at_most=15)

taus, gammas = np.linspace(0.5, 4, 32), np.linspace(0.1, 1, 32)
loop, last = (
    stiff.regulated(stiff.reactor, START, 1.0),
    fes.metrics.Final(lambda sample: sample.y[0]),
)
axes, cells = (
    {"tau": taus, "controller.gamma": gammas},
    np.random.default_rng(0).integers(32, size=(16, 2)),
)


def reactor_in_scipy(cell, rtol, method="LSODA"):
    options = {"method": method, "rtol": rtol, "atol": rtol * np.array([1e-2, 1e-8, 1e-2])}
    tau, gamma = taus[cell[0]], gammas[cell[1]]
    return stiff.by_scipy(stiff.reactor, START, tau, STEPS, gamma, **options)[-1, -1]


grid = harness.timed(lambda: fes.sweep(loop, axes, STEPS, {"y": last}, progress=False).y.values, 3)
exact = np.array([reactor_in_scipy(cell, 1e-11, "Radau") for cell in cells])
error = np.abs(grid.result[tuple(cells.T)] - exact).max()
rate = harness.row("a sweep of 32 x 32 reactors", grid, 32**2, "loops", error)
# Started again near rest, LSODA may never turn implicit, and more often at a tighter tolerance.
# So it gets a looser one than ours, and the time of its median cell.
runs = [harness.timed_once(lambda cell=cell: reactor_in_scipy(cell, 1e-7)) for cell in cells]
median = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
error = np.abs([run.result for run in runs] - exact).max()
peers = harness.row("a loop over LSODA, rtol 1e-07", median, 1, "loops", error)
harness.target("against LSODA", rate / peers, at_least=20)
harness.finish()
