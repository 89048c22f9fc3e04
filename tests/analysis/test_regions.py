"""Proofs from a box: how far they reach, what they must not prove, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from oracles import scipy_loop
from regions import chain, pendulum, reactor, shares_used, tanks, tracking

import fesjax as fes
from fesjax.analysis.regions._mesh import mesh_for

slow = pytest.mark.slow
TANKS = [1, 1, 0.2]
# The loop, its scale, and the size and the disturbance that an independent prototype proves.
REFERENCES = {
    "tanks": (tanks, TANKS, 0.722, 0.0433),
    "tanks, model": (lambda: tanks(True), TANKS, 0.514, 0.0358),
    "tanks, on a bound": (lambda: tanks(high=0.5), TANKS, 0.619, 0.0577),
    "pendulum": (pendulum, [1, 1, 0.25], 0.420, 0.0709),
    "newton": (lambda: tanks(tau=20, hessian="exact"), TANKS, 0.284, 0),
    "gauss-newton": (lambda: tanks(tau=20, hessian="gauss-newton"), TANKS, 0.398, 0),
    "reactor": (reactor, [0.1, 1, 0.5], 0.327, 0.0341),
    "reactor, model": (lambda: reactor(True), [0.1, 1, 0.5], 0.229, 0.0198),
    "chain": (chain, [1] * 10 + [0.25] * 2, 0.494, 0.0854),
    "newton, model": (lambda: tanks(True, tau=20, hessian="exact"), TANKS, 0.241, 0),
    "newton, limit": (
        lambda: tanks(tau=20, hessian="exact", outputs=fes.Box(upper=1.2)),
        TANKS,
        0.231,
        0,
    ),
}


def scalar(f, *, g=lambda x, w: x, nx=1, inputs=None, **options):
    """A plant whose input only decays."""
    plant = fes.Plant(f, g, nx=nx, nu=1, nw=1, scale=1.0)
    problem = fes.NLP(lambda y, u: (u**2).sum(), inputs)
    return fes.ClosedLoop(
        plant, fes.ProximalGradient(problem, np.ones((plant.ny, 1)), 0.25), 1.0, **options
    )


def proves(loop, lower, upper=None, **options):
    return fes.certify(
        loop, starts=fes.Box(lower, lower if upper is None else upper), **options
    ).covers_loop


def holds(box, rows, slack=1e-9):
    return np.all((box.lower - slack <= rows) & (rows <= box.upper + slack))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[slow] * (i > 5)) for i, n in enumerate(REFERENCES)]
)
def test_the_reference_values(name):
    build, scale, size, bound = REFERENCES[name]
    largest = fes.certify(loop := build(), scale=scale)
    assert 0.93 * size < largest.size < 1.25 * size
    assert fes.certify(loop, starts=largest.starts).covers_loop
    assert np.ptp([largest.eventually.lower, largest.eventually.upper], axis=0).max() < 1e-8
    if bound:
        assert (
            0.93 * bound
            < fes.certify(loop, disturbance_bound="largest").disturbance_bound
            < 1.25 * bound
        )


@pytest.mark.parametrize(
    "seeds",
    [
        range(1, 4),
        pytest.param(range(6, 11), marks=slow),
        pytest.param(range(1, 400), marks=[slow, pytest.mark.release]),
    ],
    ids=str,
)
@pytest.mark.timeout(3600)
def test_scipy_keeps_the_bounds_of_random_loops_in_any_units(seeds):
    shares = np.array(list(filter(None, map(shares_used, seeds))))
    assert len(shares) >= 0.8 * len(seeds) and 0.9 < shares.max() <= 1


@pytest.mark.parametrize("seed", range(6))
def test_the_chords_enclose_the_exponential(seed):
    rng = np.random.default_rng(seed)
    units, tau = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-2, 1)
    M = rng.normal(size=(3, 3)) * 3 - np.diag(10 ** rng.uniform(0, 3, 3))
    (knots, _), lengths, gaps = mesh_for(M * units[:, None] / units, tau, units)
    starts, used = np.cumsum(lengths) - lengths, 0.0
    for start, length, gap, left, right in zip(
        starts, lengths, gaps, knots, knots[1:], strict=False
    ):
        for share in 0.2, 0.5, 1.0:
            exact = scipy.linalg.expm(M * (start + share * length)) * units[:, None] / units
            used = max(used, (abs(exact - left - share * (right - left)) / gap).max())
    assert lengths.sum() == pytest.approx(tau) and 0.2 < used <= 1


def test_a_kick_that_no_sample_sees():
    loop = pendulum(tau=np.pi / np.sqrt(np.cos(0.5) - 0.25**2))
    assert proves(loop, [0.5, 0.7, np.sin(0.5)]) and not proves(loop, [0.5, 2.05, np.sin(0.5)])


def test_the_sensitivity_is_not_frozen_at_rest():
    loop, rest = tanks(price=2.8, tau=20, gamma=0.05), np.array([0.4205, 0.4205, 0.3242])
    certificate = fes.certify(loop, starts=fes.Box(rest - 1e-3, rest + 1e-3))
    assert not certificate.covers_loop and certificate.always is None


def test_a_square_wave_throws_over_what_constants_do_not():
    certificate = fes.certify(pendulum(damping=0.2), disturbance_bound="largest")
    assert 0.01 < certificate.disturbance_bound < 0.25


def test_a_start_outside_the_limits_counts_as_it_is_projected():
    loop = scalar(
        lambda x, u, w: jnp.array([x[0] ** 2 - x[0] + x[1] + u[0], -x[1]]),
        nx=2,
        inputs=fes.Box(-0.1, 0.1),
    )
    assert not proves(loop, [0, 2, -1.4]) and proves(loop, [0, 0.2, -1.4])


def test_two_points_of_rest_in_a_tiny_range_are_no_convergence():
    loop = scalar(lambda x, u, w: u - x + 2e-9 * jnp.tanh(x / 1e-9), x0=2e-9)
    assert not proves(loop, [-2e-9, 0], [6e-9, 0]) and fes.certify(loop).size < 2e-9


@slow
def test_the_models_first_search_must_find_the_root_of_the_proof():
    def build(guess):
        plant = fes.Plant(lambda x, u, w: x - x**3 + u, lambda x, w: x**2, nx=1, nu=1, guess=guess)
        return tracking(plant, 1.02, fes.ModelSensitivity(plant), 0.3, 3.0, x0=1.0, u0=-0.02)

    assert "another steady state" in str(
        fes.certify(build(0.0), starts=fes.Box([1, -0.02], [1, 0.06]))
    )
    assert not proves(build(0.0), [1, -0.02]) and not fes.certify(build(0.0)).covers_loop
    assert proves(build(1.0), [1, -0.02]) and fes.certify(build(1.0)).covers_loop
    assert fes.measure(build(0.0), "proven_size") == pytest.approx(fes.certify(build(0.0)).size)


def test_basins_that_are_known_exactly():
    assert 0.9 < fes.certify(scalar(lambda x, u, w: x**2 - x), scale=1).size < 1
    assert (
        0.45
        < fes.certify(scalar(lambda x, u, w: 1e-4 * (1 / (0.5 - x) - 2) - x), scale=1).size
        < 0.4998
    )
    bump = scalar(lambda x, u, w: 2 * jnp.exp(-(((x - 0.6) / 1e-3) ** 2)) - x)
    assert not any(proves(bump, [-size, 0], [size, 0]) for size in (0.61, 0.9, 2.0))


def _solved(x):
    return jnp.linalg.solve(jnp.array([[2 + x[0], 1], [0.3, 3]]), jnp.array([1, x[0]]))[0]


BENDS = {
    "powers": lambda x: (
        (2 + x) ** 1.5
        + 2.0**x
        + (1.5 + x) ** -2
        + x**3.0
        + (2 + x) ** (1 + x)
        + jax.lax.rsqrt(2 + x)
    ),
    "logarithms": lambda x: (
        jnp.log1p(x / 2) + jnp.expm1(x) + jnp.exp2(x) + jnp.log2(2 + x) + jnp.log10(3 + x)
    ),
    "angles": lambda x: (
        jnp.tan(x)
        + jnp.arcsin(x / 2)
        + jnp.arctanh(x / 2)
        + jnp.arcsinh(x)
        + jnp.cosh(x)
        - jnp.arccos(x / 3)
    ),
    "quadrants": lambda x: jnp.arctan2(x, 2.0) + jnp.arctan2(x - 2, x - 1) + jnp.cbrt(x - 2),
    "sigmoids": lambda x: (
        jax.nn.sigmoid(3 * x) + jax.scipy.special.erf(x) + jax.nn.softplus(x) + jax.nn.relu(x)
    ),
    "kinks": lambda x: (
        jnp.abs(x)
        + jnp.where(x > 0.1, 0.1, x)
        + jnp.clip(x, -0.05, 0.2)
        + jnp.append(x, 0.2).min()
        + x**3
    ),
    "switches": lambda x: (
        jnp.where(x > -0.9, jnp.sqrt(x + 0.9), 7.0) + jnp.floor(x + 0.5) + jnp.sign(x + 0.8)
    ),
    "tables": lambda x: jnp.interp(x, np.array([-1, 1, 2.0]), np.array([0, 3, 2.0])) + x**2,
    "loops": lambda x: (
        jax.lax.fori_loop(0, 3, lambda i, v: jnp.sin(v) + i, x)
        + jax.lax.cond(x[0] < 2, jnp.cos, jnp.exp, x)
    ),
    "solves": _solved,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n != "kinks")) for n in BENDS])
def test_operations_are_read_as_they_run(name):
    bend = jax.jit(lambda x: 0.15 * (BENDS[name](x) - BENDS[name](jnp.zeros(1))))
    loop = scalar(lambda x, u, w: bend(x) - 2 * x + w)
    certificate = fes.certify(loop, starts=fes.Box([-0.3, 0], [0.3, 0]), disturbance_bound=0.3)
    assert certificate.covers_loop, certificate
    for w, end in (-0.3, certificate.eventually.lower[0]), (0.3, certificate.eventually.upper[0]):
        assert 0.65 < loop.plant.steady_state(0.0, w)[0] / end <= 1


def test_far_limits_and_an_idle_hinge_cost_nothing():
    size = fes.certify(pendulum(), scale=[1, 1, 0.25]).size
    for limit in 1e6, np.inf:
        assert fes.certify(pendulum(limit=limit), scale=[1, 1, 0.25]).size == size
    problem = fes.NLP(lambda y, u: (0.5 * (y - 0.5) ** 2 + jnp.maximum(y - 2, 0) ** 2).sum())
    loop = fes.ClosedLoop(pendulum().plant, fes.ProximalGradient(problem, [[1.0]], 0.2), 5.0)
    assert fes.certify(loop, scale=[1, 1, 0.25]).size == size


def _two_inputs():
    def rates(x, u, w):
        return u + 0.3 * u[::-1] - x - 0.2 * x**3 + w

    plant = fes.Plant(rates, lambda x, w: x, nx=2, nu=2, nw=1)
    return plant, lambda y, u: 0.5 * ((y - np.array([0.6, 0.3])) ** 2).sum() + 0.05 * u @ u


def _controllers():
    (plant, cost), S = _two_inputs(), np.array([[0.9, 0.25], [0.25, 0.9]])
    below = fes.Box(upper=np.array([0.5, 2.0]))
    players = lambda y, u, i: 0.5 * (y[i] - 0.5) ** 2 + 0.1 * u[0] ** 2  # noqa: E731
    return {
        "matrix gain": lambda: fes.ProximalGradient(
            fes.NLP(cost, fes.Box(0, 0.4)), S, [[0.5, -0.1], [-0.1, 0.4]]
        ),
        "ball": lambda: fes.ProximalGradient(fes.NLP(cost, fes.Ball(radius=0.4)), S, 0.5),
        "polyhedron": lambda: fes.ProximalGradient(
            fes.NLP(cost, fes.Polyhedron([[1, 1]], [0.5])), S, 0.5
        ),
        "equality": lambda: fes.ProximalGradient(
            fes.NLP(cost, fes.Polyhedron([[1, 1], [-1, -1]], [0.5, -0.5])), S, 0.5
        ),
        "kink": lambda: fes.JosephyNewton(fes.NLP(cost, penalty=fes.L1(1.0, 0.4)), S, damping=0.3),
        "max_step": lambda: fes.ProximalGradient(fes.NLP(cost), S, 0.5, max_step=0.05),
        "estimates": lambda: fes.ProximalGradient(
            fes.NLP(cost),
            fes.ModelSensitivity(plant, w=lambda y: 0.1 * y[0], state=lambda y: y),
            0.5,
        ),
        "primal-dual": lambda: fes.PrimalDual(
            fes.NLP(cost, outputs=fes.Box(upper=0.54)), S, 0.5, 0.5
        ),
        "regularised": lambda: fes.PrimalDual(
            fes.NLP(cost, outputs=fes.Box(upper=0.5)), S, 0.5, 0.5, regularisation=0.5
        ),
        "equation": lambda: fes.ForwardBackward(
            fes.GeneralizedEquation(lambda z, y: y - 0.4, fes.Box(0, 1)), gamma=0.4
        ),
        "players": lambda: fes.ForwardBackward(
            fes.Game(players, fes.Box(0, 1), fes.Polyhedron([[1, 1]], [0.72]), players=2),
            S,
            0.5,
            0.3,
        ),
        "newton": lambda: fes.JosephyNewton(
            fes.NLP(cost, fes.Box(0, 1), below), fes.ModelSensitivity(plant, w=0.0), damping=0.3
        ),
        "penalty": lambda: fes.JosephyNewton(
            fes.NLP(cost, penalty=fes.Band(0.0, 0.5, 1.0)), S, damping=0.3, max_step=0.5
        ),
    }


@slow
@pytest.mark.parametrize("name", _controllers())
def test_the_controllers_keep_their_bounds(name):
    loop = fes.ClosedLoop(
        _two_inputs()[0], _controllers()[name](), 3.0, fes.signals.Sine(0.004, 17.0)
    )
    certificate = fes.certify(loop, scale=1)
    assert certificate.size > 0.02, certificate
    for sides in [0, 0, 0, 0], [1, 1, 1, 1], [0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 1, 0]:
        x0, u0 = np.split(np.where(sides, certificate.starts.upper, certificate.starts.lower), 2)
        run = fes.simulate(loop.replace({"x0": x0, "u0": u0}), 120, substeps=4)
        rows = np.hstack([run.x, run.u])
        assert holds(certificate.always, rows, 1e-7) and holds(
            certificate.eventually, rows[-60:], 1e-7
        )


@slow
def test_static_plants_and_bounded_noise():
    plant = fes.StaticPlant(lambda u, w: jnp.sqrt(u) + w, nu=1, nw=1)
    noise = fes.signals.Samples([0, 2.5], [0.02, -0.02], after="repeat")
    certificate = fes.certify(
        tracking(plant, 1.0, fes.ModelSensitivity(plant, w=0.0), 2.0, 1.0, u0=0.9, noise=noise)
    )
    assert certificate.covers_loop and "noise within 0.02 of 0." in " ".join(
        str(certificate).split()
    )
    for level, end in (0.02, certificate.eventually.lower), (-0.02, certificate.eventually.upper):
        assert 0.85 < ((1 - level) ** 2 - 1) / (end[0] - 1) <= 1


def test_a_biased_sensor_moves_the_point_of_rest():
    certificate = fes.certify(pendulum(noise=0.1))
    np.testing.assert_allclose(certificate.eventually.upper, [0.4, 0, np.sin(0.4)], atol=1e-9)


def test_the_default_scale_follows_units_at_the_origin():
    def build(unit):
        plant = fes.Plant(lambda x, u, w: u / unit - jnp.sin(x), lambda x, w: x, nx=1, nu=1)
        return tracking(plant, 0.0, [[1 / unit]], 0.3 * unit**2, 2.0, fes.Box(-unit, unit))

    assert 0.3 < fes.certify(build(1e-3)).size == fes.certify(build(1e3)).size


def test_the_loops_own_disturbance_counts_with_its_range():
    steps = -(fes.signals.Step(7.0, 0.0, 0.02) + fes.signals.Sine(0.01, 11.0))
    certificate = fes.certify(
        pendulum(disturbance=steps, x0=[0.5, 0], u0=0.48), disturbance_bound=0.005
    )
    assert certificate.covers_loop and "within 0.025 of -0.01" in " ".join(str(certificate).split())
    x, u = scipy_loop(
        lambda x, u, w: [x[1], u[0] + w - 0.5 * x[1] - np.sin(x[0])],
        lambda x, w: x[:1],
        lambda u, y, t: u - 0.2 * (y - 0.5),
        certificate.starts.upper[:2],
        certificate.starts.lower[2:],
        5.0,
        30,
        lambda t: -0.02 * (t >= 7) - 0.01 * np.sin(2 * np.pi * t / 11),
        [7.0],
    )
    assert holds(certificate.always, np.hstack([x, u])) and holds(
        certificate.eventually, np.hstack([x, u])[-5:]
    )


@jax.custom_jvp
def _with_rule(x):
    return jnp.sin(x)


_with_rule.defjvp(lambda primals, tangents: (_with_rule(*primals), tangents[0]))


def _by_callback(x):
    return jax.pure_callback(np.sin, x, jax.lax.stop_gradient(x), vmap_method="expand_dims")


def _with(**changes):
    loop = pendulum()
    return fes.ClosedLoop(
        **{"plant": loop.plant, "controller": loop.controller, "tau": 5.0} | changes
    )


def _under(S=((1.0,),), gamma=0.2, inputs=None):
    return _with(
        controller=fes.ProximalGradient(fes.NLP(lambda y, u: (y**2).sum(), inputs), S, gamma)
    )


REFUSED = {
    "dead time": lambda: pendulum(delay=0.5),
    "no bound on the noise": lambda: pendulum(noise=fes.signals.Noise(0.01, 1.0)),
    "no bound on the disturbance": lambda: pendulum(disturbance=fes.signals.Ramp(1e-6)),
    "schedule": lambda: _under(gamma=lambda k: 0.2 / (1 + k)),
    "varies in time": lambda: _under(inputs=fes.Box(-1, fes.signals.Step(9.0, 1, 0.1))),
    "learned": lambda: _under(fes.LearnedSensitivity([[1.0]], dither=0.01)),
    "step of this SafeGradient": lambda: _with(
        controller=fes.SafeGradient(pendulum().controller.problem, [[1.0]], 0.2)
    ),
    "discrete": lambda: _with(
        plant=fes.DiscretePlant(
            lambda x, u, w: 0.5 * jnp.sin(x) + u, lambda x, w: x, nx=1, nu=1, dt=1.0
        )
    ),
    "spectral radius at rest is 1.0": lambda: pendulum(tau=0.3),
    "too stiff": lambda: pendulum(tau=1e5),
}
REFUSED_CODE = {
    "_with_rule has a custom derivative rule": _with_rule,
    "operation pure_callback": _by_callback,
    "operation lgamma": lambda x: jax.lax.lgamma(x + 2),
    "operation rem": lambda x: (x + 1) % 2 - 1,
    "float32": lambda x: jnp.sin(x.astype(jnp.float32)),
    "while loop": lambda x: jax.lax.while_loop(lambda v: abs(v[0]) > 1, lambda v: v / 2, x),
    "at rest, a comparison may flip": lambda x: jnp.where(x > 0, 0.5 * x, x**2),
}


@pytest.mark.parametrize(
    "cause", [*REFUSED, *(pytest.param(cause, marks=slow) for cause in REFUSED_CODE)]
)
def test_what_cannot_be_read_is_refused_by_name(cause):
    loop = (
        REFUSED[cause]()
        if cause in REFUSED
        else scalar(lambda x, u, w: 0.1 * REFUSED_CODE[cause](x) - x)
    )
    certificate = fes.certify(loop)
    assert not certificate.covers_loop and certificate.size == 0 and certificate.starts is None
    assert cause in str(certificate) and str(certificate).startswith("Nothing is certified")


def test_a_box_that_leaves_a_domain_says_so():
    assert "square root may reach zero" in str(
        fes.certify(tanks(), starts=fes.Box([0.01, 0.01, 0.3], [2.5, 2.5, 0.8]))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": (0, 1)}, "must be a Box"),
        ({"starts": "all"}, "largest"),
        ({"starts": lambda: fes.Box([0, 0], [1, 1])}, "3 entries, for 2 states"),
        ({"starts": lambda: fes.Box([1, 1, 1], [0, 0, 0])}, "lower"),
        ({"starts": lambda: fes.Box(0)}, "finite"),
        ({"disturbance_bound": -0.1}, "negative"),
        ({"disturbance_bound": np.nan}, "finite"),
        ({"disturbance_bound": [0.1, 0.1]}, r"shape \(1,\)"),
        ({"scale": [1, 0, 1]}, "positive"),
        ({"starts": "largest", "disturbance_bound": "largest"}, "Only one"),
        ({"disturbance_bound": 0.1, "gain_error": 0.1}, "cannot be combined"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fes.certify(
            pendulum(), **{name: own() if callable(own) else own for name, own in options.items()}
        )


@pytest.mark.slow
def test_the_metric_is_the_size_of_certify_and_its_store_resumes(tmp_path):
    axes = {"tau": [0.3, 3.0, 5.0], "controller.gamma": [0.2, 0.4]}
    grid = fes.sweep(pendulum(), axes, metrics="proven_size", store=tmp_path / "map")
    by_hand = [
        [
            fes.certify(pendulum().replace({"tau": tau, "controller.gamma": gamma})).size
            for gamma in (0.2, 0.4)
        ]
        for tau in axes["tau"]
    ]
    np.testing.assert_allclose(grid.proven_size, by_hand)
    assert grid.proven_size[0, 0] == 0 < grid.proven_size[2, 0] and not grid.status.any()
    assert fes.sweep(pendulum(), axes, metrics="proven_size", store=tmp_path / "map").equals(grid)


@slow
@pytest.mark.filterwarnings("ignore:.*(did not converge|iterations)")
def test_a_search_takes_it_as_a_limit_and_as_a_goal():
    bounds, loop = {"controller.gamma": (0.01, 0.09)}, tanks(tau=6.0)
    gains = np.linspace(0.01, 0.09, 35)
    grid = fes.sweep(loop, {"controller.gamma": gains}, metrics="proven_size")
    least = 0.9 * float(grid.proven_size.max())
    best = fes.tune(
        loop,
        bounds,
        lambda loop: -loop.controller.gamma,
        subject_to={"proven_size": least},
        iterations=1,
    )
    assert fes.certify(best.loop).size >= least
    assert -best.loss == pytest.approx(gains[grid.proven_size.values >= least].max(), abs=0.003)
    assert fes.tune(loop, bounds, "proven_size", iterations=1).loss >= 0.97 * grid.proven_size.max()


@slow
def test_a_linear_plant_is_proven_from_a_box_on_request():
    loop = tracking(fes.LinearPlant([[-1]], [[1]], [[1]], Bw=[[1]]), 0.0, [[1.0]], 0.5, 30.0)
    certificate = fes.certify(loop, starts=fes.Box(-1, 1), disturbance_bound=0.1)
    # Settled in each period, u⁺ = (u - w) / 2, and x = u + w.
    np.testing.assert_allclose(certificate.eventually.upper, [0.2, 0.1], rtol=0.03)
    assert (
        np.all(certificate.eventually.upper >= np.array([0.2, 0.1]))
        and fes.certify(loop).always is None
    )
