"""Games on a graph, against reference values, independent solvers and a loop in NumPy."""

import itertools

import daqp
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import fesjax as fes
from fesjax.cli import main

Distributed = fes.DistributedForwardBackward
RIVER_A = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
RIVER = [21.144796, 16.027853, 2.725963], [0.574360, 0]
COURNOT = [10.403848, 13.035883, 15.407391, 17.381550, 18.771328], [27.928565]


def river_cost(y, u, i):
    a, b = jnp.array([[0.1, 0.12, 0.15], [0.01, 0.05, 0.01]])[:, i]
    return u[0] * (a + b * u[0] - 3 + 0.01 * y[0])


def cournot_cost(y, u, i):
    c, beta = jnp.array([[10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8]])[:, i]
    making = c * u[0] + beta / (beta + 1) * 5 ** (-1 / beta) * u[0] ** (1 + 1 / beta)
    return making - u[0] * (5000 / y[0]) ** (1 / 1.1)


def on_the_sum(controller, tau, u0):
    """y' = sum(u) - y from rest, or without tau y = sum(u)."""
    n = controller.problem.nu
    if tau is None:
        return fes.ClosedLoop(fes.StaticPlant(lambda u, w: u.sum(), nu=n), controller, 1.0, u0=u0)
    plant = fes.LinearPlant([[-1]], np.ones((1, n)), [[1]])
    return fes.ClosedLoop(plant, controller, tau, x0=n * u0, u0=u0)


def river(graph, tau=1.0, by_hand=True, **options):
    game = fes.Game(river_cost, fes.Box(0), fes.Polyhedron(RIVER_A, 100.0), players=3)
    if by_hand:
        d, s = np.array({"star": [2, 1, 1], "complete": [2, 2, 2]}[graph]), 0.02
        options |= {"gamma": 1 / (s * RIVER_A.sum(0) + 0.122749), "nu": 1 / (2 * d * s)}
        options["sigma"] = 1 / (RIVER_A.max(0) / s + 2 * d / s + 2 * d)
    return on_the_sum(Distributed(game, np.ones((1, 3)), graph, **options), tau, 0.0)


def cournot(graph, tau=1.0, by_hand=True, on_output=False, **options):
    limit = {"outputs": fes.Polyhedron([[1]], 75.0)}
    limit = limit if on_output else {"coupling": fes.Polyhedron(np.ones(5), 75.0)}
    game = fes.Game(cournot_cost, fes.Box(0), players=5, **limit)
    options |= {"gamma": 0.3, "nu": 0.1, "sigma": 0.1} if by_hand else {}
    return on_the_sum(Distributed(game, np.ones((1, 5)), graph, **options), tau, 10.0)


def iterations(loop, published, steps=1500):
    """Until u and all multipliers stay within 1e-6."""
    run, best = fes.simulate(loop, steps), fes.equilibrium(loop)
    np.testing.assert_allclose(np.r_[best.u, best.dual], np.r_[*published], atol=1e-6)
    errors = np.c_[run.u - best.u, (run.state.dual - best.dual).reshape(steps + 1, -1)]
    return np.flatnonzero(np.abs(errors).max(axis=1) > 1e-6)[-1] + 1


TABLE = {
    (river, "star"): [(241, 0.929534), (241, 0.929464), (228, 0.923022)],
    (river, "complete"): [(188, 0.914849), (188, 0.914785), (169, 0.912270)],
    (cournot, "ring"): [(416, 0.961098), (423, 0.961738), (536, 0.969891)],
    (cournot, "star"): [(418, 0.961362), (425, 0.961962), (537, 0.969935)],
    (cournot, "complete"): [(414, 0.960997), (421, 0.961642), (534, 0.969850)],
}


