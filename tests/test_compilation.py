"""What is compiled, how often, and how large it is. Nothing here is timed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core
from oracles import regulated, siso_radius, siso_run, spring_plant

import fesjax as fes
from fesjax._compile import programs


def operations(jaxpr):
    """With each inner program counted at every call, as XLA inlines it."""
    for equation in jaxpr.eqns:
        inner = list(core.jaxprs_in_params(equation.params))
        yield equation
        for own in inner[:1] if equation.primitive.name == "custom_linear_solve" else inner:
            yield from operations(own)


def calls(build, name):
    return sum(own.params.get("name") == name for own in operations(build.traced.jaxpr.jaxpr))


def three_state():
    def rates(x, u, w):
        spring = x[0] + 0.2 * x[0] ** 3
        return jnp.array([x[1], u[0] - spring - 0.5 * x[1], u[1] + 0.3 * x[0] - x[2]])

    plant = fes.Plant(rates, lambda x, w: x[::2], nx=3, nu=2)
    limits = fes.Box(-3, 3), fes.Box(-1, 0.8)
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum() + 0.1 * u @ u, *limits)
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), damping=2.0)
    return fes.ClosedLoop(plant, controller, 5.0)


# For each program in turn: its name, its copies of the searches for a steady state and for an
# active set, and the most lines that it may hand to XLA. Raise a budget only for a good reason.
# Those in the hundreds hold only for a program whose work is in a kernel.
BUDGETS = [
    ("advance", 1, 1, 250),
    ("find_at_times", 1, 1, 200),
    ("tangents_at", 0, 0, 50),
    ("radii_of", 0, 0, 2100),
    ("run_tiles", 1, 1, 350),
    ("run_tiles", 0, 0, 1200),
    # JAX 0.12 writes the same derivatives in more lines.
    ("with_slopes", 0, 0, 2750 if jax.__version_info__ < (0, 12) else 2800),
    ("updates", 0, 0, 100),
]


def test_the_five_first_calls_share_their_programs_and_keep_to_their_budgets(compiled):
    programs.forget_programs()
    loop, damping = three_state(), "controller.damping"
    fes.simulate(loop, 3)
    fes.equilibrium(loop)
    fes.spectral_radius(loop)
    fes.sweep(loop, {"tau": [2.0, 5.0], damping: [1.0, 2.0]}, 3, progress=False)
    fes.tune(loop, {damping: (0.05, 5)}, method="gradient", iterations=2, progress=False)
    fes.reference(loop, [0.0, 1.0])
    found = [(b.traced.fun_name, calls(b, "settle"), calls(b, "_search")) for b in compiled]
    lines = [build.traced.lower().as_text().count("\n") for build in compiled]
    assert found == [budget[:3] for budget in BUDGETS], str(found)
    assert all(own <= budget[3] for own, budget in zip(lines, BUDGETS, strict=True)), str(lines)


@pytest.mark.slow
def test_other_lengths_and_grids_compile_nothing(compiled):
    def analyse(steps, taus, gammas):
        fes.simulate(loop, steps)
        fes.measure(loop, "tracking_error", steps)
        axes = {"tau": np.linspace(1, 8, taus), "controller.gamma": np.linspace(0.1, 1, gammas)}
        return fes.sweep(loop, axes, steps, progress=False)

    loop = fes.scenarios.siso(limit=np.inf)
    analyse(40, 32, 32)
    compiled.clear()
    for sizes in [(41, 33, 32), (9000, 3, 2), (7, 20, 45)]:
        grid = analyse(*sizes)
        tau, gamma = grid.tau.values[-1], grid["controller.gamma"].values[-1]
        assert grid.spectral_radius[-1, -1] == pytest.approx(siso_radius(tau, gamma))
    assert not compiled


def test_a_run_in_several_pieces_is_the_same_run():
    run = fes.simulate(fes.scenarios.siso(tau=2.0), 2100, substeps=16)
    np.testing.assert_allclose(run.y[:, 0], siso_run(2.0, 0.8, 2100)[0], atol=1e-12)
    np.testing.assert_array_equal(run.between.x[::16], run.x)
    np.testing.assert_array_equal(run.state.samples, np.arange(2101))
    times = np.linspace(0, 30, 150)
    ramp = fes.reference(fes.scenarios.siso(slope=0.25), times)
    np.testing.assert_allclose(ramp.u[:, 0], 1 - 0.25 * times, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["path", "closure"])
def test_an_equilibrium_follows_the_axes_that_move_it(through):
    def cost(y, u, level):
        return 0.5 * ((y - level) ** 2).sum()

    def build(gamma=0.5, level=1.0):
        own = (
            fes.Parametric(cost, level=level)
            if through == "path"
            else lambda y, u: cost(y, u, level)
        )
        controller = fes.ProximalGradient(fes.NLP(own), [[0.5]], gamma)
        return fes.ClosedLoop(spring_plant(), controller, 6.0)

    level = "controller.problem.cost.level" if through == "path" else "level"
    axes = {"controller.gamma": [0.5, 0.7, 0.9], level: [1.0, 2.0]}
    metrics = {"u": fes.metrics.Final(lambda s: s.reference.u[0]), "rho": "spectral_radius"}
    grid = fes.sweep(build() if through == "path" else build, axes, 2, metrics, chunk_size=2)
    np.testing.assert_allclose(grid.u, [[1.3, 4.4]] * 3)
    assert grid.rho[2, 1] == pytest.approx(float(fes.spectral_radius(build(0.9, 2.0))), rel=1e-12)


@pytest.mark.slow
def test_a_rare_path_is_compiled_only_once_a_run_needs_it(compiled):
    rates = -np.arange(1.0, 5.0)
    Bxu = np.zeros((1, 4, 4))
    Bxu[0, 0, 0] = -0.1
    plant = fes.BilinearPlant(np.diag(rates), np.ones(4), np.ones(4), np.ones(4), Bxu=Bxu)
    jumps = fes.signals.Step(0.25) + fes.signals.Step(0.625)
    loop = regulated(plant, [[1]], 0.1, 0.1, disturbance=jumps)
    adaptive = with_adaptive_steps(loop)
    last = {"y": fes.metrics.Final(lambda sample: sample.y[0])}
    for run in (
        lambda loop, tau: fes.simulate(loop.replace({"tau": tau}), 6).y[-1, 0],
        lambda loop, tau: fes.measure(loop.replace({"tau": tau}), last["y"], 6),
        lambda loop, tau: fes.sweep(loop, {"tau": [tau]}, 6, last, progress=False).y.item(),
    ):
        counts = {0.125: 1, 0.25: 2, 0.1: 2}  # no jump, the second and the first fall in a period
        expected = {tau: float(run(adaptive, tau)) for tau in counts}
        compiled.clear()
        for tau, count in counts.items():
            assert run(loop, tau) == pytest.approx(expected[tau], rel=1e-7)
            assert sum(build.traced.fun_name != "first_jump" for build in compiled) == count


def with_adaptive_steps(loop):
    parts = loop.plant, loop.controller, loop.tau, loop.disturbance
    return fes.ClosedLoop(*parts, integrator=fes.integrators.Adaptive())


@pytest.mark.slow
def test_the_chain_works_under_a_users_own_transformations():
    def results(level):
        problem = fes.NLP(lambda y, u: 0.5 * ((y - level) ** 2).sum(), outputs=fes.Box(upper=1.5))
        plant = spring_plant()
        controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), solver=fes.ActiveSet())
        found = fes.equilibrium(fes.ClosedLoop(plant, controller, 6.0))
        return found.u[0] + found.dual[0]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(results)))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([values, slopes], [[1.3, 1.5 + 0.3 * 1.5**3], [1.9, 0]], atol=1e-9)
