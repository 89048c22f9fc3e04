"""Josephy-Newton in closed loop: 256 loops, 200 samples, QPs with 13 variables.

Five lags follow 8 inputs under a daily load, with the building's weights (ε = 1e-5, η = 5e4). The
loops differ in their sensitivity and their load. Errors are in the last inputs, as shares of their
ranges, against DAQP.
"""

import warnings

import daqp
import harness
import jax
import jax.numpy as jnp
import numpy as np
import qpax
from processes import workers

import fesjax as fes

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import jaxopt

BATCH, STEPS, EPSILON, WEIGHT, DECAY = 256, 200, 1e-5, 2.5e4, np.exp(-1.0)
LIMITS = np.array([1, 1000, 1000, 25, 25, 25, 25, 25.0])
PRICES = np.array([1000, 1, 1 / 3, 84, 84, 84, 132, 36]) * np.linspace(1, 1.2, 8)
rng = np.random.default_rng(0)
GAINS = np.concatenate(
    [
        rng.uniform(-12, -2, (BATCH, 5, 1)),
        rng.uniform(1e-3, 4e-3, (BATCH, 5, 1)) * [1, -1],
        rng.uniform(0.02, 0.08, (BATCH, 5, 5)) + rng.uniform(0.2, 0.5, (BATCH, 5, 1)) * np.eye(5),
    ],
    axis=2,
)
MEANS, SWING, PERIOD = rng.uniform(17, 22, (BATCH, 5)), 4.0, 480.0


def cost(y, u):
    return EPSILON / 2 * (y @ y + u @ u) + PRICES @ u


def with_fesjax(solver):
    def build(gain, mean):
        plant = fes.LinearPlant(-np.eye(5), np.eye(5, 8) + 0.1, np.eye(5), Dw=np.eye(5))
        problem = fes.NLP(cost, fes.Box(0, LIMITS), penalty=fes.Band(20, 25, WEIGHT))
        controller = fes.JosephyNewton(problem, gain, EPSILON, solver)
        return fes.ClosedLoop(plant, controller, 1.0, fes.signals.Sine(SWING, PERIOD, offset=mean))

    loop = build(GAINS[0], MEANS[0])
    axes = {("plant.B", "controller.sensitivity", "disturbance.offset"): (GAINS, GAINS, MEANS)}
    last = {"u": fes.metrics.Final(lambda sample: sample.u)}

    def run():
        grid = fes.sweep(loop, axes, STEPS, last, progress=False)
        assert (grid.status == fes.Status.OK).all()
        return grid.u.values

    return run


def advance(xp, S, mean, x, u, k):
    """The next state, and the parts of the QP that change: c, lower and upper."""
    x = DECAY * x + (1 - DECAY) * (S @ u[..., None])[..., 0]
    y = x + mean + SWING * xp.sin(2 * np.pi * (k + 1) / PERIOD)
    slope, far = PRICES + EPSILON * (u + (y[..., None, :] @ S)[..., 0, :]), 0 * y + 1e30
    parts = [slope, 0 * y + WEIGHT], [-u, 0 * y, 20 - y, -far], [LIMITS - u, far, far, 25 - y]
    return x, *(xp.concatenate(own, axis=-1) for own in parts)


def matrices():
    Q, A = np.zeros((BATCH, 13, 13)), np.zeros((BATCH, 23, 13))
    Q[:, :8, :8] = EPSILON * (np.eye(8) + GAINS.mT @ GAINS)
    A[:, :13], A[:, 13:, 8:] = np.eye(13), np.r_[np.eye(5), -np.eye(5)]
    A[:, 13:18, :8] = A[:, 18:, :8] = GAINS
    return Q, A


def with_daqp(loops=slice(None)):
    """Each loop keeps its solver, and so its factorisation and its last active set."""
    (Q, A), gains, means = (matrix[loops] for matrix in matrices()), GAINS[loops], MEANS[loops]
    x, u, solvers = np.zeros((len(Q), 5)), np.zeros((len(Q), 8)), [daqp.Model() for _ in Q]
    for k in range(STEPS):
        x, c, lower, upper = advance(np, gains, means, x, u, k)
        for i, solver in enumerate(solvers):
            if k:
                solver.update(f=c[i], bupper=upper[i], blower=lower[i])
            else:
                solver.setup(Q[i], c[i], A[i, 13:].copy(), upper[i], lower[i])
            u[i] += solver.solve()[0][:8]
    return u


def on_all_cores(pool):
    shares = np.array_split(np.arange(BATCH), harness.CORES)
    return lambda: np.concatenate(list(pool.map(with_daqp, shares)))


def vmapped(solve, steps):
    def member(Q, A, S, mean):
        def step(carry, k):
            x, c, lower, upper = advance(jnp, S, mean, *carry, k)
            return (x, jnp.clip(carry[1] + solve(Q, c, A, lower, upper)[:8], 0, LIMITS)), None

        return jax.lax.scan(step, (jnp.zeros(5), jnp.zeros(8)), jnp.arange(steps))[0][1]

    run, data = jax.jit(jax.vmap(member)), (*matrices(), GAINS, MEANS)
    return lambda: run(*data)


def by_qpax(Q, c, A, lower, upper):
    finite_upper = np.r_[:8, 18:23]
    G, h = jnp.concatenate([A[finite_upper], -A[:18]]), jnp.r_[upper[finite_upper], -lower[:18]]
    return qpax.solve_qp(Q, c, jnp.zeros((0, 13)), jnp.zeros(0), G, h, solver_tol=1e-7)[0]


def by_jaxopt(Q, c, A, lower, upper):
    return jaxopt.BoxOSQP().run(None, (Q, c), A, (lower, upper)).params.primal[0]


def main(pool):
    def report(name, timing, steps=STEPS):
        error = np.abs((timing.result - exact) / LIMITS).max() if steps == STEPS else np.nan
        return harness.row(name, timing, BATCH * steps, "QPs", error)

    harness.heading(__doc__)
    runs = {
        "fesjax, OSQP (the default)": with_fesjax(fes.OSQP()),
        "fesjax, ActiveSet": with_fesjax(fes.ActiveSet()),
        "DAQP, warm-started, a process per core": on_all_cores(pool),
    }
    timings, exact = harness.in_turn(runs, repeats=7), with_daqp()
    default, active, looped = (report(*pair) for pair in timings.items())
    interior = report("qpax, vmapped", harness.timed(vmapped(by_qpax, STEPS), repeats=1))
    plain = report(
        "jaxopt's defaults, first 2 samples", harness.timed(vmapped(by_jaxopt, 2), repeats=1), 2
    )
    harness.target("the default against DAQP", default / looped, at_least=2, floor=1.1)
    harness.target("ActiveSet against DAQP", active / looped, at_least=2, floor=1.1)
    harness.target("ActiveSet against qpax", active / interior, at_least=5)
    harness.target("the default against jaxopt", default / plain, at_least=50)
    harness.finish()


if __name__ == "__main__":
    with workers(harness.CORES) as pool:
        main(pool)
