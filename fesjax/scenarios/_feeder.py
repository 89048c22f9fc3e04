"""Voltage control by inverters: on any grid, and on Baran and Wu's feeder."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

import fesjax as fes

from ._baran_wu import baran_wu
from ._inverters import within_ratings
from ._scenario import Scenario, Settings

_CONTROLLERS = "primal-dual", "safe-gradient", "newton", "droop"
_INVERTERS, _DAY = (14, 18, 25, 30, 33), 86400.0


def _curtailment(y: Any, u: Any, wanted: Any, weights: Any) -> Any:
    return (weights * (u - wanted) ** 2).sum()


def _controller(
    name: str, grid: fes.grids.Grid, plant: Any, problem: fes.NLP, sensitivity: Any, gains: Settings
) -> fes.AbstractController:
    gamma = gains["gamma"]
    if name == "primal-dual":
        is_mixed = not all(label.startswith("vm ") for label in plant.names.y)
        return fes.PrimalDual(problem, sensitivity, gamma, gains["gamma_c"], scaled=is_mixed)
    if name == "safe-gradient":
        return fes.SafeGradient(problem, sensitivity, gamma, gains["approach"])
    if name == "newton":
        return fes.JosephyNewton(problem, sensitivity, "gauss-newton")
    if name != "droop":
        raise ValueError(f"controller must be one of {', '.join(_CONTROLLERS)}, but is {name!r}.")
    devices = (
        label.removeprefix("p ").removesuffix(" [MW]") for label in plant.names.u if label[0] == "p"
    )
    measured = [plant.names.y.index(f"vm {grid.bus_of(device)} [p.u.]") for device in devices]
    return fes.grids.VoltVar(problem, measured, gamma=0.5 if gamma is None else gamma)


def _sensitivity(name: str, plant: Any, u0: Any) -> Any:
    if name == "model":
        return fes.ModelSensitivity(plant, plant.nominal_disturbance())
    if name != "frozen":
        raise ValueError(f"sensitivity must be 'model' or 'frozen', but is {name!r}.")
    with jax.core.eval_context():  # once, and not within each program of a sweep
        return plant.sensitivity(u0)


def _first_slopes_mislead(plant: fes.AbstractPlant, start: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether, on the way, some output moves against them, over four times as far, or collapses."""
    if np.array_equal(start, wanted):
        return False
    steps = np.linspace(0, 1, 17)[:, None] * (wanted - start)
    with jax.core.eval_context():
        y = np.array([plant.steady_output(start + step) for step in steps])
        foreseen = steps @ np.asarray(plant.sensitivity(start)).T
    moved = y - y[0]
    is_real = np.abs(moved) > np.finfo(y.dtype).eps ** 0.5 * np.abs(y[0])
    return bool((is_real & (4 * foreseen * moved < moved**2) | np.isnan(moved)).any())


