"""Plants from other libraries' models."""

import functools
from collections.abc import Sequence
from typing import Any, overload

import numpy as np

from .._arguments.convert import as_array, as_choice, as_count
from .._numerics.structure import namespace
from .._numerics.types import Numbers
from ._base import AbstractPlant
from ._delayed import with_delays
from ._discrete import DiscreteLinearPlant
from ._linear import LinearPlant
from ._matrices import unless_zero
from ._realisation import state_space

Chosen = Sequence[str | int] | str | int


@overload
def as_plant(
    system: Any, disturbances: Chosen = (), *, delays: None = None
) -> LinearPlant | DiscreteLinearPlant: ...
@overload
def as_plant(system: Any, disturbances: Chosen = (), *, delays: Numbers) -> AbstractPlant: ...
def as_plant(system: Any, disturbances: Chosen = (), *, delays: Numbers = None) -> AbstractPlant:
    """A state-space or transfer-function model of python-control or SciPy.

    Signal names carry over. A discrete-time model becomes a `DiscreteLinearPlant` with its `dt`.

    Args:
        disturbances: The model's inputs that are w instead of u, by name or by position.
        delays: The dead time of each entry of the transfer matrix, shape (ny, nu); or one per
            input, or one for all. Their path is `"plant.delays"`, and the matrices are then at
            `"plant.undelayed"`. With this argument, `system` may also be a fesjax plant.

    >>> import scipy.signal
    >>> fes.as_plant(scipy.signal.lti([3], [1, 2])).sensitivity(0.0).tolist()
    [[1.5]]
    """
    if isinstance(system, AbstractPlant) and delays is not None:
        if disturbances != () or system.dead_times():
            raise ValueError(
                "A fesjax plant keeps its own disturbances, and takes delays only once."
            )
        return with_delays(system, delays)
    A, B, C, D = state_space(system)
    inputs = list(getattr(system, "input_labels", map(str, range(B.shape[1]))))
    chosen = [disturbances] if isinstance(disturbances, str | int) else disturbances
    w = [
        inputs.index(as_choice("input", choice, inputs))
        if isinstance(choice, str)
        else as_count("disturbances", choice, 0)
        for choice in chosen
    ]
    u = [i for i in range(len(inputs)) if i not in w]
    if not u or len(u) + len(w) != len(inputs):
        raise ValueError(
            f"disturbances must be some of the {len(inputs)} inputs, each once, but not all."
        )
    names: dict[str, Any] = {}
    if hasattr(system, "input_labels"):
        names = {
            "u": [inputs[i] for i in u],
            "w": [inputs[i] for i in w],
            "y": system.output_labels,
        }
        if len(getattr(system, "state_labels", None) or ()) == len(A):
            names["x"] = system.state_labels
    dt = getattr(system, "dt", None)
    kind = functools.partial(DiscreteLinearPlant, dt=dt) if dt else LinearPlant
    plant = kind(A, B[:, u], C, Bw=B[:, w], Dw=D[:, w], names=names, D=unless_zero("D", D[:, u]))
    if delays is None:
        return plant
    delays = as_array("delays", delays)
    if w and delays.shape[-1:] == (len(inputs),):  # with columns for the disturbances too
        if unless_zero("delays", delays[..., np.array(w)]) is not None:
            raise ValueError("A disturbance cannot have a dead time. Shift its signal instead.")
        delays = namespace(delays).asarray(delays)[..., u]
    return with_delays(plant, delays)
