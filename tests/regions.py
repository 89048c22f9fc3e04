"""Nonlinear loops with reference values, and random ones that SciPy runs too.

`python tests/regions.py 400` tries that many random ones, and reports.
"""

import itertools
import sys

import jax.numpy as jnp
import numpy as np
import scipy.integrate

import fesjax as fes


def _levels(x, u, w):
    upper, lower = 0.5 * jnp.sqrt(jnp.maximum(x, 1e-6))
    return jnp.array([u[0] - upper, upper - lower - w[0]])


def tanks(model=False, *, tau=8.0, gamma=0.015, high=1.0, price=1.0, hessian=None, outputs=None):
    plant = fes.Plant(_levels, lambda x, w: x[1:], nx=2, nu=1, nw=1, guess=1.0)
    S = fes.ModelSensitivity(plant, w=0.0) if model else lambda u, y: 8 * u[None]
    problem = fes.NLP(
        lambda y, u: 0.5 * ((y - 1.5) ** 2).sum() + price * u.sum(), fes.Box(0.3, high), outputs
    )
    controller = (
        fes.JosephyNewton(problem, S, hessian)
        if hessian
        else fes.ProximalGradient(problem, S, gamma)
    )
    return fes.ClosedLoop(plant, controller, tau, x0=0.64, u0=0.4)


def tracking(plant, goal, S, gamma, tau, inputs=None, **options):
    problem = fes.NLP(lambda y, u: 0.5 * ((y - np.array(goal, float)) ** 2).sum(), inputs)
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, S, gamma), tau, **options)


def pendulum(damping=0.5, tau=5.0, limit=0.9, **options):
    def swing(x, u, w):
        return jnp.array([x[1], u[0] + w[0] - damping * x[1] - jnp.sin(x[0])])

    plant = fes.Plant(swing, lambda x, w: x[:1], nx=2, nu=1, nw=1)
    return tracking(plant, 0.5, [[1.0]], 0.2, tau, fes.Box(-limit, limit), **options)


def reactor(model=False):
    """Of Uppal, Ray and Poore: conversion and temperature, with the coolant as input."""

    def react(x, u, w):
        rate = 0.072 * (1 - x[0]) * jnp.exp(20 - 400 / (20 + x[1]))
        return jnp.array([rate - x[0], 8 * rate - 1.3 * x[1] + 0.3 * u[0] + w[0]])

    plant = fes.Plant(react, lambda x, w: x[1:], nx=2, nu=1, nw=1)
    S = fes.ModelSensitivity(plant, w=0.0) if model else [[0.7]]
    return tracking(plant, 0.85, S, 0.5, 4.0, fes.Box(-0.5, 0.3))


