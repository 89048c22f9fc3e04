"""Producers who compete on price."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import fesjax as fes

from ._scenario import Comparison, Exhibit, Findings, Scenario


def _loss(y: Any, price: Any, producer: Any, unit_cost: Any) -> Any:
    _, demand = y
    return (unit_cost[producer] - price[0]) * demand


def supply_chain(
    *,
    tau: Any = 7.0,
    gain: Any = 1.0,
    gamma: Any = None,
    gamma_c: Any = None,
    surge: Any = 3.0,
    surge_day: Any = 120.0,
    cap: Any = 12.0,
    producers: int = 3,
    seed: int = 0,
    graph: Any = None,
    loss: Any = None,
    sleep: Any = None,
) -> fes.ClosedLoop:
    """The paper's supply chain under `ForwardBackward`. Time is in days; a study runs for 365.

    Producer i has an inventory error sᵢ, a production rate lᵢ and a demand dᵢ, with

        sᵢ' = lᵢ - dᵢ,   τᵢ lᵢ' = dᵢ - kᵢ sᵢ - lᵢ,   τ_M dᵢ' = wᵢ - βᵢ σᵢ + Σⱼ βᵢⱼ σⱼ - dᵢ.

    It measures (lᵢ, dᵢ), and sets its price σᵢ >= cᵢ to maximise (σᵢ - cᵢ) dᵢ. The paper does not
    publish its parameters; these are drawn uniformly, from the ranges in the source. For every seed
    and size, the default cap is slack before the default surge and binds after it. The loop starts
    at rest, with the prices on their floors.

    Args:
        gain: A factor on all gains.
        gamma, gamma_c: The producers' gains and the regulator's. The defaults are Lemma 4's.
        surge, surge_day: The baseline demand w is multiplied by `surge` from that day on.
        cap: The limit on the average price. It is imposed on the sum, so λ is the fee that each
            producer faces. On the mean, Lemma 4's γ_c would be N² times too timid.
        producers, seed: These fix the parameters, and cannot be swept.
        graph, loss, sleep: With a graph, such as `"ring"`, there is no regulator: the producers
            agree on the fee under `DistributedForwardBackward`, whose arguments these are.

    >>> after = fes.equilibrium(fes.scenarios.supply_chain(), t=365.0)
    >>> round(float(after.u.mean()), 6), bool(after.dual[0] > 0)
    (12.0, True)
    """
    if not (isinstance(producers, int) and isinstance(seed, int) and producers >= 1):
        raise ValueError("producers (at least 1) and seed must be plain whole numbers, not swept.")
    rng, n = np.random.default_rng(seed), producers
    lead_time, inventory_gain = rng.uniform(2, 4, n), rng.uniform(0.05, 0.15, n)
    unit_cost, baseline = rng.uniform(3, 4, n), rng.uniform(18, 22, n)
    market_lag, own_slope = rng.uniform(4, 6), rng.uniform(1.5, 2, n)
    market = rng.uniform(0.2, 0.4, (n, n)) / max(n - 1, 1)
    np.fill_diagonal(market, -own_slope)

    A = np.zeros((n, 3, 3))
    A[:, 0], A[:, 2, 2] = [0, 1, -1], -1 / market_lag
    A[:, 1] = np.stack([-inventory_gain, -np.ones(n), np.ones(n)], axis=1) / lead_time[:, None]
    B, C = np.tile([[0], [0], [1 / market_lag]], (n, 1, 1)), np.tile(np.eye(3)[1:], (n, 1, 1))
    plant = fes.LinearNetwork(A, B, C, B, mixing=market, names=_names(n))

    game = fes.Game(
        fes.Parametric(_loss, unit_cost=unit_cost),
        fes.Box(unit_cost, np.inf),
        fes.Polyhedron(np.ones((1, n)), n * cap),
        players=n,
        local_outputs=True,
    )
    controller: Any
    if graph is None:
        if loss is not None or sleep is not None:
            raise ValueError("loss and sleep need a graph, such as graph='ring'.")
        controller = fes.ForwardBackward(game, fes.ModelSensitivity(plant), gamma, gamma_c)
        gains = ["gamma", "gamma_c"]
    elif gamma_c is not None:
        raise ValueError("With a graph there is no regulator, and so no gamma_c.")
    else:
        controller = fes.DistributedForwardBackward(
            game, fes.ModelSensitivity(plant), graph, gamma, loss=loss, sleep=sleep
        )
        gains = ["gamma", "nu", "sigma"]
    controller = eqx.tree_at(
        lambda c: [getattr(c, name) for name in gains], controller, replace_fn=lambda g: gain * g
    )
    return fes.ClosedLoop(
        plant,
        controller,
        tau=tau,
        disturbance=fes.signals.Step(surge_day, baseline, surge * jnp.asarray(baseline)),
        x0=np.outer(baseline + (market * unit_cost).sum(axis=1), [0, 1, 1]).ravel(),
        u0=unit_cost,
    )


def _names(producers: int) -> dict[str, Any]:
    def each(*quantities: tuple[str, str]) -> list[str]:
        return [f"{name} {i + 1} [{unit}]" for i in range(producers) for name, unit in quantities]

    flows = ("production", "units/day"), ("demand", "units/day")
    return {
        "x": each(("inventory error", "units"), *flows),
        "y": each(*flows),
        "u": each(("price", "$/unit")),
        "w": each(("baseline demand", "units/day")),
        "t": "time [day]",
    }


def _findings(progress: bool) -> Findings:
    loop = supply_chain()
    run = fes.simulate(loop, duration=365, substeps=16)
    yield Exhibit("supply_chain", fes.plot.supply_chain(run))
    failed, fees = fes.check_game(loop, t=365).failed, fes.reference(loop, [119, 120]).dual[:, 0]
    yield Comparison(
        "Supply chain: conditions C1 to C3",
        "hold",
        f"{', '.join(failed)} fail" if failed else "hold",
    )
    yield Comparison(
        "Supply chain: λ before and after the surge",
        "0, then positive",
        f"{fees[0]:.3g}, then {fees[1]:.3g}",
    )


SUPPLY_CHAIN = Scenario(
    supply_chain,
    axes=lambda _: {"tau": np.linspace(1, 21, 41), "gain": np.geomspace(0.25, 8, 41)},
    horizon={"duration": 365.0},
    metrics=("final_spectral_radius", "tracking_error", "mean_violation"),
    bounds={
        "controller.gamma": (0.01, 1.0, "log"),
        "controller.gamma_c": (0.01, 3.0, "log"),
        "controller.sigma": (1e-4, 0.1, "log"),
    },
    loss="tracking_error",
    run_horizon=lambda _: {"duration": 365.0},
    figure=lambda runs: fes.plot.supply_chain(*runs.values()),
    findings=_findings,
)
