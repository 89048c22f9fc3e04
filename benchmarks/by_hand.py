"""Whole scripts for `bench_first_answer.py`: with fesjax, and as a user writes them without it.

Each imports only what it needs, and prints numbers to compare.
"""

import math
import sys

import numpy as np

TAUS, DAMPINGS = np.linspace(1, 30, 16), np.linspace(20, 100, 16)
BOUNDS, SAMPLES = {"tau": (0.5, 6.0), "controller.gamma": (0.02, 1.0)}, 100


def map_with_fesjax():
    """Two tanks under Josephy-Newton, with a limit on the level, and the default metrics."""
    import jax.numpy as jnp

    import fesjax as fes

    fes.configure()

    def rates(x, u, w):
        upper, lower = 0.5 * jnp.sqrt(jnp.maximum(x, 1e-6))
        return jnp.array([u[0] - upper, upper - lower])

    def cost(y, u):
        return 0.5 * ((y - 1.5) ** 2).sum() + 0.1 * u.sum()

    plant = fes.Plant(rates, lambda x, w: x[1:], nx=2, nu=1, guess=1.0)
    problem = fes.NLP(cost, fes.Box(0.3, 1.0), fes.Box(upper=1.4))
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), damping=20.0)
    loop = fes.ClosedLoop(plant, controller, 8.0, x0=0.64, u0=0.4)
    grid = fes.sweep(loop, {"tau": TAUS, "controller.damping": DAMPINGS}, SAMPLES, progress=False)
    return grid.tracking_error.values[-4:].ravel()  # the long periods, where no step is softened


def map_by_hand():
    """The tracking error alone, against the known optimum, with the sensitivity as a formula."""
    import daqp
    from scipy.integrate import odeint

    def rates(x, t, u):
        upper, lower = 0.5 * math.sqrt(max(x[0], 1e-6)), 0.5 * math.sqrt(max(x[1], 1e-6))
        return u - upper, upper - lower

    hard, soft = np.zeros(2, np.intc), np.array([0, 8], np.intc)

    def run(tau, damping):
        x, u, dual, squares = np.full(2, 0.64), 0.4, 0.0, 0.0
        for _ in range(SAMPLES):
            x = odeint(rates, x, (0, tau), (u,), rtol=1e-8, atol=1e-10)[1]
            y, slope = x[1], 8 * u
            curvature = max(slope**2 + 8 * (y - 1.5 + dual), 0)
            data = [[curvature + damping]], [slope * (y - 1.5) + 0.1], [[slope]]
            program = [np.array(part) for part in (*data, [1 - u, 1.4 - y], [0.3 - u, -1e30])]
            solved = daqp.solve(*program, hard)
            step, _, _, info = solved if solved[2] > 0 else daqp.solve(*program, soft)
            u, dual = min(max(u + step[0], 0.3), 1), info["lam"][1]
            squares += (y - 1.4) ** 2
        return math.sqrt(squares / SAMPLES)

    return np.ravel([[run(tau, damping) for damping in DAMPINGS] for tau in TAUS][-4:])


def _saturating(x, u, w):
    import jax.numpy as jnp

    force = 2 * jnp.tanh(u[0] / 2) - x[0] - 0.3 * jnp.tanh(x[0])
    return jnp.array([x[1], force - 0.5 * x[1]])


def tune_with_fesjax():
    import fesjax as fes

    fes.configure()
    plant = fes.Plant(_saturating, lambda x, w: x[:1], nx=2, nu=1)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(0, 3))
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], 0.1), 2.0, x0=0.3, u0=0.4)
    return [fes.tune(loop, BOUNDS, "tracking_error", steps=SAMPLES, progress=False).loss]


def tune_by_hand():
    """L-BFGS-B from as many starts, on a scan of RK4 with the steps that an error of 1e-8 needs."""
    import jax
    import jax.numpy as jnp
    import scipy.optimize

    jax.config.update("jax_enable_x64", True)

    def loss(point, substeps=48):
        h = point[0] / substeps

        def period(carry, _):
            x, u = carry

            def step(x, _):
                a = _saturating(x, u, None)
                b = _saturating(x + h / 2 * a, u, None)
                c = _saturating(x + h / 2 * b, u, None)
                return x + h / 6 * (a + 2 * b + 2 * c + _saturating(x + h * c, u, None)), None

            x = jax.lax.scan(step, x, length=substeps)[0]
            return (x, jnp.clip(u - point[1] * (x[0] - 1), 0, 3)), (x[0] - 1) ** 2

        start = jnp.full(2, 0.3), jnp.array([0.4])
        return jnp.sqrt(jax.lax.scan(period, start, length=SAMPLES)[1].mean())

    both, ends = jax.jit(jax.value_and_grad(loss)), np.array(list(BOUNDS.values()))
    starts = [[2.0, 0.1], *np.random.default_rng(0).uniform(*ends.T, (7, 2))]
    options = {"jac": True, "method": "L-BFGS-B", "bounds": ends}
    return [min(scipy.optimize.minimize(both, start, **options).fun for start in starts)]


if __name__ == "__main__":
    print(np.array(globals()[sys.argv[1]](), float).tolist())
