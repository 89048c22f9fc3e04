"""What a black box takes and gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._numerics.types import Numbers
from ..plants._names import Names, as_names

# From the input that is held from t0 to t1, and those times, to the output at t1.
Simulator = Callable[[np.ndarray, float, float], Numbers]
Labels = Mapping[str, Sequence[str] | str] | Names | None


def as_signals(name: str, values: Numbers, size: int | None) -> np.ndarray:
    """A vector in which NaN stands for what is missing."""
    if type(values) is np.ndarray and values.shape == (size,) and values.dtype.kind == "f":
        return values
    try:
        if np.iscomplexobj(values):
            raise TypeError
        vector: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan).squeeze()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, but is {values!r:.80}.") from None
    if vector.ndim > 1 or not vector.size or size not in (None, vector.size):
        raise ValueError(f"{name} must have shape ({size or 'n'},), but has {np.shape(values)}.")
    return vector.reshape(-1)


def _labels(simulator: Simulator, given: Labels) -> dict[str, Any]:
    """The given labels, or else those of a simulator that has some, as an `FMU` does."""
    own = getattr(simulator, "names", None)
    labels = own._asdict() if isinstance(own, Names) else {}
    return labels | (given._asdict() if isinstance(given, Names) else dict(given or {}))


def time_label(simulator: Simulator, given: Labels) -> str:
    return str(_labels(simulator, given).get("t", "time"))


def names_of(simulator: Simulator, given: Labels, nu: int, ny: int) -> Names:
    return as_names(_labels(simulator, given) | {"x": (), "w": ()}, x=0, u=nu, y=ny, w=0)


def require_simulator(simulator: Simulator) -> None:
    if not callable(simulator):
        raise TypeError(f"simulator must be a function of u, t0 and t1, but is {simulator!r:.80}.")