@pytest.mark.parametrize(
    ("game", "graph"),
    [
        key
        if key[1] != "complete" and key[0] is not cournot
        else pytest.param(*key, marks=pytest.mark.slow)
        for key in TABLE
    ],
)
def test_the_reference_iterations_and_radii(game, graph):
    for tau, (count, radius) in zip([None, 1.0, 0.1], TABLE[game, graph], strict=True):
        loop = game(graph, tau)
        assert iterations(loop, RIVER if game is river else COURNOT) == count
        assert fes.spectral_radius(loop) == pytest.approx(radius, abs=6e-7)


@pytest.mark.slow
def test_a_limit_on_the_output():
    loop = cournot("ring", on_output=True)
    assert iterations(loop, COURNOT) == 410
    assert fes.spectral_radius(loop) == pytest.approx(0.960663, abs=6e-7)
    assert fes.check_game(loop).failed == () and not fes.certify(loop).covers_loop


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ForwardBackward", "BestResponse", "JosephyNewton"])
def test_a_coordinator_keeps_limits_on_the_outputs_too(kind):
    costs = [lambda y, u: (u[0] - 2) ** 2, lambda y, u: (u[0] - 1) ** 2]
    limits = {"coupling": fes.Polyhedron([[1, 0]], 5.0), "outputs": fes.Polyhedron([[2]], 6.0)}
    plant = fes.LinearPlant([[-1]], [[1, 2]], [[1]], Bw=[[1]])
    gains = {"gamma_c": 0.03} if kind == "BestResponse" else {}
    controller = getattr(fes, kind)(fes.Game(costs, **limits), [[1, 2]], **gains)
    loop = fes.ClosedLoop(plant, controller, 8.0, disturbance=0.5)
    np.testing.assert_allclose(fes.simulate(loop, 200).u[-1], [1.7, 0.4], atol=1e-7)
    np.testing.assert_allclose(fes.equilibrium(loop).dual, [0, 0.3], atol=1e-9)
    assert fes.spectral_radius(loop) < 1 and not fes.certify(loop).covers_loop


@pytest.mark.parametrize(("game", "published"), [(river, RIVER), (cournot, COURNOT)])
def test_the_default_gains_reach_the_published_equilibria(game, published):
    assert iterations(game("ring", by_hand=False), published) < 600


def affine_cost(y, u, i, curvature, slope):
    return 0.5 * u @ curvature[i] @ u + u @ (slope[i] + y)


def random_game(seed, count, size):
    """Its loop in uneven units, those units of u and λ, and its solution in plain ones."""
    rng, n = np.random.default_rng(seed), count * size
    roots, mixed = rng.normal(size=(count, size, size)), rng.normal(size=(n, n))
    own = roots @ roots.mT / size + rng.uniform(0.5, 2, (count, 1, 1)) * np.eye(size)
    cross = (mixed + mixed.T if seed % 2 else mixed) * (
        1 - np.kron(np.eye(count), np.ones((size, size)))
    )
    cross *= 0.4 / np.linalg.norm(cross, 2)
    J, slope = scipy.linalg.block_diag(*own) + cross, 2 * rng.normal(size=n)
    A, b, bound = rng.normal(size=(2, n)), rng.uniform(0.05, 1, 2), rng.uniform(0.5, 3, n)

    def natural_residual(v):
        """Newton's step on a monotone inequality is a fixed point of QPs in J's symmetric part."""
        H, rows = (J + J.T) / 2, (np.r_[bound, b], np.r_[-bound, -1e30, -1e30])
        u, _, _, info = daqp.solve(H, slope + (J - H) @ v, A, *rows, primal_tol=1e-12)
        return u, info["lam"][n:]

    best = scipy.optimize.fixed_point(
        lambda v: natural_residual(v)[0], np.zeros(n), method="iteration", xtol=1e-11
    )
    units, rows, cost = (
        10 ** rng.uniform(-6, 6, n),
        10 ** rng.uniform(-6, 6, 2),
        10 ** rng.uniform(-9, 9),
    )
    per = units.reshape(count, size)
    numbers = {
        "curvature": cost * own / per[:, None] / per[..., None],
        "slope": cost * slope.reshape(per.shape) / per,
    }
    game = fes.Game(
        fes.Parametric(affine_cost, **numbers),
        fes.Box(-bound * units, bound * units),
        fes.Polyhedron(rows[:, None] * A / units, rows * b),
        players=count,
        size=size,
        local_outputs=True,
    )
    gain = cost * cross / units / units[:, None]
    graph = [(i, rng.integers(i)) for i in range(1, count)]
    plant = fes.LinearPlant(np.zeros((0, 0)), np.zeros((0, n)), np.zeros((n, 0)), D=gain)
    loop = fes.ClosedLoop(plant, Distributed(game, gain, graph), 1.0)
    return loop, units, cost / rows, natural_residual(best)


