"""A co-simulation FMU as a simulator."""

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Self, final

import numpy as np

from .._arguments.checks import finite, positive
from .._arguments.convert import as_scalar
from .._numerics.types import Numbers
from ..io._files import PathLike
from ..plants._names import Names
from ._fmi import Unit
from ._signals import as_signals


@final
class FMU:
    """The simulator `fmu(u, t0, t1) -> y` of an FMI 2 or 3 co-simulation FMU. It needs `[fmu]`.

    An FMU is a program: its native code runs in your process, with your rights. Open only those
    that you trust.

    It is initialised at the first call, with that input and at that time. Each later call goes on
    where the last one ended, or starts afresh if its t0 is that first time again. So each
    `step_test` and `run` begins from the FMU's initial state. Use `with`, or `close`, to unload it.

    Args:
        inputs, outputs: The names of the variables that are u and y. The defaults are all its
            inputs and all its outputs. An array counts with all its entries. Inputs must be real,
            and a tunable parameter may be named as one.
        parameters: Start values by name, for its parameters, states and other inputs.
        step: The communication step, of which each period must be a multiple. The default is the
            whole period; for an FMU that cannot vary its step, the first one after each start.
        stop_time: The time beyond which it is never run, which some FMUs must be told. The
            default is none, since the file's own is often just an example.
        tolerance: For its solver. The default is that of its default experiment, if it has one.

    Attributes:
        names: The labels of u and y, with their units.
    """

    def __init__(
        self,
        path: PathLike,
        inputs: Sequence[str] | str | None = None,
        outputs: Sequence[str] | str | None = None,
        *,
        parameters: Mapping[str, Numbers] | None = None,
        step: float | None = None,
        stop_time: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        given = {"step": step, "stop_time": stop_time, "tolerance": tolerance}
        known = {name: as_scalar(name, v) for name, v in given.items() if v is not None}
        finite(**known), positive(step=known.get("step"), tolerance=known.get("tolerance"))
        self._unit = unit = Unit(path)
        self._finalizer = weakref.finalize(self, unit.close)
        self._inputs, self._outputs = unit.inputs(inputs), unit.outputs(outputs)
        self._parameters = unit.start_values(parameters or {})
        u, y = (sum((v.labels for v in side), ()) for side in (self._inputs, self._outputs))
        self.names = Names((), u, y, (), "time [s]")
        self._step = self._given_step = step
        self._stop = math.inf if stop_time is None else float(stop_time)
        self._tolerance = unit.tolerance if tolerance is None else float(tolerance)
        self._start: float | None = None
        self._t = math.nan  # NaN while it cannot go on

    def __call__(self, u: Numbers, t0: float, t1: float) -> np.ndarray:
        if not self._finalizer.alive:
            raise ValueError("The FMU is closed.")
        u, t0, t1 = as_signals("u", u, len(self.names.u)), float(t0), float(t1)
        finite(u=u, t0=t0, t1=t1)
        if t1 <= t0:
            raise ValueError(f"t1 must be after t0 = {t0:g}, but is {t1:g}.")
        if t1 > self._stop + 1e-9 * (t1 - t0):
            raise ValueError(f"t1 is {t1:g}, beyond the FMU's stop_time of {self._stop:g}.")
        starts = self._start in (None, t0)
        if not (starts or abs(t0 - self._t) <= 1e-9 * (t1 - t0) + 1e-14 * abs(t0)):
            stands = "has failed" if math.isnan(self._t) else f"stands at t = {self._t:g}"
            raise ValueError(
                f"The FMU {stands}, and cannot go on from t0 = {t0:g}. Start again from "
                f"{self._start:g}, or call reset()."
            )
        step = self._given_step if starts else self._step
        count = _count(t1 - t0, step or t1 - t0)
        _count((t1 - t0) / count, self._unit.internal_step or (t1 - t0) / count)
        now, self._t = t0 if starts else self._t, math.nan
        if starts:
            self._start, self._step = t0, step if step or self._unit.varies_step else t1 - t0
            stop = self._stop if self._stop < math.inf else None
            experiment = {"startTime": t0, "stopTime": stop, "tolerance": self._tolerance}
            self._unit.start(experiment, self._parameters, self._inputs, u)
        self._unit.set(self._inputs, u)
        for end in np.linspace(t0, min(t1, self._stop), count + 1)[1:].tolist():
            now = self._unit.advance(now, self._step or end - now, end)
        y, self._t = self._unit.get(self._outputs), now
        return y

    def reset(self) -> None:
        """Let the next call start afresh, at any time."""
        self._start = None

    def close(self) -> None:
        """Unload the FMU, and delete its unpacked files."""
        self._finalizer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *raised: object) -> None:
        self.close()


def _count(length: float, step: float) -> int:
    count = round(length / step)
    if abs(length / step - count) > 1e-6 or not count:
        raise ValueError(
            f"The FMU advances in steps of {step:g}, of which {length:g} is no whole multiple."
        )
    return count
