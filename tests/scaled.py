"""Random loops, each of which can be written in any units.

`python tests/scaled.py 2000` compares that many with their unscaled selves, and reports.
"""

import collections
import sys

import jax.numpy as jnp
import numpy as np

import fesjax as fes

NX, NU, STEPS = 4, 2, 60
PLANTS = "linear", "nonlinear"
CONTROLLERS = "gradient", "newton", "limited newton", "forward-backward", "best response", "own"
ANSWERED = fes.Status.OK, fes.Status.SOFTENED


def rates(x, u, w, A, B, bend, X, U, T):
    x, u = x / X, u / U
    return X / T * (A @ x + B @ u + 0.2 * w - bend * x**3 + 0.1 * jnp.tanh(jnp.roll(x, 1)) ** 2)


def outputs(x, w, C, X, Y):
    return Y * (C @ (x / X))


def cost(y, u, goal, U, Y):
    return 0.5 * ((y / Y - goal) ** 2).sum() + 0.05 * ((u / U) ** 2).sum()


def player_cost(y, u, i, goal, U, Y):
    return 0.5 * (y[i] / Y[i] - goal[i]) ** 2 + 0.25 * (u[0] / U[i]) ** 2


class Integral(fes.AbstractController):
    gain: jnp.ndarray
    goal: jnp.ndarray

    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        return state - self.gain @ (y - self.goal)

    def input(self, state):
        return state


def build(seed, plant_kind, controller_kind, X, U, Y, T):
    """The same loop for any units X, U and Y of the states, inputs and outputs, and T of time."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(NX, NX)) * (rng.random((NX, NX)) < rng.choice([0.4, 1]))
    A -= (np.linalg.eigvalsh(A + A.T)[-1] / 2 + rng.uniform(0.3, 1.5)) * np.eye(NX)
    B = rng.normal(size=(NX, NU))
    at_rest = -np.linalg.solve(A, B)
    C = (np.eye(NU) + 0.3 * rng.uniform(-1, 1, (NU, NU))) @ np.linalg.pinv(at_rest)
    goal, gain, tau = rng.normal(size=NU), rng.uniform(0.1, 0.9), rng.uniform(0.5, 4)
    x0, limit = rng.choice([0, 1]) * 0.3 * rng.normal(size=NX), rng.choice([0.7, 3, np.inf])
    bend, load = rng.uniform(0, 0.2, NX), rng.choice([0, 0.3])
    if plant_kind == "linear":
        scaled = A * X[:, None] / X / T, B * X[:, None] / U / T, C * Y[:, None] / X
        plant = fes.LinearPlant(*scaled, Bw=0.2 * X / T)
    else:
        f = fes.Parametric(rates, A=A, B=B, bend=bend, X=X, U=U, T=T)
        plant = fes.Plant(f, fes.Parametric(outputs, C=C, X=X, Y=Y), nx=NX, nu=NU, nw=1)
    model, box = fes.ModelSensitivity(plant, load), fes.Box(-limit * U, limit * U)
    numbers = {"goal": goal, "U": U, "Y": Y}
    if controller_kind == "own":
        controller = Integral(jnp.diag(0.5 * gain * U / Y), jnp.asarray(0.3 * goal * Y))
    elif controller_kind in ("forward-backward", "best response"):
        shared = fes.Polyhedron(1 / U, 0.5)
        game = fes.Game(fes.Parametric(player_cost, **numbers), box, shared, players=NU)
        if controller_kind == "best response":
            controller = fes.BestResponse(game, model, gain, 0.2)
        else:
            controller = fes.ForwardBackward(game, model, 0.5 * gain * U**2, 0.2)
    elif controller_kind == "gradient":
        problem = fes.NLP(fes.Parametric(cost, **numbers), box)
        controller = fes.ProximalGradient(problem, model, gain * U**2)
    else:
        band = fes.Box(-0.6 * Y, 0.6 * Y) if controller_kind == "limited newton" else None
        problem = fes.NLP(fes.Parametric(cost, **numbers), box, band)
        controller = fes.JosephyNewton(problem, model, damping=gain / U**2)
    return fes.ClosedLoop(plant, controller, tau * T, load, x0 * X)


def answers(seed, plant_kind, controller_kind, X, U, Y, T):
    """Each result in unscaled units, or None where fesjax gave a failure instead."""
    loop = build(seed, plant_kind, controller_kind, X, U, Y, T)
    run, found = fes.simulate(loop, STEPS), fes.equilibrium(loop)
    grid = fes.sweep(
        loop, {"tau": [loop.tau]}, STEPS, ["spectral_radius", "verdict"], progress=False
    )
    radius, (x, y, u) = grid.spectral_radius.item(), map(np.asarray, (run.x, run.y, run.u))
    results = {
        "trajectory": np.c_[x / X, y / Y, u / U] if int(run.status) in ANSWERED else None,
        "equilibrium": np.r_[found.u, found.y] / np.r_[U, Y] if int(found.status) == 0 else None,
        "radius": None if np.isnan(radius) else radius,
        "verdict": None if grid.verdict.item() == fes.Verdict.FAILED else grid.verdict.item(),
        "softened": int(run.status) == fes.Status.SOFTENED,
    }
    if plant_kind == "linear":
        tau_min = fes.certify(loop).tau_min
        results["tau_min"] = tau_min / T if tau_min < np.inf else None
    return results


def compare(seed, plant_kind, controller_kind):
    """The names of the results that are wrong in random units, and of those that are refused."""
    units = 10 ** np.random.default_rng([seed, 1]).uniform(-9, 9, NX + 2 * NU + 1)
    plain, scaled = (
        answers(seed, plant_kind, controller_kind, *np.split(own[:-1], [NX, NX + NU]), own[-1])
        for own in (np.ones_like(units), units)
    )
    if plain.pop("softened") | scaled.pop("softened"):  # it weighs each output in its own unit
        del plain["trajectory"], plain["verdict"]
    both = [name for name in plain if plain[name] is not None]
    refused = [name for name in both if scaled[name] is None]
    answered = [name for name in both if name not in refused]
    return [n for n in answered if not np.allclose(scaled[n], plain[n], 1e-6, 1e-6)], refused


if __name__ == "__main__":
    fes.configure(cache=False)
    kinds = [(plant, controller) for plant in PLANTS for controller in CONTROLLERS]
    tally, cases = collections.Counter(), int(sys.argv[1])
    for seed in range(cases):
        kind = kinds[seed % len(kinds)]
        if len(sys.argv) > 2 and kind[0] != sys.argv[2]:
            continue
        wrong, refused = compare(seed, *kind)
        tally.update(cases=1, wrong=bool(wrong), refused=bool(refused))
        if wrong or refused:
            print(seed, *kind, f"wrong: {wrong}, refused: {refused}", flush=True)
    print(dict(tally))
    sys.exit(tally["wrong"] or tally["refused"] >= 0.01 * tally["cases"])
