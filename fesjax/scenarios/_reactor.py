"""The Williams-Otto reactor, and the simplified model that it is usually run with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import fesjax as fes

from ._scenario import Scenario

_MASS, _FEED = 2105.2, 1.8275  # kg, and kg/s of A
_LOWER, _UPPER = np.array([4.0, 70.0]), np.array([7.0, 100.0])
_START = np.array([4.553213, 77.490193])  # where feedback with the simplified model rests
_NAMES = {
    "u": ["flow of B [kg/s]", "temperature [°C]"],
    "y": [f"{letter} [kg/kg]" for letter in "ABEPG"],
    "t": "time [s]",
}
# Of P, E, A and B, without the limits and with them.
_PRICES = {False: (1143.38, 25.92, 76.23, 114.34), True: (1043.38, 20.92, 79.23, 118.34)}
_MOST = np.array([0.12, np.inf, np.inf, np.inf, 0.08])
_CURVATURE = 1000.0  # about that of the profit, with each input in units of its range
_SENSITIVITIES = "true", "simplified", "learned", "none"


def _balance(x: Any, u: Any, made: list[Any]) -> Any:
    fed = jnp.zeros_like(x).at[:2].set(jnp.stack([_FEED, u[0]]))
    return jnp.stack(made) + (fed - (_FEED + u[0]) * x) / _MASS


def _three_reactions(x: Any, u: Any, w: Any) -> Any:
    (a, b, _, p, _, c), kelvin = x, u[1] + 273.15
    first = 1.6599e6 * jnp.exp(-6666.7 / kelvin) * a * b
    second = 7.2117e8 * jnp.exp(-8333.3 / kelvin) * b * c
    third = 2.6745e12 * jnp.exp(-11111 / kelvin) * c * p
    made = [-first, -first - second, 2 * second, second - third / 2, 1.5 * third]
    return _balance(x, u, [*made, 2 * first - 2 * second - third])


def _two_reactions(x: Any, u: Any, w: Any) -> Any:
    (a, b, _, p, _), kelvin = x, u[1] + 273.15
    first = 2.189e8 * jnp.exp(-8077.6 / kelvin) * a * b**2
    second = 4.310e13 * jnp.exp(-12438.5 / kelvin) * a * b * p
    return _balance(
        x, u, [-first - second, -2 * first - second, 2 * first, first - second, 3 * second]
    )


def _measured(x: Any, w: Any) -> Any:
    return x[:5]


def _loss(y: Any, u: Any, prices: Any) -> Any:
    sold = (prices[0] * y[3] + prices[1] * y[2]) * (_FEED + u[0])
    return prices[2] * _FEED + prices[3] * u[0] - sold


def _plant(rates: Any, species: str) -> fes.Plant:
    names = _NAMES | {"x": [f"{name} [kg/kg]" for name in species]}
    return fes.Plant(rates, _measured, nx=len(species), nu=2, guess=0.1, names=names)


def reactor(
    *,
    sensitivity: str = "learned",
    limits: bool = False,
    tau: Any = 1500.0,
    gamma: Any = None,
    gamma_c: Any = 3000.0,
    dither: Any = 0.04,
    forgetting: Any = 0.1,
    noise: Any = 1e-4,
    seed: Any = 0,
) -> fes.ClosedLoop:
    """The Williams-Otto reactor, steered to its greatest profit; time in seconds.

    The inputs are the flow of B, from 4 to 7 kg/s, and the temperature, from 70 to 100 °C. The
    outputs are the mass fractions of A, B, E, P and G. The cost is the profit with a minus sign.
    The run starts at rest, where feedback with the simplified model ends.

    Args:
        sensitivity: `"true"`, the plant's own; `"simplified"`, that of a model with two reactions
            for the plant's three; `"learned"`, which corrects that model; or `"none"`, for
            `ModelFree`.
        limits: Keep A below 0.12 and G below 0.08, at the prices that go with these limits. The
            controller is then `PrimalDual` with the gain `gamma_c`; `ModelFree` gets a penalty.
        gamma: The step size, where 1 is about a Newton step. The default is 0.3, and for
            `ModelFree` 0.04, or 0.01 with the limits.
        dither: As a share of each input's range.
        noise: The standard deviation of each measurement.
        seed: Of the noise and the dither.

    >>> np.asarray(fes.equilibrium(fes.scenarios.reactor()).u).round(4).tolist()
    [4.7875, 89.7028]
    """
    if sensitivity not in _SENSITIVITIES:
        raise ValueError(
            f"sensitivity must be one of {', '.join(_SENSITIVITIES)}, not {sensitivity!r}."
        )
    plant, ranges = _plant(_three_reactions, "ABEPGC"), _UPPER - _LOWER
    cost, inputs = fes.Parametric(_loss, prices=_PRICES[bool(limits)]), fes.Box(_LOWER, _UPPER)
    if gamma is None:
        gamma = 0.3 if sensitivity != "none" else 0.01 if limits else 0.04
    steps = gamma * ranges**2 / _CURVATURE
    controller: fes.AbstractController
    if sensitivity == "none":
        penalty = fes.Band(-np.inf, _MOST, 2000.0) if limits else None
        controller = fes.ModelFree(
            fes.NLP(cost, inputs, None, penalty), steps, dither * ranges, seed
        )
    else:
        model: Any = fes.ModelSensitivity(
            plant if sensitivity == "true" else _plant(_two_reactions, "ABEPG")
        )
        if sensitivity == "learned":
            model = fes.LearnedSensitivity(model, dither * ranges, seed, forgetting=forgetting)
        if limits:
            controller = fes.PrimalDual(
                fes.NLP(cost, inputs, fes.Box(upper=_MOST)), model, steps, gamma_c
            )
        else:
            controller = fes.ProximalGradient(fes.NLP(cost, inputs), model, steps)
    with jax.core.eval_context():  # once, and not within each program of a sweep
        x0 = plant.steady_state(_START)
    jitter = fes.signals.Noise(noise * np.ones(plant.ny), tau, seed=seed)
    return fes.ClosedLoop(plant, controller, tau, x0=x0, u0=_START, noise=jitter)


REACTOR = Scenario(
    reactor,
    axes=lambda _: {
        "tau": np.geomspace(30, 3000, 12),
        "dither": np.geomspace(0.002, 0.1, 8),
        "seed": np.arange(4),
    },
    horizon={"steps": 300},
    metrics=("regret", "verdict"),
    bounds={"gamma": (0.005, 1.0, "log"), "dither": (0.002, 0.1, "log")},
    loss="regret",
    margin=None,
    run_horizon=lambda _: {"steps": 300},
)