def voltage_control(
    grid: fes.grids.Grid,
    *,
    inverters: Any = (),
    p_max: Any = 1.0,
    q_max: Any = None,
    controller: str | None = None,
    tau: Any = 1.0,
    gamma: Any = None,
    gamma_c: Any = None,
    approach: Any = 0.2,
    low: Any = None,
    high: Any = None,
    lag: Any = None,
    sensitivity: str | None = None,
    loading: bool = False,
    reactive_limits: bool = False,
    taps: Any = False,
    shunts: Any = False,
    threshold: Any = None,
    dwell: Any = 10,
) -> fes.ClosedLoop:
    """Minimise Σ (p_max - p)² + ½ Σ q², in MW and Mvar, with each voltage within its limits.

    The inputs are those of `grid.plant()`, and they start at the source's values. A generator
    without a limit on p takes its p in the source as that limit. An inverter keeps p² + q² within
    the `sn_mva` that the source gives it: exactly, or by a polygon that is up to 0.4 % smaller
    wherever a QP is solved.

    Args:
        inverters: Buses at which to add one, of `p_max` MW and `q_max` Mvar; by default 0.3 p_max.
        controller: `"primal-dual"`, `"safe-gradient"`, `"newton"` or `"droop"`. The default is the
            first, but the second wherever the default sensitivity is the model's, since primal-dual
            steps may cycle there. A `gamma_c` asks for the first.
        gamma, gamma_c, approach: The gains of the controllers that have them, or their defaults.
        low, high: The limits on the voltages. The default is the source's, or else 0.95 and 1.05.
        lag: The inverters' time constant, in seconds.
        sensitivity: `"frozen"` at the start, or that of a `"model"` at the present input. The
            first is faster, but has the wrong sign once a flow reverses or a line sags. So the
            default is the model with `loading`, and also if a voltage moves against its first
            slope, or collapses, on the way from the start to full power. Otherwise it is frozen.
        loading: Also keep lines, transformers and switches within their ratings. Their loadings
            follow the voltages in y.
        reactive_limits, taps, shunts: As in `Grid.plant`. With taps or shunts, a `MixedInteger`
            wraps the controller, whose default is then the safe gradient. Their levels are free of
            cost.
        threshold, dwell: Those of the `MixedInteger`. The threshold is in MW².
    """
    if isinstance(inverters, jax.core.Tracer):
        raise ValueError("inverters cannot vary. Write several as a list: inverters=[18,33].")
    if len(buses := np.ravel(inverters)):
        grid = grid.with_inverters(
            buses, p_max=p_max, q_max=0.3 * np.asanyarray(p_max) if q_max is None else q_max
        )
    kinds = ["vm", "loading"] if loading else ["vm"]
    build = functools.partial(
        grid.plant, outputs=kinds, reactive_limits=reactive_limits, taps=taps, shunts=shunts
    )
    static = build()
    plant = static if lag is None else build(lag=lag)
    u0, (inputs, outputs) = np.asarray(grid.set_points(static)), grid.limits(static)
    is_p = np.array([label[0] == "p" for label in plant.names.u])
    is_level = np.array([label.startswith(("tap ", "step ")) for label in plant.names.u])
    if is_level.any() and controller == "droop":
        raise ValueError("The droop moves no taps or shunts. Choose another controller.")
    if threshold is not None and not is_level.any():
        raise ValueError("threshold is for switches. Pass taps=True or shunts=True too.")
    lower, upper = map(np.asarray, cast(tuple, inputs.entry_bounds()))
    upper = np.where(is_p & np.isinf(upper), u0, upper)
    lower = np.where(is_p & np.isinf(lower), np.minimum(upper, 0), lower)
    box = fes.Box(lower, upper)
    allowed = box if isinstance(inputs, fes.Box) else fes.Polyhedron(inputs.A, inputs.b, within=box)
    voltages = sum(label.startswith("vm ") for label in plant.names.y)
    if loading and voltages == plant.ny:
        raise ValueError("loading=True needs ratings, but no branch of this grid has one.")
    wanted = np.where(is_p, upper, u0 * is_level)
    cost = fes.Parametric(_curtailment, wanted=wanted, weights=np.where(is_p, 1, 0.5) * ~is_level)
    sides = zip((low, high), outputs.entry_bounds(), (0.95, 1.05), strict=True)
    band = fes.Box(*(_bound(*side, voltages) for side in sides))
    is_open = not loading and (controller is None or sensitivity is None)
    is_bent = is_open and _first_slopes_mislead(static, u0, wanted)
    model = _sensitivity(sensitivity or ("model" if loading or is_bent else "frozen"), static, u0)
    gains = {"gamma": gamma, "gamma_c": gamma_c, "approach": approach}
    # Primal-dual steps overshoot the limits first, which only a nearly linear grid forgives.
    is_safe = loading or (is_bent or is_level.any()) and gamma_c is None
    name = controller or ("safe-gradient" if is_safe else "primal-dual")
    curved = name in ("primal-dual", "droop") and not is_level.any()
    problem = fes.NLP(cost, within_ratings(allowed, plant.names.u, grid, curved=curved), band)
    control = _controller(name, grid, plant, problem, model, gains)
    if is_level.any():
        control = fes.MixedInteger(control, np.flatnonzero(is_level).tolist(), threshold, dwell)
    return fes.ClosedLoop(plant, control, tau, u0=u0)


def _bound(given: Any, stated: Any, usual: float, voltages: int) -> Any:
    """One side of the limits on y: for the voltages, and then for any loadings."""
    band, loadings = np.split(np.asarray(stated), [voltages])
    if given is None:
        return np.r_[np.where(np.isfinite(band), band, usual), loadings]
    if not len(loadings):
        return given
    if callable(given):
        raise ValueError("With loading=True, low and high must be numbers.")
    return jnp.concatenate([jnp.full(voltages, jnp.asarray(given, float)), loadings])


@functools.cache
def _feeder_grid() -> fes.grids.Grid:
    return baran_wu().with_loads(0.5).with_inverters(_INVERTERS, p_max=1.0, q_max=0.3)


def _cloudy_day(seed: int) -> tuple[Any, Any]:
    """The inverters' available power in MW and the factor on the loads, minute by minute."""
    rng, times = np.random.default_rng(seed), np.arange(0, _DAY, 60)
    hours, kernel = times / 3600, np.hanning(31) / np.linalg.norm(np.hanning(31))
    sun = np.clip(np.cos(np.pi * (hours - 13) / 14), 0, None) ** 1.3 * (np.abs(hours - 13) < 7)
    cover = np.convolve(rng.normal(size=len(times) + 38), kernel, "valid")
    # The same clouds pass the five inverters two minutes apart.
    shade = np.stack([cover[2 * i :][: len(times)] for i in range(len(_INVERTERS))], axis=1)
    available = sun[:, None] * (1 - 0.75 / (1 + np.exp(-5 * (shade - 0.5))))
    loads = (
        0.7 + 0.3 * np.exp(-(((hours - 8) / 2) ** 2)) + 0.6 * np.exp(-(((hours - 19) / 2.5) ** 2))
    )
    daily = functools.partial(fes.signals.Samples, times, interpolation="linear", after="repeat")
    return daily(available), daily(loads)


