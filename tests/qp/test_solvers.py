import subprocess
import sys

import clarabel
import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from oracles import central_difference

import fesjax as fes
from fesjax import Status
from fesjax._compile.devices import planning_for
from fesjax.qp._program import QP
from fesjax.qp._solve import _try_warm_start

N, M = 13, 23
RANGES = np.array([1, 1000, 1000, 25, 25, 25, 25, 25.0])
solvers = pytest.mark.parametrize("solver", [fes.ActiveSet(), fes.OSQP()], ids=["active", "osqp"])


def solve_all(solver, programs, warm=None):
    return _batched(solver, *map(np.array, zip(*programs, strict=True)), warm)


@jax.jit
def _batched(solver, *data):
    return jax.vmap(lambda *own: solver.solve(*own[:5], warm_start=own[5]))(*data)


def building_program(rng):
    """A step of the building's controller: 8 inputs, 5 slacks, ε = 1e-5 and η = 5e4."""
    S = np.c_[
        rng.uniform(-12, 2, 5),
        np.outer(rng.uniform(1e-3, 4e-3, 5), [1, -1]),
        rng.uniform(0.02, 0.08, (5, 5)) + np.diag(rng.uniform(0.2, 0.5, 5)),
    ]
    u, y = rng.uniform(0, RANGES), rng.uniform(17, 28, 5)
    Q = np.zeros((N, N))
    Q[:8, :8] = 1e-5 * (np.eye(8) + S.T @ S)
    prices = rng.uniform(0.5, 1.5, 8) * [10, 0.01, 0.01, 1, 1, 1, 1, 1] * 10 ** rng.uniform(-4, 1)
    c = np.r_[prices + 1e-5 * (u + S.T @ y), np.full(5, 2.5e4)]
    A = np.r_[np.eye(N), np.c_[S, np.eye(5)], np.c_[S, -np.eye(5)]]
    none = np.full(5, np.inf)
    return Q, c, A, np.r_[-u, np.zeros(5), 20 - y, -none], np.r_[RANGES - u, none, none, 25 - y]


def by_daqp(Q, c, A, lower, upper):
    bounds = np.clip(upper, None, 1e30), np.clip(lower, -1e30, None)
    x, _, flag, _ = daqp.solve(Q, c, A, *bounds, np.zeros(len(A), np.intc))
    assert flag == 1
    return x


def by_clarabel(Q, c, A, lower, upper):
    equal = lower == upper
    high, low = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    return clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(np.triu(Q)),
        c,
        scipy.sparse.csc_matrix(np.r_[A[equal], A[high], -A[low]]),
        np.r_[upper[equal], upper[high], -lower[low]],
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(high.sum() + low.sum())],
        settings,
    ).solve()


@pytest.mark.slow
@solvers
def test_building_programs_match_daqp_from_cold_and_misleading_starts(solver):
    rng = np.random.default_rng(0)
    programs = [building_program(rng) for _ in range(1000)]
    expected = np.array([by_daqp(*program) for program in programs])
    warm = None
    for _ in range(2):
        solution = solve_all(solver, programs, warm)
        assert (solution.status == Status.OK).all()
        assert np.max(np.abs(solution.x - expected)[:, :8] / RANGES) < 1e-6
        warm = jax.tree.map(lambda leaf: leaf[::-1], solution)


def hard_program(rng, kind):
    rank = {"rank-deficient": 4, "linear": 0, "unbounded": 6}.get(kind, N + 3)
    factor, A = rng.normal(size=(rank, N)), np.r_[np.eye(N), rng.normal(size=(M - N, N))]
    Q, c, inside = factor.T @ factor, 10 * rng.normal(size=N), rng.uniform(-0.5, 0.5, N)
    if kind in ("degenerate", "equalities"):
        A[-3:] = A[-4], -2 * A[-5], A[-4] + A[-5]
    lower, upper = A @ inside - rng.uniform(0.1, 1, M), A @ inside + rng.uniform(0.1, 1, M)
    if kind == "degenerate":  # 23 constraints meet in the solution, many without force
        upper, c = A @ inside, -Q @ inside - A.T @ (rng.uniform(size=M) * (rng.random(M) < 0.4))
        return (Q, c, A, lower, upper), inside
    if kind == "equalities":
        lower[-6:] = upper[-6:] = A[-6:] @ inside
    if kind == "infeasible":
        A[-1] = A[-2] + A[0]
        lower[-1] = upper[-2] + upper[0] + 10 ** rng.uniform(-6, 0)
        upper[-1] = np.inf
    if kind == "unbounded":
        ray = scipy.linalg.null_space(factor)[:, 0]
        c -= (c @ ray + rng.uniform(0.1, 1)) * ray
        lower, upper = np.where(A @ ray < 0, -np.inf, lower), np.where(A @ ray > 0, np.inf, upper)
    return (Q, c, A, lower, upper), None


