"""Plants from other libraries' models."""

from collections.abc import Sequence
from typing import Any

from .._arguments.convert import as_choice, as_count
from ._linear import LinearPlant
from ._matrices import unless_zero
from ._realisation import state_space


def as_plant(system: Any, disturbances: Sequence[str | int] | str | int = ()) -> LinearPlant:
    """A continuous-time state-space or transfer-function model of python-control or SciPy.

    Signal names carry over. A discrete-time model is refused.

    Args:
        disturbances: The model's inputs that are w instead of u, by name or by position.

    >>> import scipy.signal
    >>> fes.as_plant(scipy.signal.lti([3], [1, 2])).sensitivity(0.0).tolist()
    [[1.5]]
    """
    if getattr(system, "dt", None):
        raise ValueError(
            f"system is discrete-time (dt = {system.dt}). fesjax needs the continuous-time model, "
            "since it chooses the sampling period itself."
        )
    A, B, C, D = state_space(system)
    inputs = list(getattr(system, "input_labels", map(str, range(B.shape[1]))))
    chosen = [disturbances] if isinstance(disturbances, str | int) else disturbances
    w = [
        inputs.index(as_choice("input", own, inputs))
        if isinstance(own, str)
        else as_count("disturbances", own, 0)
        for own in chosen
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
    return LinearPlant(A, B[:, u], C, B[:, w], D[:, w], names=names, D=unless_zero("D", D[:, u]))
