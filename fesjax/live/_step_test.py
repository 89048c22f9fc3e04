"""From a black box to a discrete model."""

import dataclasses

import numpy as np

from .._arguments.checks import finite, positive, require_each
from .._arguments.convert import as_count, as_scalar, as_vector
from .._numerics.types import Numbers
from ..identification._identify import Fit, fit_log
from ..identification._log import Log
from ..plants._names import Names
from ._signals import Labels, Simulator, as_signals, names_of, require_simulator

StepTest = Fit
"""The result of `step_test`, which is the same class as `fesjax.Fit`."""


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
) -> Fit:
    """Fit a `DiscreteLinearPlant` to the step responses of `simulator(u, t0, t1) -> y`.

    From t = 0 it holds u0, and then steps each input in turn by its size, and back. Each of these
    1 + 2 nu stretches has `steps` samples, in which the black box must settle. The fit is that of
    `identify`, from the last quarter of the first stretch on.

    Args:
        u0: The operating point, shape (nu,).
        sizes: A number, or shape (nu,). A negative one steps down.
        max_order: The most poles of each response.
        names: Labels, as in `Plant`. The default is an `FMU`'s own.
        unsettled: Accept a test in which an output still moves at the end of a step, or that
            cannot tell a gain. Otherwise that raises an error, whose `test` holds the result.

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
    start = np.asarray(as_vector("u0", u0, nu), float)
    size = np.asarray(as_vector("sizes", sizes, nu), float)
    finite(u0=start, sizes=size), positive(dt=as_scalar("dt", dt))
    require_each("sizes", size, start + size != start, "change the input")
    steps, max_order = as_count("steps", steps, least=12), as_count("max_order", max_order)
    pulses = np.kron(np.diag(size), [[1.0], [0.0]])
    u = np.repeat(start + np.vstack([np.zeros(nu), pulses]), steps, axis=0)
    y, labels = _measured(simulator, u, float(dt), names)
    t, first = float(dt) * np.arange(1, len(u) + 1), steps - max(steps // 4, 4)
    moving = _still_moving(y.reshape(-1, steps, y.shape[1]), labels)
    log = Log(t[first:], np.vstack([u[first + 1 :], start]), y[first:], float(dt))
    fit, doubt = fit_log(log, max_order, labels)
    fitted = np.pad(fit.fitted, ((first, 0), (0, 0)), constant_values=np.nan)
    test = dataclasses.replace(fit, t=t, u=u, y=y, fitted=fitted)
    if moving:
        doubt = f"{moving} still moves at the end of a step, so its gains are unsure. Raise steps."
    if doubt and not unsettled:
        raise _Doubtful(doubt, test)
    return test


class _Doubtful(ValueError):
    def __init__(self, doubt: str, test: Fit) -> None:
        super().__init__(
            f"{doubt} To accept this test, pass unsettled=True. This error's .test has the samples "
            "and the fit."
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
        noise = np.median(np.diff(ends).std(axis=1)) / np.sqrt(2)
        halves = np.array([half.mean(axis=1) for half in np.array_split(ends, 2, axis=1)])
        allowed = 5e-3 * np.ptp(filled[1:]) + 8 * noise / np.sqrt(count) + 1e-12 * abs(ends).max()
        if np.abs(halves[1] - halves[0]).max() > allowed:
            return name
    return None
