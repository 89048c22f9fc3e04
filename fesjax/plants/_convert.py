"""Plants from other libraries' models."""

import functools
from collections.abc import Sequence
from typing import Any, overload

import numpy as np
import scipy

from .._arguments.convert import as_array, as_choice, as_count, unmasked
from .._numerics.structure import namespace
from .._numerics.types import Numbers
from ._base import AbstractPlant
from ._delayed import with_delays
from ._discrete import DiscreteLinearPlant
from ._linear import LinearPlant
from ._matrices import unless_zero

Chosen = Sequence[str | int] | str | int
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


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
    A, B, C, D = _state_space(system)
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


def _state_space(system: Any) -> Matrices:
    """A, B, C and D."""
    if all(hasattr(system, name) for name in "ABCD"):
        A, B, C, D = (np.atleast_2d(unmasked(getattr(system, name))) for name in "ABCD")
        if A.size == 0:
            return np.zeros((0, 0)), D[:0], D[:, :0], D
        return A, B, C, D
    if hasattr(system, "num") and hasattr(system, "input_labels"):
        return _entry_by_entry(system)
    if hasattr(system, "num") and hasattr(system, "den"):
        return _realise(system.num, system.den)
    if hasattr(system, "zeros") and hasattr(system, "gain"):
        # SciPy's own conversions drop coefficients that are small only by the unit of time.
        by_output = [np.atleast_1d(np.poly(zeros)) for zeros in np.atleast_2d(system.zeros)]
        return _realise(np.reshape(system.gain, (-1, 1)) * by_output, np.poly(system.poles))
    kind = type(system).__name__
    raise TypeError(f"system must be a linear model of python-control or SciPy, not a {kind}.")


def _entry_by_entry(system: Any) -> Matrices:
    """Each entry gets its own states, which needs no Slycot and keeps every pole."""
    D = np.zeros((system.noutputs, system.ninputs))
    blocks, inlets, outlets = [np.zeros((0, 0))], [D[:0]], [D[:, :0]]
    for i, j in np.ndindex(D.shape):
        numerator, denominator = system.num[i][j], system.den[i][j]
        if len(denominator) == len(numerator) == 1 or not np.any(numerator):
            D[i, j] = numerator[0] / denominator[0]
            continue
        a, b, c, d = _realise(numerator, denominator)
        D[i, j] = d.item()
        blocks.append(a)
        inlets.append(b * np.eye(system.ninputs)[j])
        outlets.append(np.eye(system.noutputs)[:, [i]] * c)
    return scipy.linalg.block_diag(*blocks), np.vstack(inlets), np.hstack(outlets), D


def _realise(numerators: Numbers, denominator: Numbers) -> Matrices:
    """The controller form, in scaled time unless the poles are near one.

    It drops only common factors s, which closing a loop around an integrator leaves behind.
    """
    denominator = np.trim_zeros(np.atleast_1d(_real(denominator)), "f")
    numerators = np.atleast_2d(_real(numerators))
    while denominator[-1] == 0 and not np.any(numerators[:, -1:]):
        numerators, denominator = numerators[:, :-1], denominator[:-1]
    order = len(denominator) - 1
    if np.any(numerators[:, : -order - 1]):
        raise ValueError(
            "system is improper: its numerator has a higher degree than its denominator."
        )
    padded = np.pad(numerators, ((0, 0), (order + 1, 0)))[:, -order - 1 :] / denominator[0]
    if order == 0:
        return np.zeros((0, 0)), np.zeros((0, 1)), padded[:, :0], padded
    feedback = denominator[1:] / denominator[0]
    A = np.vstack([-feedback, np.eye(order - 1, order)])
    C = padded[:, 1:] - padded[:, :1] * feedback
    # The states are derivatives of one another, in a unit of time near the poles' own.
    typical = abs(feedback[-1]) ** (1 / order) or 1.0
    units = (1.0 if 1 / 64 <= typical <= 64 else typical) ** -np.arange(1.0, order + 1)
    return A * units / units[:, None], np.eye(order, 1) / units[:, None], C * units, padded[:, :1]


def _real(coefficients: Numbers) -> np.ndarray:
    coefficients = np.asarray(coefficients)
    if np.any(np.abs(coefficients.imag) > 1e-9 * np.abs(coefficients.real)):
        raise ValueError(
            "system is not real. Each complex pole or zero needs its conjugate, and the gain must "
            "be real."
        )
    return coefficients.real.astype(float)