@pytest.mark.parametrize(
    ("count", "size", "games"),
    [
        (4, 2, 6),
        *(
            pytest.param(*shape, 50, marks=pytest.mark.slow)
            for shape in [(3, 1), (5, 1), (8, 1), (3, 3)]
        ),
    ],
)
def test_random_games_in_uneven_units_reach_their_equilibria(count, size, games):
    binding = 0
    for seed in range(games):
        loop, units, prices, (u, dual) = random_game(100 * count + seed, count, size)
        run = fes.simulate(loop, 30_000)
        np.testing.assert_allclose(run.u[-1] / units, u, atol=1e-6, err_msg=str(seed))
        np.testing.assert_allclose(run.state.dual[-1] / prices - dual, 0, atol=1e-6)
        binding += np.any(dual > 0)
    assert binding > games / 3


@pytest.mark.parametrize("graph", [nx.cycle_graph(12), nx.balanced_tree(2, 3), nx.path_graph(7)])
def test_a_multiplier_reaches_two_edges_in_a_sample_and_no_further(graph):
    n = len(graph)
    game = fes.Game(
        lambda y, u, i: (u[0] - 1) ** 2, coupling=fes.Polyhedron(np.ones(n), 1.0), players=n
    )
    controller, y = Distributed(game, np.ones((1, n)), graph), jnp.zeros(1)
    state = controller.init(0.5)._replace(dual=jnp.full((n, 1), 2.0))
    before = controller.step(state, y)
    for player in 0, 3:
        after = controller.step(state._replace(dual=state.dual.at[player].add(0.1)), y)
        changed = np.c_[after.u != before.u, after.dual != before.dual, after.z != before.z]
        near = nx.single_source_shortest_path_length(graph, player, 2)
        assert set(np.flatnonzero(changed.any(axis=1))) == set(near)


def test_every_form_of_a_graph_gives_the_same_run():
    edges, weighted = [(0, 1), (2, 1), (1, 3), (3, 4)], nx.Graph()
    weighted.add_weighted_edges_from((i + 1, j + 1, 1.0) for i, j in edges[::-1])
    matrix = nx.to_numpy_array(nx.Graph(edges), range(5))
    forms = edges, edges + [(1, 0)], matrix + np.eye(5), scipy.sparse.csr_array(matrix), weighted
    runs = [fes.simulate(cournot(form), 20).u for form in forms]
    assert all(np.array_equal(run, runs[0]) for run in runs)
    assert not np.array_equal(fes.simulate(cournot(2 * matrix), 20).u, runs[0])


