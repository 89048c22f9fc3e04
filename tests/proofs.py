"""Random loops for the proofs, with their own sampled model, and the inequality written out."""

import numpy as np
import scipy.linalg
from oracles import held

import fesjax as fes


def cost(y, u, weights, reference, effort):
    return 0.5 * (weights * (y - reference) ** 2).sum() + 0.5 * (effort * u**2).sum()


def random_model(seed, nx=3, nu=2):
    """A stable plant with feedthrough and dead times, a wrong sensitivity, and tight limits."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(nx, nx))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.1, 1)) * np.eye(nx)
    B, C = rng.normal(size=(nx, nu)), rng.normal(size=(nu, nx))
    D = rng.normal(size=(nu, nu)) * rng.choice([0, 0.3])
    K = D - C @ np.linalg.solve(A, B)
    S = K * (1 + rng.choice([0, 0.2, 1.0]) * rng.normal(size=K.shape))
    effort = rng.choice([0.0, 0.1]) * (K**2).sum(axis=0)
    gamma = 10 ** rng.uniform(-1.2, 0.3) * rng.uniform(0.5, 1, nu) / (S**2).sum(axis=0)
    tau = 10 ** rng.uniform(-0.7, 0.8)
    delay = tau * rng.uniform(0, 1.9, nu) * rng.choice([0, 1])
    limit, reference = 10 ** rng.uniform(-0.5, 1, nu), 2 * rng.normal(size=nu)
    names = "A B C D S effort gamma tau delay limit reference".split()
    values = A, B, C, D, S, effort, gamma, tau, delay, limit, reference
    return dict(zip(names, values, strict=True)) | {"weights": np.ones(nu)}


def in_random_units(model, seed):
    rng, m = np.random.default_rng(seed), model
    x, u, y, t, c = (10 ** rng.uniform(-9, 9, n) for n in (*m["B"].shape, len(m["C"]), 1, 1))
    return {
        "A": m["A"] * x[:, None] / x / t,
        "B": m["B"] * x[:, None] / u / t,
        "C": m["C"] * y[:, None] / x,
        "D": m["D"] * y[:, None] / u,
        "S": m["S"] * y[:, None] / u,
        "effort": c * m["effort"] / u**2,
        "gamma": m["gamma"] * u**2 / c,
        "tau": m["tau"] * t[0],
        "delay": m["delay"] * t,
        "limit": m["limit"] * u,
        "reference": m["reference"] * y,
        "weights": c * m["weights"] / y**2,
    }


def loop_of(A, B, C, D, S, effort, gamma, tau, delay, limit, reference, weights):
    phi = fes.Parametric(cost, weights=weights, reference=reference, effort=effort)
    controller = fes.ProximalGradient(fes.NLP(phi, fes.Box(-limit, limit)), S, gamma)
    plant = fes.LinearPlant(A, B, C, D=D)
    return fes.ClosedLoop(plant, controller, tau, delay=delay, max_delay_periods=2)


def sampled(m):
    """The map from (x, u, two past inputs) to the next x and y."""
    (nx, nu), tau = m["B"].shape, m["tau"]
    step, through = np.zeros((nx, nx + 3 * nu)), np.zeros((nu, nx + 3 * nu))
    step[:, :nx] = scipy.linalg.expm(tau * m["A"])
    for i, delay in enumerate(m["delay"]):
        lag, early = divmod(delay, tau)
        column = nx + int(lag) * nu + i
        rest, late = held(m["A"], m["B"], tau - early)
        step[:, column], through[:, column] = late[:, i], m["D"][:, i]
        step[:, column + nu] = rest @ held(m["A"], m["B"], early)[1][:, i]
    return step, m["C"] @ step + through


def linear_map(m, free):
    """With only the `free` inputs off their limits. Also the gradient's matrix."""
    (step, output), (nx, nu) = sampled(m), m["B"].shape
    now = np.eye(nu, nx + 3 * nu, nx)
    F = m["S"].T @ output + m["effort"][:, None] * now
    moved = np.array(free)[:, None] * (now - m["gamma"][:, None] * F)
    return np.vstack([step, moved, np.eye(2 * nu, nx + 3 * nu, nx)]), F


def final_inputs(m, samples, starts=16):
    """Of runs from far away, most of them with saturated inputs."""
    (matrix, _), (nx, nu) = linear_map(m, np.ones(len(m["gamma"]))), m["B"].shape
    state = np.random.default_rng(0).normal(size=(starts, len(matrix))) * 100
    pull = m["gamma"] * (m["S"].T @ m["reference"])
    for _ in range(samples):
        state = state @ matrix.T
        state[:, nx : nx + nu] = np.clip(state[:, nx : nx + nu] + pull, -m["limit"], m["limit"])
    return state[:, nx : nx + nu]


def inequality(A, B, W, F, P, h, D, rate=1.0):
    """The condition's matrix, in the blocks of Lessard's form. P may be cvxpy's."""
    E, both = F - W @ B.T, np.hstack([A, B])
    N, first = h * B @ D @ W - E.T @ D, np.eye(*both.shape)
    supply = np.block([[h * (B @ D @ E + E.T @ D @ B.T), N], [N.T, -D @ W - W @ D]])
    return both.T @ P @ both - rate**2 * first.T @ P @ first + supply


def by_sdp(A, B, W, F, h):
    """The largest margin of the condition, by cvxpy with Clarabel."""
    import cvxpy

    P, margin = cvxpy.Variable(A.shape, symmetric=True), cvxpy.Variable()
    matrix = inequality(A, B, W, F, P, h, np.eye(len(W)))
    wanted = [
        (matrix + matrix.T) / 2 << -margin * np.eye(matrix.shape[0]),
        P >> margin * np.eye(len(A)),
    ]
    return cvxpy.Problem(cvxpy.Maximize(margin), wanted).solve("CLARABEL")


def siso_matrices(tau, gamma):
    step = np.hstack(held(np.array([[0, 1], [-1, -0.5]]), np.array([[0.0], [1]]), tau))
    return np.vstack([step, np.zeros(3)]), np.eye(3, 1, -2), np.eye(1), gamma * step[:1]
