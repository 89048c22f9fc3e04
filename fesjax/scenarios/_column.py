"""Wood and Berry's distillation column."""

from typing import Any

import numpy as np

import fesjax as fes

from ._regulation import regulation
from ._scenario import Scenario

# R. K. Wood and M. W. Berry, Chemical Engineering Science 28(9), 1973.
_GAINS = np.array([[12.8, -18.9], [6.6, -19.4]])
_LAGS = np.array([[16.7, 21.0], [10.9, 14.4]])
_DELAYS = np.array([[1.0, 3.0], [7.0, 3.0]])
_NAMES = {
    "x": [f"{y} by {u} [%]" for y in ("top", "bottom") for u in ("reflux", "steam")],
    "u": ["reflux [lb/min]", "steam [lb/min]"],
    "y": ["top [%]", "bottom [%]"],
    "t": "time [min]",
}


def column(
    *,
    tau: Any = 5.0,
    gamma: Any = 0.2,
    reference: Any = (1.0, 0.0),
    delay: Any = 0.0,
    limit: Any = 0.5,
    max_step: Any = 0.05,
) -> fes.ClosedLoop:
    """Wood and Berry's column under u ← u - γ K⁻¹ (y - reference); time in minutes.

    Entry (i, j) of the plant is Kᵢⱼ exp(-θᵢⱼ s) / (Tᵢⱼ s + 1). The inputs are the flows of
    reflux and steam, and the outputs the methanol at the top and the bottom, all as deviations.

    Args:
        delay: More dead time at the inputs, on top of the plant's own 1 to 7 minutes.
        limit, max_step: Each flow stays within ± `limit`, and moves at most `max_step` per sample.

    >>> round(float(fes.spectral_radius(fes.scenarios.column(tau=5.0))), 6)
    0.877724
    """
    rates, by_input = 1 / _LAGS.ravel(), np.tile(np.eye(2), (2, 1))
    entries = fes.LinearPlant(
        np.diag(-rates),
        (_GAINS.ravel() * rates)[:, None] * by_input,
        np.eye(2).repeat(2, axis=1),
        names=_NAMES,
    )
    plant = fes.as_plant(entries, delays=_DELAYS)
    return regulation(
        plant,
        tau=tau,
        gamma=gamma,
        reference=reference,
        limit=limit,
        delay=delay,
        max_step=max_step,
    )


COLUMN = Scenario(
    column,
    axes=lambda _: {"tau": np.linspace(1, 20, 64), "gamma": np.linspace(0.02, 1.2, 64)},
    bounds={"gamma": (0.02, 1.2)},
)