@pytest.mark.parametrize("n", [1, 2, 300])
def test_the_connectivity_of_rings(n):
    game = fes.Game(
        lambda y, u, i: (u[0] - 1) ** 2, coupling=fes.Polyhedron(np.ones(n), 0.0), players=n
    )
    controller = Distributed(game, np.ones((1, n)), "ring")
    assert controller.graph.connectivity == pytest.approx(
        {1: 1, 2: 2}.get(n, 2 - 2 * np.cos(2 * np.pi / n))
    )
    if n < 3:
        assert abs(fes.simulate(on_the_sum(controller, None, 0.0), 300).u[-1]).max() < 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"graph": nx.cycle_graph(3, nx.DiGraph)}, "directed"),
        ({"graph": np.eye(3, k=1)}, r"directed: its entry \[0, 1\]"),
        ({"graph": [(0, 1)]}, "not connected.*player 2"),
        ({"graph": []}, "not connected"),
        ({"graph": np.ones((4, 4))}, r"3 players.*\(4, 4\)"),
        ({"graph": nx.path_graph(4)}, "3 players.*4 nodes"),
        ({"graph": [(1, 2), (2, 3)]}, "from 0 to 2.*at 3"),
        ({"graph": 3 * np.eye(3) - 1}, "Laplacian"),
        ({"graph": "rign"}, "ring"),
        ({"graph": "ring", "loss": 1.0}, "loss must be below 1"),
        ({"graph": "ring", "nu": 1.0}, "both nu and sigma"),
    ],
)
def test_bad_input_is_refused_with_its_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        river(by_hand=False, **options)


def test_a_game_that_is_not_monotone_has_no_default_gains():
    game = fes.Game(lambda y, u, i: u[0] * (3 * y[0] - 2.5 * u[0]), players=2)
    with pytest.raises(ValueError, match="not strongly monotone"):
        Distributed(game, np.ones((1, 2)), "ring")


def test_lost_messages_and_sleep_slow_it_down_by_the_reference_amounts():
    assert 440 < iterations(cournot("ring", loss=0.3), COURNOT) < 490
    assert 780 < iterations(cournot("ring", sleep=0.5), COURNOT) < 920


@pytest.mark.slow
def test_rates_and_seeds_can_be_swept():
    axes = {
        "controller.loss": [0.0, 0.4],
        "controller.sleep": [0.0, 0.3],
        "controller.seed": [1, 2],
    }
    metrics = ["disagreement", "final_disagreement", "spectral_radius", "verdict"]
    grid = fes.sweep(river("star"), axes, steps=500, metrics=metrics)
    assert (grid.verdict == fes.Verdict.CONVERGED).all() and (grid.final_disagreement < 1e-5).all()
    assert len(np.unique(grid.disagreement)) == 7 and "mean error" in grid.spectral_radius.long_name
    assert grid.spectral_radius[0, 0, 0] == pytest.approx(0.929464, abs=6e-7)
    duals = fes.simulate(river("star", loss=0.4, sleep=0.3, seed=2), 500).state.dual
    spread = np.sqrt(duals.var(axis=1).sum(axis=1)[1:].mean())
    assert grid.disagreement[1, 1, 1] == pytest.approx(spread, rel=2e-3)


def test_the_radius_under_faults_is_that_of_the_mean_over_all_of_them():
    loss, sleep, gamma, nu, sigma = 0.3, 0.2, 0.3, 0.4, 0.2
    game = fes.Game(
        lambda y, u, i: 0.5 * (u[0] - 1 - i) ** 2, None, fes.Polyhedron([1, 2], 0.0), players=2
    )
    controller = Distributed(
        game, np.ones((1, 2)), "path", gamma, nu, sigma, loss=loss, sleep=sleep
    )
    u, dual, z, duals, shares = np.eye(10).reshape(5, 2, 10)
    mean, A = np.zeros((10, 10)), np.c_[[1, 2]]
    for luck in itertools.product([0, 1], repeat=6):
        first, second, wakes = np.reshape(luck, (3, 2, 1))
        moved, heard = u - gamma * (u + A * dual), np.where(first, dual[::-1], duals)
        new_z = np.where(wakes, z + nu * (dual - heard), z)
        told = np.where(second, (2 * new_z - z)[::-1], shares)
        raised = dual + sigma * (A * (2 * moved - u) - (2 * new_z - z - told) - (dual - heard))
        after = np.where(wakes, moved, u), np.where(wakes, raised, dual), new_z, heard, told
        failing = np.repeat([loss, loss, sleep], 2)
        mean += np.where(luck, 1 - failing, failing).prod() * np.vstack(after)
    neutral, expected = np.sort(np.abs(np.linalg.eigvals(mean)))[:-3:-1]
    assert neutral == pytest.approx(1)
    assert fes.spectral_radius(on_the_sum(controller, None, 0.0)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "remark"), [(None, "ρ = 0.929464"), (0.2, "mean error")])
