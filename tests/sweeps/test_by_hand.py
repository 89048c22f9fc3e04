"""A point of a sweep is the loop that the user would get by building it by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import lag, regulated, to_one

import fesjax as fes
from fesjax._arguments.paths import paths_in, value_at
from fesjax.signals import Noise, Ramp, Samples, Sine, Stack, Step

A, B, C = [[-1.0, 0.4], [0.3, -2.0]], [[1.0, 0.2], [0.1, 0.9]], [[1.0, 0.3], [0.2, 0.8]]
MATRICES = {"A": A, "B": B, "C": C}
DELAYS = [[0.5, 1.7], [0.2, 0.9]]
SIGNALS = {
    "all": fes.metrics.Mean(lambda s: jnp.concatenate([s.y, s.u, s.w, s.y**2, s.u * s.k])),
}


def named(v, prefix, **numbers):
    """The keywords, each as the value at its path."""
    return {name: v(f"{prefix}.{name}", value) for name, value in numbers.items()}


def cost(y, u, level=1.0, weight=0.1):
    return 0.5 * ((y - level) ** 2).sum() + weight * u @ u


def player(y, u, i, slope):
    return u[0] * (slope * u[0] + y[i] - 1)


def springs(x, u, w, cubic):
    return u - x - cubic * x**3


def linear(v, prefix, **more):
    return fes.LinearPlant(**named(v, prefix, **MATRICES, **more))


def nonlinear(v, prefix):
    f = fes.Parametric(springs, **named(v, f"{prefix}.f", cubic=0.3))
    g = fes.Parametric(lambda x, w, gain: gain * x, **named(v, f"{prefix}.g", gain=1.2))
    return fes.Plant(f, g, nx=2, nu=2, guess=v(f"{prefix}.guess", [0.1, 0.2]))


def prestabilised(v):
    feedback = fes.Parametric(lambda x, u, k: u - k * x, **named(v, "plant.f.feedback", k=0.5))
    return fes.prestabilise(nonlinear(v, "plant.f.plant"), feedback)


PLANTS = {
    "linear": lambda v: linear(v, "plant", Bw=[[0.5], [0.1]], Dw=[[0.1], [0.2]], D=0.1 * np.eye(2)),
    "bilinear": lambda v: fes.BilinearPlant(
        **named(v, "plant", **MATRICES), Bxu=-0.1 * np.eye(8)[0].reshape(2, 2, 2)
    ),
    "network": lambda v: fes.LinearNetwork(**named(v, "plant", A=[A], B=[B], C=[C], mixing=B)),
    "nonlinear": lambda v: nonlinear(v, "plant"),
    "static": lambda v: fes.StaticPlant(
        fes.Parametric(lambda u, w, k: k * jnp.tanh(u), **named(v, "plant.h", k=1.5)), nu=2
    ),
    "algebraic": lambda v: fes.AlgebraicPlant(
        # The guess picks one of the many branches.
        fes.Parametric(
            lambda z, u, w, k: jnp.sin(k * z) - u / 9, **named(v, "plant.residual", k=9.0)
        ),
        lambda z, u, w: z,
        nz=2,
        nu=2,
        guess=v("plant.guess", [3.5, 3.5]),
    ),
    "series": lambda v: fes.series(linear(v, "plant.first"), nonlinear(v, "plant.second")),
    "prestabilised": prestabilised,
    "a delay per input": lambda v: fes.as_plant(
        linear(v, "plant.undelayed"), delays=v("plant.delays", DELAYS[0])
    ),
    "a delay per entry": lambda v: fes.as_plant(
        linear(v, "plant.undelayed", D=np.array(B) / 9), delays=v("plant.delays", DELAYS)
    ),
    "discrete": lambda v: fes.DiscreteLinearPlant(
        **named(v, "plant", A=np.eye(2) + np.array(A) / 4, B=B, C=C, D=0.1 * np.eye(2)),
        **named(v, "plant", Bw=[[0.5], [0.1]], Dw=[[0.1], [0.2]]),
        dt=0.25,
    ),
    "series before delays": lambda v: fes.series(
        linear(v, "plant.undelayed.first"),
        fes.as_plant(linear(v, "plant.undelayed.second"), delays=DELAYS),
    ),
}


def program(v, **more):
    fn = fes.Parametric(cost, **named(v, "controller.problem.cost", level=1.0, weight=0.1))
    box = fes.Box(**named(v, "controller.problem.inputs", lower=[0.1, -0.2], upper=[0.5, 0.4]))
    return fes.NLP(fn, box, **more)


def limited(v):
    return program(
        v, outputs=fes.Box(**named(v, "controller.problem.outputs", lower=-1.0, upper=0.3))
    )


def game(v, **more):
    costs = fes.Parametric(player, **named(v, "controller.problem.costs", slope=1.5))
    shared = fes.Polyhedron(**named(v, "controller.problem.coupling", A=[[1.0, 0.8]], b=0.2))
    inputs = fes.Box(**named(v, "controller.problem.inputs", lower=0.05, upper=2.0))
    return fes.Game(costs, inputs, shared, players=2, **more)


def gains(v, **numbers):
    return named(v, "controller", **numbers)


def band(v):
    return fes.Band(
        **named(v, "controller.problem.penalty", low=0.1, high=0.3, weight=0.2, margin=0.02)
    )


def in_ball(v):
    return fes.NLP(
        cost, fes.Ball(**named(v, "controller.problem.inputs", center=[0.1, 0.1], radius=0.3))
    )


def learned(v):
    numbers = {"initial": B, "dither": 0.05, "seed": 3, "forgetting": 0.9, "trust": 0.5}
    return fes.LearnedSensitivity(**named(v, "controller.sensitivity", **numbers))


def modelled(v):
    plant = linear(v, "controller.sensitivity.plant")
    return fes.ModelSensitivity(plant)


CONTROLLERS = {
    "gradient": lambda v: fes.ProximalGradient(
        program(v), **gains(v, sensitivity=B, gamma=0.3, max_step=0.1)
    ),
    "modelled": lambda v: fes.ProximalGradient(in_ball(v), modelled(v), **gains(v, gamma=0.3)),
    "learned": lambda v: fes.ProximalGradient(program(v), learned(v), **gains(v, gamma=0.3)),
    "Newton": lambda v: fes.JosephyNewton(
        program(v, penalty=band(v)), **gains(v, sensitivity=B, damping=2.0, softness=1e3)
    ),
    "primal-dual": lambda v: fes.PrimalDual(
        limited(v), **gains(v, sensitivity=B, gamma=0.2, gamma_c=0.5, regularisation=0.1)
    ),
    "primal-dual with gamma": lambda v: fes.PrimalDual(
        limited(v), **gains(v, sensitivity=B, gamma=0.2, gamma_c=None)
    ),
    "primal-dual by default": lambda v: fes.PrimalDual(
        limited(v), **gains(v, sensitivity=B, gamma=None, gamma_c=None)
    ),
    "safe": lambda v: fes.SafeGradient(
        limited(v), **gains(v, sensitivity=B, gamma=0.2, approach=0.5)
    ),
    "governor": lambda v: fes.Governor(
        fes.ProximalGradient(
            fes.NLP(
                cost,
                fes.Box(**named(v, "controller.controller.problem.inputs", lower=-1.0, upper=2.0)),
            ),
            **named(v, "controller.controller", sensitivity=B, gamma=0.3),
        ),
        linear(v, "controller.model", Bw=[[0.5], [0.1]], Dw=[[0.0], [0.0]]),
        fes.Box(**named(v, "controller.limits", lower=-1.0, upper=0.6)),
        **gains(v, margin=0.05, disturbance_bound=0.1, spacing=0.1),
    ),
    "integers": lambda v: fes.MixedInteger(
        fes.ProximalGradient(
            fes.NLP(
                cost,
                fes.Box(**named(v, "controller.controller.problem.inputs", lower=-1.0, upper=2.0)),
            ),
            **named(v, "controller.controller", sensitivity=B, gamma=0.3),
        ),
        [1],
        **gains(v, threshold=0.1, dwell=2),
    ),
    "model-free": lambda v: fes.ModelFree(program(v), **gains(v, gamma=0.05, dither=0.05, seed=3)),
    "forward-backward": lambda v: fes.ForwardBackward(
        game(v), **gains(v, sensitivity=B, gamma=[0.1, 0.2], gamma_c=0.3)
    ),
    "Lemma 4": lambda v: fes.ForwardBackward(
        game(v), **gains(v, sensitivity=B, gamma=None, gamma_c=None)
    ),
    "distributed": lambda v: fes.DistributedForwardBackward(
        game(v),
        graph="path",
        **gains(v, sensitivity=B, gamma=[0.1, 0.2], nu=0.3, sigma=0.2, loss=0.5, sleep=0.3, seed=3),
    ),
    "distributed by default": lambda v: fes.DistributedForwardBackward(
        game(v, outputs=fes.Polyhedron(**named(v, "controller.problem.outputs", A=C, b=0.1))),
        graph="path",
        **gains(v, sensitivity=B, seed=3),
    ),
    "best response": lambda v: fes.BestResponse(
        game(v), **gains(v, sensitivity=B, gamma=[0.5, 0.4], gamma_c=0.3)
    ),
    "thermostat": lambda v: fes.Thermostat(
        **gains(v, setpoint=0.5, heating=B, cooling=C, hysteresis=0.1, ventilation=[0.1, 0.1]),
        outside=0,
    ),
}


def step(v, prefix):
    return Step(**named(v, prefix, time=2.5, before=0.2, after=0.7))


DISTURBANCES = {
    "constant": lambda v: v("disturbance.value", 0.4),
    "ramp": lambda v: Ramp(**named(v, "disturbance", slope=0.1, start=1.2, offset=0.3)),
    "sine": lambda v: Sine(
        **named(v, "disturbance", amplitude=0.5, period=3.3, phase=0.2, offset=0.1)
    ),
    "samples": lambda v: Samples(
        **named(v, "disturbance", times=[0.0, 1.5, 4.0], values=[0.2, 0.9, 0.1]),
        interpolation="linear",
    ),
    "noise": lambda v: Noise(**named(v, "disturbance", std=0.2, period=0.7, seed=4, mean=0.1)),
    "function": lambda v: fes.signals.Function(
        fes.Parametric(lambda t, k: jnp.cos(k * t), **named(v, "disturbance.fn", k=0.8)),
        v("disturbance.jumps", [2.2]),
    ),
    "sum": lambda v: (
        step(v, "disturbance.parts[0]")
        + v("disturbance.parts[1].factor", 0.5) * step(v, "disturbance.parts[1].parts[0]")
    ),
    "stack": lambda v: Stack(step(v, "disturbance.parts[0]")),
}


def around(plant=None, controller=None, disturbance=None, **options):
    plant = plant or fes.LinearPlant(A, B, C, Bw=[[0.5], [0.1]])
    controller = controller or fes.ProximalGradient(fes.NLP(cost), np.eye(2), 0.3)
    disturbance = 0.3 if disturbance is None and plant.nw else disturbance
    return fes.ClosedLoop(plant, controller, **{"tau": 1.0} | options, disturbance=disturbance)


def with_own_numbers(v):
    options = {
        name: v(name, value)
        for name, value in {"tau": 0.9, "x0": [0.1, 0.2], "u0": [0.3, 0.1], "delay": 0.4}.items()
    }
    return around(noise=step(v, "noise"), **options)


# Each with the start of the paths that it is about.
KINDS = {"loop": (with_own_numbers, ("tau", "x0", "u0", "delay", "noise"))}
for role, table in {
    "plant": PLANTS,
    "controller": CONTROLLERS,
    "disturbance": DISTURBANCES,
}.items():
    KINDS |= {
        name: (lambda v, r=role, make=make: around(**{r: make(v)}), role)
        for name, make in table.items()
    }
QUICK = "a delay per entry", "algebraic", "Lemma 4", "primal-dual with gamma", "samples"
# Numbers that no constructor takes as they are, or that cannot move by a little.
NOT_ARGUMENTS = {
    "distributed by default": {"controller.gamma", "controller.nu", "controller.sigma"},
    "discrete": {"plant.dt"},
    "series before delays": {"plant.delays"},
    "prestabilised": {"plant.guess"},
}


@pytest.mark.parametrize(
    "kind", [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS]
)
def test_every_path_gives_the_loop_that_is_built_by_hand(kind):
    (make, about), rng, arguments = KINDS[kind], np.random.default_rng(0), {}
    loop = make(arguments.setdefault)
    sizes = {path: np.size(jax.tree.leaves(value_at(loop, path))) for path in paths_in(loop)}
    paths = [path for path, size in sizes.items() if size and path.startswith(about)]
    assert set(paths) - NOT_ARGUMENTS.get(kind, set()) == set(arguments)
    for path, old in {path: np.array(value_at(loop, path)) for path in arguments}.items():
        entry, new = tuple(rng.integers(old.shape)) if old.ndim else (), old.copy()
        new[entry] = (
            old[entry] + 1 if old.dtype.kind == "i" else old[entry] * rng.uniform(0.75, 0.85) - 0.01
        )
        by_hand = make(lambda name, value, path=path, new=new: new if name == path else value)
        right = fes.measure(by_hand, SIGNALS["all"], 6)
        name = f"{path}{[int(i) for i in entry] or ''}"
        np.testing.assert_allclose(
            fes.measure(loop.replace({name: new[entry]}), SIGNALS["all"], 6),
            right,
            rtol=1e-7,
            atol=1e-12,
            err_msg=name,
        )
        if arguments[path] is not None:
            arguments[path] = name, old[entry], new[entry], right
    # One sweep takes all paths together, each with a point at which it alone is changed.
    given = [case for case in arguments.values() if case is not None]
    axes = {
        name: np.where(np.arange(len(given)) == i, new, old)
        for i, (name, old, new, _) in enumerate(given)
    }
    grid = fes.sweep(loop, axes, 6, SIGNALS, paired=True, progress=False)
    np.testing.assert_allclose(grid["all"], [right for *_, right in given], rtol=1e-7, atol=1e-12)


def test_a_gain_of_the_users_own_does_not_follow():
    loop = KINDS["Lemma 4"][0](lambda name, value: value).replace({"controller.gamma": 0.01})
    changed = loop.replace({"controller.problem.costs.slope": 3.0}).controller
    assert changed.gamma.tolist() == [0.01, 0.01] and changed.gamma_c < loop.controller.gamma_c


@pytest.mark.slow
def test_what_cannot_follow_is_refused():
    def nominal(kind):
        return KINDS[kind][0](lambda name, value: value)

    for kind, path in (
        ("prestabilised", "plant.g.plant.g.gain"),
        ("Lemma 4", "controller.constants.lipschitz"),
    ):
        with pytest.raises(ValueError, match="follows from other numbers"):
            nominal(kind).replace({path: 1.0})
    apart = around(fes.as_plant(fes.LinearPlant(-np.eye(2), B, np.eye(2)), delays=DELAYS))
    with pytest.raises(ValueError, match="was zero now lets an output see another state"):
        apart.replace({"plant.undelayed.A[0, 1]": 0.1})
    grid = fes.sweep(apart, {"plant.undelayed.A[0, 1]": [0.0, 0.1]}, 3, "cost")
    assert grid.status.values.tolist() == [fes.Status.OK, fes.Status.INVALID_INPUT]


def test_a_bilinear_plant_whose_a_becomes_singular_keeps_its_steady_state():
    plant = fes.BilinearPlant(A, B, C, Bxu=-np.eye(8)[0].reshape(2, 2, 2))
    singular = around(plant).replace({"plant.A[0]": 0.0}).plant
    right = -np.array(C) @ np.linalg.solve([[-1, 0], A[1]], np.array(B) @ [1, 1])
    np.testing.assert_allclose(singular.steady_output([1.0, 1.0]), right)


class Indexed(fes.AbstractController):
    index: int

    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        return state * 0 + jnp.array([0.1, 0.2, 0.3, 0.4])[self.index]

    def input(self, state):
        return state


def halving(n):
    return fes.ProximalGradient(fes.NLP(lambda y, u: 2**-n * to_one(y, u)), [[1]], 0.5)


WHOLE = {
    "a negative power": lambda n: regulated(lag(), [[1]], 2**-n),
    "within a function": lambda n: fes.ClosedLoop(lag(), halving(n), 1.0),
    "beyond 64 bits": lambda n: regulated(lag(), [[1]], 0.5 * (n + 7) ** 30 / 10.0**30),
    "a seed": lambda n: regulated(lag(), [[1]], noise=Noise(0.1, 1.0, seed=n)),
    "an index": lambda n: regulated(lag(), [[1]], jnp.array([0.1, 0.2, 0.3, 0.4])[n]),
    "an index in a class": lambda n: fes.ClosedLoop(lag(), Indexed(n), 1.0),
}


@pytest.mark.parametrize("use", WHOLE)
def test_whole_numbers_compute_as_they_do_in_python(use):
    grid = fes.sweep(WHOLE[use], {"n": range(4)}, 4, SIGNALS, progress=False)
    right = [fes.measure(WHOLE[use](n), SIGNALS["all"], 4) for n in range(4)]
    rounding = 1e-7 if use == "a seed" else 1e-12  # noise is drawn in float32
    np.testing.assert_allclose(grid["all"], right, rtol=rounding)


DIFFERENT = {
    "a seed and a power": lambda n: regulated(lag(), [[1]], 2**-n, noise=Noise(0.1, 1.0, seed=n)),
    "the same within a function": lambda n: fes.ClosedLoop(
        lag(), halving(n), 1.0, noise=Noise(0.1, 1.0, seed=n)
    ),
    "a question of type": lambda n: regulated(lag(), [[1]], 0.1 if isinstance(n, int) else 0.2),
    "chance": lambda n, rng=np.random.default_rng(0): regulated(lag(), [[1]], rng.random()),  # noqa: B008
}


@pytest.mark.parametrize("reason", DIFFERENT)
def test_a_function_that_builds_other_loops_when_traced_is_refused(reason):
    with pytest.raises(
        ValueError, match=r"builds another loop than it does from plain numbers: at n=\d"
    ):
        fes.sweep(DIFFERENT[reason], {"n": range(4)}, 4, "cost")


@pytest.mark.parametrize(
    "names",
    [
        ("plant.A[1, 1]", "plant.A[-1,-1]"),
        ("plant.A", "plant.A[0, 1]"),
        ("plant.A[1]", "plant.A[1, 0]"),
        ("disturbance", "disturbance.value"),
        ("pole", "plant.A[0, 0]"),
    ],
)
def test_two_names_for_one_number_are_refused(names):
    def build(pole=-1.0):
        return around(fes.LinearPlant([[pole, 0.4], A[1]], B, C, Bw=[[0.5], [0.1]]))

    with pytest.raises(ValueError, match="set the same number"):
        fes.sweep(build, dict.fromkeys(names, [-1.0, -2.0]), 3, "cost")
    with pytest.raises(ValueError, match="set the same number"):
        fes.tune(build, {names[0]: (-2, -1)}, over={names[1]: [-1.0, -2.0]})


@pytest.mark.slow
def test_a_path_may_set_another_entry_or_a_default_gain():
    def build(slope):
        return KINDS["Lemma 4"][0](
            lambda name, value: (
                slope
                if name.endswith("slope")
                else [[slope, 0.2], B[1]]
                if name.endswith("sensitivity")
                else value
            )
        )

    axes = {"slope": [1.5], "controller.gamma": [0.1], "controller.sensitivity[1, 1]": [0.7]}
    right = build(1.5).replace({name: axes[name][0] for name in list(axes)[1:]})
    np.testing.assert_allclose(
        fes.sweep(build, axes, 4, SIGNALS)["all"].squeeze(), fes.measure(right, SIGNALS["all"], 4)
    )
