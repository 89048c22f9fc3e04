"""From a black box to a discrete model."""

import dataclasses
from typing import final

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._arguments.checks import finite, positive, require_each
from .._arguments.convert import as_count, as_scalar, as_vector
from .._numerics.types import Numbers
from ..plants._discrete import DiscreteLinearPlant
from ..plants._names import Names
from ._fit import Entry, fit_pulse, noise_in
from ._signals import Labels, Simulator, as_signals, names_of, require_simulator

_NEGLIGIBLE = 2e-3  # of an output's largest response


@final
@dataclasses.dataclass(frozen=True, eq=False)
class StepTest:
    """The result of `step_test`.

    Attributes:
        plant: The fitted model. Its disturbance adds to y, and stands for the `offset`.
        offset: Under this disturbance, the model rests where the black box did, shape (ny,).
        errors: For each output and input, the largest misfit in the test, relative to that gain.
            It is 0 where the model has no response. Shape (ny, nu).
        error: The largest of those. Either can go into `certify(gain_error=)`.
        t, u, y: The test's samples. Row k holds the input that led up to t[k], and y at that time.
    """

    plant: DiscreteLinearPlant
    offset: Float[np.ndarray, " ny"]
    errors: Float[np.ndarray, "ny nu"]
    error: float
    t: Float[np.ndarray, " rows"] = dataclasses.field(repr=False)
    u: Float[np.ndarray, "rows nu"] = dataclasses.field(repr=False)
    y: Float[np.ndarray, "rows ny"] = dataclasses.field(repr=False)


def step_test(
    simulator: Simulator,
    u0: Numbers,
    sizes: Numbers,
    *,
    dt: float,
    steps: int,
    max_order: int = 8,
    names: Labels = None,
    unsettled: bool = False,
) -> StepTest:
    """Fit a `DiscreteLinearPlant` to the step responses of `simulator(u, t0, t1) -> y`.

    From t = 0 it holds u0, and then steps each input in turn by its size, and back. Each of these
    1 + 2 nu stretches has `steps` samples, in which the black box must settle. Each response gets
    its own poles and dead time. One that is lost in the noise, or is below 0.2 % of its output's
    largest, is left out.

    The error is the misfit that this test has seen, noise included. It is no bound on what other
    inputs may do.

    Args:
        u0: The operating point, shape (nu,).
        sizes: A number, or shape (nu,). A negative one steps down.
        max_order: The most poles of each response.
        names: Labels, as in `Plant`. The default is an `FMU`'s own.
        unsettled: Accept a test in which an output still moves at the end of a step, so that the
            gains are extrapolated. Otherwise that raises an error, whose `test` holds the result.

    >>> x = np.zeros(1)
    >>> def lag(u, t0, t1):
    ...     x[:] = 2 * u + np.exp(t0 - t1) * (x - 2 * u)
    ...     return x
    >>> fitted = fes.live.step_test(lag, [0.0], 0.5, dt=0.25, steps=100)
    >>> fitted.plant.nx, fitted.plant.sensitivity(0.0).round(6).tolist(), fitted.error < 1e-6
    (1, [[2.0]], True)
    """
    require_simulator(simulator)
    own = getattr(simulator, "names", None)
    nu = len(own.u) if isinstance(own, Names) else max(np.size(u0), np.size(sizes))
    start, size = (
        np.asarray(as_vector(*given, nu), float) for given in (("u0", u0), ("sizes", sizes))
    )
    finite(u0=start, sizes=size), positive(dt=as_scalar("dt", dt))
    require_each("sizes", size, start + size != start, "change the input")
    steps, max_order = as_count("steps", steps, least=12), as_count("max_order", max_order)
    pulses = np.kron(np.diag(size), [[1.0], [0.0]])
    u = np.repeat(start + np.vstack([np.zeros(nu), pulses]), steps, axis=0)
    y, labels = _measured(simulator, u, float(dt), names)
    rows = [
        _fit_output(_filled(y[:, i], name), size, steps, max_order)
        for i, name in enumerate(labels.y)
    ]
    entries, levels, errors = zip(*rows, strict=True)
    plant = _assembled(entries, float(dt), labels)
    gains = np.array([[entry.gain if entry else 0.0 for entry in row] for row in entries])
    fit = np.array(levels) - gains @ start, np.array(errors), float(np.max(errors))
    test = StepTest(plant, *fit, float(dt) * np.arange(1, len(u) + 1), u, y)
    if not unsettled and (name := _still_moving(y.reshape(-1, steps, y.shape[1]), labels)):
        raise _Unsettled(name, test)
    return test


