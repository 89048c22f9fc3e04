"""The paper's illustrative example."""

from typing import Any

import numpy as np

import fesjax as fes

from ._scenario import Comparison, Exhibit, Findings, Scenario

_NAMES = {
    "x": ["position [m]", "velocity [m/s]"],
    "y": ["position [m]"],
    "u": ["force [N]"],
    "w": ["load [N]"],
    "t": "time [s]",
}


def _squared_error(y: Any, u: Any, reference: Any) -> Any:
    return 0.5 * ((y - reference) ** 2).sum()


def _vanishing_step(k: Any, first: Any, decay: Any) -> Any:
    return first / (k + 1.0) ** decay


def siso(
    *,
    tau: Any = 5.0,
    gamma: Any = 0.8,
    reference: Any = 1.0,
    damping: Any = 0.5,
    limit: Any = 10.0,
    slope: Any = None,
    decay: Any = None,
) -> fes.ClosedLoop:
    """ξ'' + damping ξ' + ξ = u + w and y = ξ, under u ← proj(u - γ (y - reference)), from rest.

    Args:
        reference: The set-point, a number or a signal.
        limit: The input stays within ± this.
        slope: If given, the disturbance is the ramp w = slope · t. The paper takes 0.05.
        decay: If given, step k is γ / (k + 1)^decay. With 1, these are the paper's vanishing steps.

    >>> float(fes.spectral_radius(fes.scenarios.siso(tau=1.0))) > 1
    True
    """
    plant = fes.LinearPlant(
        A=[[0, 1], [-1, -damping]], B=[[0], [1]], C=[[1, 0]], Bw=[[0], [1]], names=_NAMES
    )
    problem = fes.NLP(fes.Parametric(_squared_error, reference=reference), fes.Box(-limit, limit))
    if decay is not None:
        gamma = fes.Parametric(_vanishing_step, first=gamma, decay=decay)
    controller = fes.ProximalGradient(problem, fes.ModelSensitivity(plant), gamma=gamma)
    disturbance = None if slope is None else fes.signals.Ramp(slope)
    return fes.ClosedLoop(plant, controller, tau=tau, disturbance=disturbance)


def _findings(progress: bool) -> Findings:
    runs = {
        f"τ = {tau:g}": fes.simulate(siso(tau=tau), duration=80, substeps=16)
        for tau in (1.0, 5.0, 8.0)
    }
    yield Exhibit("instability", fes.plot.comparison(runs))
    ramps = {
        "constant steps": fes.simulate(siso(slope=0.05), 40, substeps=16),
        "vanishing steps": fes.simulate(siso(slope=0.05, decay=1.0), 40, substeps=16),
    }
    yield Exhibit("vanishing_steps", fes.plot.comparison(ramps))
    stable = fes.stable_intervals(siso(), "tau", (0.1, 20)).intervals
    yield Comparison(
        "SISO, γ = 0.8: proven stable for τ above", "5.44", f"{fes.certify(siso()).tau_min:.2f}"
    )
    yield Comparison(
        "SISO: stable τ up to 20",
        "includes 5",
        ", ".join(f"{a:.4f} to {b:.4f}" for a, b in stable),
    )
    for (name, run), claim in zip(ramps.items(), ("bounded", "diverges"), strict=True):
        errors = " and ".join(f"{float(run.y[k, 0]) - 1:.3f}" for k in (20, 40))
        yield Comparison(f"SISO ramp, {name}: error at t = 100 and 200", claim, errors)


SISO = Scenario(
    siso,
    axes=lambda _: {"tau": np.linspace(0.25, 8, 192), "gamma": np.linspace(0.05, 1.5, 128)},
    horizon={"steps": 400},
    bounds={"gamma": (0.05, 1.5)},
    findings=_findings,
)