def test_the_cross_check_knows_the_neutral_modes(loss, remark):
    report = fes.cross_check(river("star", loss=loss))
    assert report.passed and remark in str(report)


@pytest.mark.slow
def test_tuning_and_drawing():
    loop = river("star")
    best = fes.tune(loop, {"controller.sigma": (1e-3, 1e-2, "log")}, "spectral_radius")
    scan = fes.sweep(
        loop, {"controller.sigma": np.geomspace(1e-3, 1e-2, 32)}, metrics="spectral_radius"
    )
    assert fes.spectral_radius(best.loop) < scan.spectral_radius.min() + 1e-4 < 0.929
    figure = fes.plot.disagreement(fes.simulate(loop, 150))
    assert figure.axes[-1].get_yscale() == "log" and len(figure.axes[0].lines) == 4


@pytest.mark.slow
def test_players_with_sets_of_their_own_in_any_units():
    def loop(unit):
        costs = [
            lambda y, u: ((u / unit - jnp.array([2, 1])) ** 2 * jnp.array([1, 5])).sum(),
            lambda y, u: (u[0] - 1) ** 2,
        ]
        limit = fes.Polyhedron([[1 / unit, 0, 1], [0, 0, 1]], [1.0, np.inf])
        game = fes.Game(costs, [fes.Ball([0, 0], unit), fes.Box(0, 2)], limit)
        return on_the_sum(
            Distributed(game, np.ones((1, 3)), "path", max_step=[unit, unit, 0.1]), None, 0.0
        )

    for unit in 1.0, 1e-6:
        found = fes.simulate(loop(unit), 600).u[-1] / np.array([unit, unit, 1])
        np.testing.assert_allclose(found, fes.equilibrium(loop(1.0)).u, atol=1e-7)


@pytest.mark.slow
def test_the_supply_chain_takes_a_graph(tmp_path, capsys):
    loop = fes.scenarios.supply_chain(graph="ring", producers=4, loss=0.2)
    best = fes.equilibrium(fes.scenarios.supply_chain(producers=4), t=365)
    np.testing.assert_allclose(fes.simulate(loop, 400).u[-1], best.u, rtol=1e-6)
    assert main(["run", "supply_chain", "graph=[[0,1],[1,2]]", "--out", str(tmp_path)]) == 0
    assert main(["run", "supply_chain", "graph=[[0,1]]", "--out", str(tmp_path)]) != 0
    assert "not connected" in capsys.readouterr().err


@pytest.mark.slow
def test_under_a_governor_it_converges_and_is_refused_a_radius():
    """The slopes of the wrapped step would show the neutral modes, and so a radius of 1."""
    loop = river("star")
    governor = fes.Governor(loop.controller, loop.plant, fes.Box(upper=45), inputs=fes.Box(0, 50))
    governed = fes.ClosedLoop(loop.plant, governor, 1.0)
    run = fes.simulate(governed, 600)
    assert run.status == fes.Status.OK and run.y.max() <= 45
    np.testing.assert_allclose(run.u[-1], RIVER[0], atol=1e-5)
    with pytest.raises(ValueError, match="no spectral radius, since players on a graph"):
        fes.spectral_radius(governed)
    assert "spectral_radius" not in fes.sweep(governed, {"tau": [1.0, 2.0]}, 20)
    assert fes.cross_check(governed).passed