class _Unsettled(ValueError):
    def __init__(self, name: str, test: StepTest) -> None:
        super().__init__(
            f"{name} still moves at the end of a step, so its gains may be wrong. Raise steps, or "
            "accept that with unsettled=True. This error's .test has the samples and the fit."
        )
        self.test = test


def _measured(
    simulator: Simulator, u: np.ndarray, dt: float, names: Labels
) -> tuple[np.ndarray, Names]:
    rows: list[np.ndarray | None] = []
    labels = None
    for k, held in enumerate(u):
        if (y := simulator(held.copy(), k * dt, (k + 1) * dt)) is not None:
            y = as_signals("The simulator's y", y, len(labels.y) if labels else None).copy()
            labels = labels or names_of(simulator, names, len(held), len(y))
        rows.append(y)
    if labels is None:
        raise ValueError("The simulator must return y, but has returned None throughout.")
    return np.array([np.full(len(labels.y), np.nan) if y is None else y for y in rows]), labels


def _filled(y: np.ndarray, name: str) -> np.ndarray:
    if (known := np.isfinite(y)).mean() < 0.5:
        raise ValueError(f"Most samples of {name} are missing or not finite.")
    return np.interp(np.arange(len(y)), np.flatnonzero(known), y[known])


def _still_moving(stretches: np.ndarray, names: Names) -> str | None:
    count = max(stretches.shape[1] // 4, 4)
    for name, outputs in zip(names.y, np.moveaxis(stretches, -1, 0), strict=True):
        filled = _filled(outputs.ravel(), name).reshape(outputs.shape)
        ends = filled[:, -count:]
        noise = np.median([noise_in(end) for end in ends])
        halves = np.array([half.mean(axis=1) for half in np.array_split(ends, 2, axis=1)])
        allowed = 5e-3 * np.ptp(filled[1:]) + 8 * noise / np.sqrt(count) + 1e-12 * abs(ends).max()
        if np.abs(halves[1] - halves[0]).max() > allowed:
            return name
    return None


def _fit_output(
    y: np.ndarray, sizes: np.ndarray, steps: int, max_order: int
) -> tuple[list[Entry | None], float, list[float]]:
    """Its response to each input, its level at u0, and the errors."""
    lead = max(steps // 4, 4)
    windows = [y[(2 * j + 1) * steps - lead : (2 * j + 3) * steps] for j in range(len(sizes))]
    fits = [fit_pulse(window, steps, max_order) for window in windows]
    peaks = [float(np.abs(fit.response).max()) for fit in fits]
    entries: list[Entry | None] = []
    errors = []
    for window, fit, peak, size in zip(windows, fits, peaks, sizes, strict=True):
        if peak <= _NEGLIGIBLE * max(peaks) + 1e-12 * abs(fit.level):
            entries.append(None)
            errors.append(0.0)
            continue
        # A response that dies out again has no gain to speak of.
        scale = abs(fit.entry.gain) if abs(fit.entry.gain) > 0.05 * peak else peak
        errors.append(float(np.abs(window - fit.level - fit.response).max() / min(scale, peak)))
        entries.append(fit.entry._replace(b=fit.entry.b / size, direct=fit.entry.direct / size))
    return entries, float(np.mean([fit.level for fit in fits])), errors


def _assembled(
    entries: tuple[list[Entry | None], ...], dt: float, names: Names
) -> DiscreteLinearPlant:
    """The states are each input's past values, and then each entry's own."""
    ny, nu = len(entries), len(entries[0])
    found = [(i, j, entry) for i, j in np.ndindex(ny, nu) if (entry := entries[i][j])]
    if not found:
        raise ValueError("No output has responded to any step. Take larger sizes, or more steps.")
    depths = [
        max((entry.delay + bool(entry.direct) for _, of, entry in found if of == j), default=0)
        for j in range(nu)
    ]
    blocks = [np.eye(depth, k=-1) for depth in depths] + [entry.A for *_, entry in found]
    starts = np.cumsum([0, *map(len, blocks)])
    A = scipy.linalg.block_diag(*blocks)
    B, C = np.zeros((len(A), nu)), np.zeros((ny, len(A)))
    for j in np.flatnonzero(depths):
        B[starts[j], j] = 1.0
    for first, (i, j, entry) in zip(starts[nu:], found, strict=False):
        own, past = slice(first, first + len(entry.A)), starts[j] + entry.delay
        (A[own, past - 1] if entry.delay else B[own, j])[:] = entry.b
        C[i, own] = entry.c
        if entry.direct:
            C[i, past] = entry.direct
    labels = {"u": names.u, "y": names.y, "w": [f"offset of {y}" for y in names.y], "t": names.t}
    return DiscreteLinearPlant(A, B, C, dt=dt, Dw=np.eye(ny), names=labels)
