"""The governed SISO loop on 32 x 32 periods and gains, against the same governor in NumPy and DAQP.

The peer has a process per core. It builds each period's rows once, keeps one DAQP model per loop,
and is given the two constants that fesjax has to bound for itself.
"""

import daqp
import numpy as np
import processes
import scipy.linalg

A, B, C = np.array([[0, 1], [-1, -0.5]]), np.array([[0], [1.0]]), np.array([[1.0, 0]])
TAUS, GAINS, STEPS = np.linspace(0.5, 8, 32), np.linspace(0.05, 1.5, 32), 200
LEVEL, LIMIT, MARGIN, MOST = 1.5, 1.05, 0.01, 10.0
CURVATURE, HORIZON = 3.8236 * MOST, 35.25


def with_daqp(tau):
    """The mean cost for each gain."""
    spacing = tau / np.ceil(tau / np.sqrt(2 * MARGIN / CURVATURE))
    leap, period, X = (*(scipy.linalg.expm(A * t) for t in (spacing, tau)), -np.linalg.solve(A, B))
    free = [C[0] @ leap]
    for _ in range(int(HORIZON / spacing)):
        free.append(free[-1] @ leap)
    free, X = np.array([*free, [0, 0]]), X[:, 0]  # the last row is y at rest
    forced = (1 - free @ X)[:, None]
    top = np.append(np.full(len(free) - 1, LIMIT - spacing**2 / 8 * CURVATURE), LIMIT - MARGIN)
    costs, upper, lower = [], np.ones(len(free) + 1), np.full(len(free) + 1, -1e30)
    for gamma in GAINS:
        solver, x, u, total = daqp.Model(), np.zeros(2), 0.0, 0.0
        solver.setup(np.eye(1), np.zeros(1), forced, upper, lower, np.zeros(len(upper), np.intc))
        for _ in range(STEPS):
            unsettled = period @ (x - X * u)
            x = X * u + unsettled
            lower[0], upper[0] = -MOST - u, MOST - u
            np.maximum(top - u - free @ unsettled, 0, out=upper[1:])
            solver.update(f=np.array([gamma * (x[0] - LEVEL)]), bupper=upper, blower=lower)
            u, total = u + solver.solve()[0][0], total + 0.5 * (x[0] - LEVEL) ** 2
        costs.append(total / STEPS)
    return costs


def main():
    import harness

    import fesjax as fes

    def sweep():
        plant = fes.LinearPlant(A, B, C)
        problem = fes.NLP(lambda y, u: 0.5 * ((y - LEVEL) ** 2).sum(), fes.Box(-MOST, MOST))
        controller = fes.ProximalGradient(problem, [[1.0]], 0.8)
        governor = fes.Governor(controller, plant, fes.Box(upper=LIMIT), MARGIN)
        axes = {"tau": TAUS, "controller.controller.gamma": GAINS}
        loop = fes.ClosedLoop(plant, governor, 5.0)
        return fes.sweep(loop, axes, STEPS, "cost", progress=False).cost.values

    harness.heading(__doc__)
    with processes.workers(harness.CORES) as pool:
        runs = {"fesjax": sweep, "NumPy and DAQP": lambda: np.array([*pool.map(with_daqp, TAUS)])}
        timings = harness.in_turn(runs, repeats=3)
    error = np.abs(timings["fesjax"].result / timings["NumPy and DAQP"].result - 1).max()
    ours, theirs = (
        harness.row(name, timing, TAUS.size * GAINS.size * STEPS, "samples", error)
        for name, timing in timings.items()
    )
    harness.target("against NumPy and DAQP", ours / theirs, at_least=5)
    harness.target("relative difference of the costs", error, at_most=1e-4)
    harness.finish()


if __name__ == "__main__":
    main()