@solvers
@pytest.mark.parametrize("kind", ["degenerate", "rank-deficient", "linear", "equalities"])
@pytest.mark.slow
def test_hard_programs_also_in_bad_units(solver, kind):
    rng = np.random.default_rng(1)
    programs, known = zip(*(hard_program(rng, kind) for _ in range(200)), strict=True)
    expected = known if kind == "degenerate" else [by_clarabel(*p).x for p in programs]
    units = np.tile(np.r_[np.ones((1, N)), 10 ** rng.uniform(-3, 3, (4, N))], (200, 1))
    scaled = []
    for (Q, c, A, lower, upper), unit in zip(
        [p for p in programs for _ in range(5)], units, strict=True
    ):
        rows = 10 ** rng.uniform(-3, 3, M)
        scaled.append(
            (
                Q * unit * unit[:, None],
                c * unit,
                A * unit * rows[:, None],
                lower * rows,
                upper * rows,
            )
        )
    solution = solve_all(solver, scaled)
    assert np.bincount(solution.status).tolist() == [1000]
    np.testing.assert_allclose(
        solution.x * units, np.repeat(expected, 5, axis=0), atol=1e-6, rtol=0
    )


@solvers
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_failures_are_told_apart(solver, kind):
    rng = np.random.default_rng(2)
    solution = solve_all(solver, [hard_program(rng, kind)[0] for _ in range(1000)])
    assert set(solution.status.tolist()) == {Status[f"QP_{kind.upper()}"]}
    assert np.isnan(solution.x).all()


@pytest.mark.slow
def test_a_gpu_keeps_a_warm_start_only_if_it_is_right():
    rng, kinds = np.random.default_rng(3), ["rank-deficient", "linear", "unbounded", "infeasible"]
    programs = [building_program(rng) for _ in range(100)]
    programs += [hard_program(rng, kind)[0] for kind in kinds for _ in range(100)]
    searched, data = solve_all(fes.ActiveSet(), programs), zip(*programs, strict=True)
    data = QP(*map(np.array, data))
    with planning_for("gpu"):
        tried = jax.jit(lambda warm: jax.lax.map(lambda p: _try_warm_start(*p), (data, warm)))
        for share in (0, 0.05, 0.5, 1):
            dropped = rng.random(searched.active.shape) < share
            needed, kept = tried(searched._replace(active=searched.active * ~dropped))
            assert share or needed[:300].mean() < 0.02
            assert needed[300:].all()
            np.testing.assert_allclose(kept.x[~needed], searched.x[~needed], 1e-7, 1e-7)


def test_a_minimiser_that_is_not_unique_and_no_constraints():
    solution = fes.ActiveSet().solve(np.ones((2, 2)), [-1, -1], np.zeros((0, 2)), [], [])
    assert solution.status == Status.OK and solution.x.sum() == pytest.approx(1)


@pytest.mark.slow
def test_running_out_of_iterations_is_not_ok():
    program = building_program(np.random.default_rng(0))
    assert fes.ActiveSet(max_iterations=2).solve(*program).status == Status.QP_FAILED


@pytest.mark.slow
@solvers
def test_derivatives_in_both_modes_under_vmap(solver):
    rng = np.random.default_rng(3)
    base, _ = hard_program(rng, "rank-deficient")
    turns = [rng.normal(size=(3, *np.shape(part))) for part in base]
    turns[0], turns[4] = np.array([t @ t.T for t in turns[0]]), turns[3]

    def solved(p):
        solution = solver.solve(
            *(b + jnp.tensordot(p, t, 1) for b, t in zip(base, turns, strict=True))
        )
        return jnp.concatenate([solution.x, solution.dual])

    points, fast = rng.uniform(0.01, 0.03, (4, 3)), jax.jit(solved)
    expected = [central_difference(fast, p, 1e-7) for p in points]
    both = jax.jit(jax.vmap(lambda p: (jax.jacfwd(solved)(p), jax.jacrev(solved)(p))))(points)
    for jacobians in both:
        np.testing.assert_allclose(jacobians, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_float32_solves_or_says_that_it_has_not():
    rng = np.random.default_rng(4)
    programs = [hard_program(rng, "plain")[0] for _ in range(100)]
    with jax.enable_x64(False):
        solution = solve_all(fes.ActiveSet(), programs)
    assert solution.x.dtype == np.float32 and not np.any(solution.status)
    np.testing.assert_allclose(solution.x, [by_clarabel(*p).x for p in programs], atol=1e-4)


def test_bad_input():
    with pytest.raises(ValueError, match="Q must be positive semidefinite"):
        fes.ActiveSet().solve([[0, 1], [1, 0]], [0, 0], np.eye(2), -1, 1)
    with pytest.raises(ValueError, match=r"lower must have shape \(2,\)"):
        fes.ActiveSet().solve(np.eye(2), [0, 0], np.eye(2), [0, 0, 0], 1)
    traced = jax.vmap(lambda Q: fes.ActiveSet().solve(Q, [0, 0], np.eye(2), -1, 1).status)
    matrices = jnp.array([[[0, 1], [1, 0]], [[1, 0], [0, np.nan]], [[1, 1], [1, 1]]])
    assert jax.jit(traced)(matrices).tolist() == [Status.INVALID_INPUT] * 2 + [Status.OK]


@pytest.mark.slow
def test_jaxopts_import_warning_does_not_reach_users():
    program = "from fesjax.qp._osqp import _box_osqp; _box_osqp()"
    assert subprocess.run([sys.executable, "-W", "error", "-c", program]).returncode == 0
