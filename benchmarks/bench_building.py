"""256 four-day runs of the building (4 sampling periods x 64 seeds), against NumPy and DAQP."""

import resource

import daqp
import harness
import jax
import numpy as np
from processes import workers

import fesjax as fes

TAUS, SEEDS, DURATION = np.array([150.0, 180.0, 225.0, 300.0]), np.arange(64), 4 * 86400.0
ODD_TAUS = np.array([149.0, 181.0, 223.0, 301.0])  # as many samples, within 0.3 %
ROOMS, INPUTS, EPSILON, WEIGHT = 5, 8, 1e-5, 2.5e4
POWER = np.array([1000, 1, 1 / 3, 84, 84, 84, 132, 36])
LIMITS = np.array([1, 1000, 1000, 25, 25, 25, 25, 25.0])
ROOM_TEMPERATURES = {"rooms": fes.metrics.Mean(lambda sample: sample.y[:ROOMS])}


def with_adaptive(tau=180.0, seed=0):
    return fes.scenarios.building(tau=tau, seed=seed, integrator=fes.integrators.Adaptive())


def with_fesjax(builder=fes.scenarios.building, taus=TAUS, seeds=SEEDS):
    axes = {"tau": taus, "seed": seeds}
    grid = fes.sweep(builder, axes, duration=DURATION, metrics=ROOM_TEMPERATURES, progress=False)
    assert (grid.status == fes.Status.OK).all()
    return grid.rooms.values


class Peer:
    """Many seeds at once in NumPy, with Woodbury's identity, and a warm-started DAQP for each."""

    def __init__(self, seeds):
        loop = fes.scenarios.building()
        plant = loop.plant
        self.A, self.B, self.Bw, self.x0 = map(np.array, (plant.A, plant.B, plant.Bw, loop.x0))
        self.vent = np.array(plant.Bwu[0, :ROOMS, 0])
        inverse = -np.linalg.inv(self.A)[:ROOMS]
        self.by_u, self.by_heat = inverse @ self.B, inverse[:, :ROOMS]
        self.sun = np.array(loop.disturbance.parts[3].values)
        occupied = jax.vmap(
            lambda seed: fes.scenarios.building(seed=seed).disturbance.parts[2].values
        )
        self.gains = np.array(occupied(seeds))

    def sensitivity(self, u, rooms, ambient):
        matrix = np.eye(ROOMS) + u[:, :1, None] * (self.by_heat * self.vent)
        direct = np.repeat(self.by_u[None], len(u), axis=0)
        direct[:, :, 0] = (self.vent * (ambient - rooms)) @ self.by_heat.T
        return np.linalg.solve(matrix, direct)

    def advance(self, x, u, t, tau):
        """Four classical Runge-Kutta steps. Every τ here divides the time between two jumps."""
        hour = int(t // 3600)
        now, then = self.sun[hour % 24], self.sun[(hour + 1) % 24]
        held = u @ self.B.T + self.gains[:, int(t // 900)] @ self.Bw[:, 2:7].T + 10 * self.Bw[:, 1]

        def rate(t, x):
            outside = ambient_at(t)
            sun = now + (then - now) * (t / 3600 - hour)
            dx = x @ self.A.T + held + (outside * self.Bw[:, 0] + self.Bw[:, 7:] @ sun)
            dx[:, :ROOMS] += u[:, :1] * self.vent * (outside - x[:, :ROOMS])
            return dx

        h = tau / 4
        for s in t + h * np.arange(4):
            a = rate(s, x)
            b = rate(s + h / 2, x + h / 2 * a)
            c = rate(s + h / 2, x + h / 2 * b)
            x = x + h / 6 * (a + 2 * (b + c) + rate(s + h, x + h * c))
        return x

    def run(self, tau):
        count, steps, n = len(self.gains), round(DURATION / tau), INPUTS + ROOMS
        x, u, total = np.tile(self.x0, (count, 1)), np.zeros((count, INPUTS)), 0
        H, f, A = np.zeros((count, n, n)), np.full((count, n), WEIGHT), np.zeros((count, 10, n))
        A[:, :, INPUTS:] = np.r_[np.eye(ROOMS), -np.eye(ROOMS)]
        lower, upper = np.full((count, n + 10), -1e30), np.full((count, n + 10), 1e30)
        solvers = [daqp.Model() for _ in range(count)]
        lower[:, INPUTS:n] = 0
        for k in range(steps):
            x = self.advance(x, u, k * tau, tau)
            y = x[:, :ROOMS]
            S = self.sensitivity(u, y, ambient_at((k + 1) * tau))
            H[:, :INPUTS, :INPUTS] = EPSILON * (np.eye(INPUTS) + S.mT @ S)
            f[:, :INPUTS] = POWER + EPSILON * (u + np.einsum("sij,si->sj", S, y))
            A[:, :ROOMS, :INPUTS] = A[:, ROOMS:, :INPUTS] = S
            lower[:, :INPUTS], upper[:, :INPUTS] = -u, LIMITS - u
            lower[:, n : n + ROOMS], upper[:, n + ROOMS :] = 20 - y, 25 - y
            for i, solver in enumerate(solvers):
                (solver.update if k else solver.setup)(H[i], f[i], A[i], upper[i], lower[i])
                u[i] += solver.solve()[0][:INPUTS]
            total = total + y
        return total / steps

    def runs(self):
        return np.array([self.run(tau) for tau in TAUS])


def ambient_at(t):
    return 15 - 5 * np.cos(2 * np.pi * t / 86400)


if __name__ == "__main__":
    harness.heading(__doc__)
    default = harness.timed(with_fesjax, repeats=3)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    peers = [Peer(seeds) for seeds in np.array_split(SEEDS, harness.CORES)]
    with workers(harness.CORES) as pool:
        theirs = harness.timed_once(lambda: np.hstack(list(pool.map(Peer.runs, peers))))
    print("  Errors are in K, of the mean room temperatures, against the defaults.")
    rate, looped = (
        harness.row(name, timing, 256, "runs", np.abs(timing.result - default.result).max())
        for name, timing in {
            "fesjax.sweep": default,
            "NumPy and DAQP, a process per core": theirs,
        }.items()
    )
    harness.target("against NumPy and DAQP", rate / looped, at_least=5, floor=2.7)
    harness.target("peak memory in GiB", memory, at_most=2)
    print("  At periods that do not divide 15 minutes. The error is against Adaptive, on one seed.")
    odd = harness.timed(lambda: with_fesjax(taus=ODD_TAUS), repeats=3)
    adaptive = with_fesjax(with_adaptive, ODD_TAUS, SEEDS[:1])
    slower = harness.row(
        "fesjax.sweep", odd, 256, "runs", np.abs(odd.result[:, :1] - adaptive).max()
    )
    harness.target("the time against periods that do", rate / slower, at_most=2)
    harness.finish()