def feeder(
    *,
    controller: str = "primal-dual",
    tau: Any = 10.0,
    gamma: Any = 0.2,
    gamma_c: Any = 20.0,
    approach: Any = 0.2,
    start_power: Any = None,
    lag: Any = None,
    sensitivity: str = "model",
    cloudy: bool = False,
    seed: int = 0,
) -> fes.ClosedLoop:
    """Baran and Wu's feeder at half its load, with five inverters; time in seconds.

    They stand at the buses 14, 18, 25, 30 and 33, with 0 <= p <= 1 MW and |q| <= 0.3 Mvar. The goal
    is the least Σ (1 - p)² + ½ Σ q² with all voltages from 0.95 to 1.05. The keywords that it
    shares with `voltage_control` mean the same, and a sensitivity is frozen at p = 1 and q = 0.

    Args:
        start_power: Each first p. The default is 1, or for the safe gradient a safe 0.5.
        cloudy: Let the sun, passing clouds and the loads follow a day of our own making. The
            available power then bounds p, and takes the place of the 1 in the cost.
        seed: Of the clouds.

    >>> np.asarray(fes.equilibrium(fes.scenarios.feeder()).u)[:5].round(6).tolist()
    [0.858164, 0.799186, 0.988432, 0.961001, 0.962117]
    """
    grid, is_p, disturbance = _feeder_grid(), np.repeat([1.0, 0.0], len(_INVERTERS)), None
    varied = ("available", "load scale") if cloudy else ()
    static = grid.plant(disturbances=varied)
    plant = static if lag is None else grid.plant(disturbances=varied, lag=lag)
    inputs, outputs = grid.limits(static)
    wanted: Any = is_p
    if cloudy:
        available, loads = _cloudy_day(seed)
        disturbance = fes.signals.Stack(available, loads)
        wanted = fes.signals.Stack(available, np.zeros(len(_INVERTERS)))
        lower, upper = cast(tuple, inputs.entry_bounds())
        inputs = fes.Box(lower, fes.signals.Stack(available, np.asarray(upper)[is_p == 0]))
    problem = fes.NLP(
        fes.Parametric(_curtailment, wanted=wanted, weights=(1 + is_p) / 2), inputs, outputs
    )
    model = _sensitivity(sensitivity, static, is_p)
    gains = {"gamma": gamma, "gamma_c": gamma_c, "approach": approach}
    if start_power is None:
        start_power = 0.5 if controller == "safe-gradient" else 1.0
    control, u0 = _controller(controller, grid, plant, problem, model, gains), start_power * is_p
    x0 = None if lag is None else jnp.concatenate([u0 * (not cloudy), static.first_state()])
    return fes.ClosedLoop(plant, control, tau, disturbance, x0, u0)


def _gain_axes(loop: fes.ClosedLoop, count: int) -> Settings:
    """Around the gains that the controller has."""
    if isinstance(loop.controller, fes.MixedInteger):
        inner = fes.ClosedLoop(loop.plant, loop.controller.controller, loop.tau)
        axes = _gain_axes(inner, count).items()
        return {name.replace("controller.", "controller." * 2): own for name, own in axes}
    if hasattr(loop.controller, "gamma_c"):
        gamma_c = float(loop.controller.gamma_c)
        return {
            "gamma": np.linspace(0.025, 1.2, count),
            "gamma_c": gamma_c * np.geomspace(0.1, 300, count),
        }
    if hasattr(loop.controller, "gamma"):
        return {"gamma": np.linspace(0.025, 1.0, count)}
    return {"controller.damping": np.geomspace(0.01, 10, count)}


def on_grid(builder: Any, grid: Any, count: int) -> Scenario:
    """The default studies of a loop on the grid that `grid()` gives."""
    return Scenario(
        builder,
        axes=lambda loop: _gain_axes(loop, count),
        horizon={"steps": 100},
        metrics=("spectral_radius", "final_error"),
        bounds={"gamma": (0.02, 1.0), "gamma_c": (1.0, 1e4, "log")},
        run_horizon=lambda settings: (
            {"duration": _DAY} if settings.get("cloudy") else {"steps": 250}
        ),
        figure=lambda runs: fes.plot.voltages(next(iter(runs.values())), grid()),
    )


FEEDER = on_grid(feeder, _feeder_grid, 24)