def chain():
    """Five pendulums joined by springs, with a saturating motor at each end."""
    springs, ends = (
        np.diag([1.0, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1),
        np.eye(5)[:, [0, 4]],
    )

    def swing(x, u, w):
        torque = ends @ jnp.tanh(u) + w[0] - springs @ x[:5]
        return jnp.concatenate([x[5:], torque - 0.8 * x[5:] - jnp.sin(x[:5])])

    plant = fes.Plant(swing, lambda x, w: ends.T @ x[:5], nx=10, nu=2, nw=1)
    return tracking(plant, [0.4, 0.2], np.eye(2), 0.4, 5.0, fes.Box(-2, 2))


KINDS = "matrix", "formula", "model", "newton", "game"
_BENDS = [
    [
        lambda p, a, b: p.sin(2 * a + 1),
        lambda p, a, b: p.maximum(a, 0.2),
        lambda p, a, b: b / (1.5 + a),
    ],
    [
        lambda p, a, b: p.tanh(3 * a - 0.5),
        lambda p, a, b: p.abs(a - 0.1),
        lambda p, a, b: p.log(2 + a) * p.cos(b),
    ],
    [lambda p, a, b: p.exp(a), lambda p, a, b: a * b, lambda p, a, b: p.sqrt(2 + a)],
    [lambda p, a, b: a**3, lambda p, a, b: p.arctan(2 * a + b), lambda p, a, b: (2 + a) ** 1.5],
    [lambda p, a, b: p.clip(a, -0.1, 0.3), lambda p, a, b: p.sinh(a), lambda p, a, b: a * p.sin(b)],
]


class RandomLoop:
    """One for fesjax in random units, and the same for SciPy, with a column per run."""

    def __init__(self, seed):
        rng, self.kind = np.random.default_rng(seed), KINDS[seed % 5]
        self.rng, self.bends = rng, _BENDS[seed % 5]
        self.nx, self.nu = nx, nu = [(3, 2), (1, 1), (2, 1), (2, 1), (2, 2)][seed % 5]
        A, B, self.C = (
            1.5 * rng.normal(size=(nx, nx)),
            rng.normal(size=(nx, nu)),
            rng.normal(size=(nu, nx)),
        )
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.3, 1)) * np.eye(nx)
        self.K = -self.C @ np.linalg.solve(A, B)
        self.C, self.K = (own / np.linalg.norm(self.K, 2) for own in (self.C, self.K))
        self.terms = np.hstack([A, B, rng.normal(size=(nx, 1)), 0.25 * rng.normal(size=(nx, 3))])
        self.mix, self.tau = 0.5 * rng.normal(size=(6, nx + nu)), 10 ** rng.uniform(-0.7, 1)
        self.gamma = rng.uniform(0.1, 0.6) * min(self.tau, 1)
        self.goal, self.high = self.K @ np.full(nu, 0.12), rng.choice([0.05, 1.0])
        self.shared = rng.choice([0.12, 0.3])  # the limit of the game, and that of Newton's output
        self.X, self.U, (self.Y, self.W, self.T) = (
            10 ** rng.uniform(-6, 6, n) for n in (nx, nu, 3)
        )
        self.U = self.U[:1].repeat(nu) if self.kind == "game" else self.U

    def rates(self, p, x, u, w):
        z = self.mix @ p.concatenate([x, u])
        bent = [f(p, z[2 * i], z[2 * i + 1]) - f(np, 0.0, 0.0) for i, f in enumerate(self.bends)]
        return self.terms @ p.concatenate([x, u, w, p.stack(bent)])

    def in_units(self):
        X, U, Y, W, T, K = self.X, self.U, self.Y, self.W, self.T, self.K * self.Y / self.U

        def rates(x, u, w):
            return X / T * self.rates(jnp, x / X, u / U, w / W)

        def cost(y, u):
            return 0.5 * ((y / Y - self.goal) ** 2).sum() + 0.05 * ((u / U[: len(u)]) ** 2).sum()

        def formula(u, y):
            return K * (1 + 0.3 * jnp.sin(u / U))

        plant = fes.Plant(rates, lambda x, w: Y * self.C @ (x / X), nx=self.nx, nu=self.nu, nw=1)
        inputs, gamma = fes.Box(-U, self.high * U), self.gamma * U**2
        if self.kind == "newton":
            problem = fes.NLP(cost, inputs, fes.Box(upper=Y * self.shared / 2))
            controller = fes.JosephyNewton(problem, formula, damping=(1 / self.gamma - 1) / U**2)
        elif self.kind == "game":
            sets, shared = (
                [fes.Box(-U[0], self.high * U[0])] * 2,
                fes.Polyhedron([1 / U], [self.shared]),
            )
            controller = fes.ForwardBackward(fes.Game([cost] * 2, sets, shared), K, gamma[0], 0.3)
        else:
            S = {"matrix": K, "formula": formula}.get(self.kind, fes.ModelSensitivity(plant, w=0.0))
            controller = fes.ProximalGradient(fes.NLP(cost, inputs), S, gamma)
        return fes.ClosedLoop(plant, controller, T * self.tau)

    def _model(self, u, x):
        """Newton's method and the sensitivity, with slopes by complex steps."""
        for _ in range(6):
            point, w = np.vstack([x, u]), np.zeros_like(u)
            moved = (np.split(point + 1e-30j * e[:, None], [self.nx]) for e in np.eye(len(point)))
            slopes = np.array([self.rates(np, *own, w).imag * 1e30 for own in moved]).T
            right = np.stack([self.rates(np, x, u, w).T, slopes[..., -1]], axis=-1)
            steps = np.linalg.solve(slopes[..., :-1], right)
            x = x - steps[..., 0].T
        return -self.C @ steps[..., 1].T, x

    def step(self, u, y, memory):
        error, K = y - self.goal[:, None], self.K
        if self.kind == "newton":
            S, dual = K * (1 + 0.3 * np.sin(u)), error if memory is None else memory
            H = S**2 + 0.1 + dual * K * 0.3 * np.cos(u) + 1 / self.gamma - 1
            gradient, reach = S * error + 0.1 * u, (self.shared / 2 - y) / S
            free = np.clip(-gradient / H, -1 - u, self.high - u)
            binds = y + S * free > self.shared / 2
            d = np.where(binds, reach, free)
            return u + d, error + S * d - binds * (H * d + gradient) / S
        if self.kind == "game":
            dual = 0.0 if memory is None else memory
            moved = np.clip(u - self.gamma * (K.T @ error + 0.1 * u + dual), -1, self.high)
            return moved, np.maximum(dual + 0.3 * ((2 * moved - u).sum(axis=0) - self.shared), 0)
        if self.kind == "model":
            S, memory = self._model(u, memory)
            gradient = S * error
        else:
            gradient = K.T @ error * (1 + 0.3 * np.sin(u) * (self.kind == "formula"))
        return np.clip(u - self.gamma * (gradient + 0.1 * u), -1, self.high), memory

    def runs(self, lower, upper, bound, periods):
        """(x, u) at 24 times per period, from each corner, with w switching at several paces."""
        sides = np.array(list(itertools.product([0, 1], repeat=len(lower))) * 4)
        x, u = np.split(np.where(sides, upper, lower).T, [self.nx])
        paces, phases = (
            10 ** self.rng.uniform(-1.5, 0.7, len(sides)),
            self.rng.uniform(0, 7, len(sides)),
        )
        # Newton's method alone may be drawn to an unstable steady state, so it starts nearby.
        memory = x.mean(axis=1, keepdims=True) + 0 * x if self.kind == "model" else None
        rows, h = [], self.tau / 4
        for k in range(4 * periods):
            w = bound * np.sign(np.sin(paces * k * h + phases))[None]
            flow = scipy.integrate.solve_ivp(
                lambda t, x, u=u, w=w: self.rates(np, x.reshape(self.nx, -1), u, w).ravel(),
                (0, h), x.ravel(), t_eval=np.linspace(0, h, 7), rtol=1e-8, atol=1e-11,
            )  # fmt: skip
            rows += [np.vstack([own.reshape(self.nx, -1), u]).T for own in flow.y.T[:-1]]
            x = flow.y[:, -1].reshape(self.nx, -1)
            if k % 4 == 3:
                u, memory = self.step(u, self.C @ x, memory)
        return np.array(rows)


def shares_used(seed, periods=16, most=5000):
    """How much of its bounds a random loop uses, always and in the end. None if it has no proof."""
    random = RandomLoop(seed)
    loop, units = random.in_units(), np.concatenate([random.X, random.U])
    share = random.rng.choice([0, 0.5, 0.9])
    bound = share and share * fes.certify(loop, disturbance_bound="largest").disturbance_bound
    proof = fes.certify(loop, disturbance_bound=bound)
    if not proof.size:
        return None
    starts, always, eventually = (
        np.array([box.lower, box.upper]) / units
        for box in (proof.starts, proof.always, proof.eventually)
    )
    rows = random.runs(*starts, bound / random.W, periods)

    def used(rows, box):
        middle = eventually.mean(axis=0)
        return (
            np.abs(rows - middle)
            / (np.abs(np.where(rows > middle, box[1], box[0]) - middle) + 1e-7)
        ).max()

    # No time is promised for the second box. It must hold for the last half of some run.
    while (late := used(rows[len(rows) // 2 :], eventually)) > 1 and (
        periods := 4 * periods
    ) < most:
        rows = random.runs(*starts, bound / random.W, periods)
    return used(rows, always), late


if __name__ == "__main__":
    fes.configure()
    found = {seed: shares_used(seed) for seed in range(int(sys.argv[1]))}
    for i, kind in enumerate(KINDS):
        shares = np.array([own for seed, own in found.items() if own and seed % 5 == i])
        print(kind, len(shares), "proven, using at most", shares.max(axis=0), "of their bounds")
    print("beyond their bounds:", [seed for seed, own in found.items() if own and max(own) > 1])
