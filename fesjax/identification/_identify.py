"""A discrete linear plant from a log of inputs and outputs."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import numpy as np
import scipy
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from .._arguments.convert import as_count
from .._numerics.types import Numbers
from ..plants._discrete import DiscreteLinearPlant
from ..plants._names import Names, as_names
from ..signals._sampled import Samples
from ._log import (
    Log,
    are_even_rows,
    as_log,
    bridged,
    on_one_clock,
    require_excitation,
    starts_after,
)
from ._output import Output, fit_output
from ._response import later

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The result of `identify` and of `live.step_test`.

    Attributes:
        plant: The fitted model. Its disturbance adds to y, and stands for the `offset`.
        offset: Under this disturbance, the model rests where the real plant would, shape (ny,).
        bounds: How far each true gain may be from the model's, in its own units. Shape (ny, nu).
        errors: The same relative to each gain. It is 0 where the model has no response.
        error: The largest of those. Either can go into `certify(gain_error=)`.
        t, u, y: The samples. Row k holds the input that led up to t[k], and y at that time.
        fitted: The model's y at those times, or NaN where a row was left out.
    """

    plant: DiscreteLinearPlant
    offset: Float[np.ndarray, " ny"]
    bounds: Float[np.ndarray, "ny nu"]
    errors: Float[np.ndarray, "ny nu"]
    error: float
    t: Float[np.ndarray, " rows"] = dataclasses.field(repr=False)
    u: Float[np.ndarray, "rows nu"] = dataclasses.field(repr=False)
    y: Float[np.ndarray, "rows ny"] = dataclasses.field(repr=False)
    fitted: Float[np.ndarray, "rows ny"] = dataclasses.field(repr=False)

    def plot(
        self, *, labels: Mapping[str, str] | None = None, size: tuple[float, float] | None = None
    ) -> "Figure":
        """Draw the samples, the model's response and what it misses; see `fesjax.plot.fit`."""
        from ..plot import fit

        return fit(self, labels=labels, size=size)


def identify(
    u: Samples | Numbers,
    y: Samples | Numbers,
    dt: float | None = None,
    *,
    lag: int = 1,
    max_order: int = 8,
    names: Mapping[str, Any] | Names | None = None,
) -> Fit:
    """Fit a `DiscreteLinearPlant` to a log, which need never be at rest.

    Each output is yᵢ = offset + Σⱼ Gᵢⱼ(z) z^(-dᵢⱼ) uⱼ + noise. Each response has its own dead time
    and stable poles, which minimise the squared error of the simulated y. The state at the start
    is fitted too, and so is a slow drift. The orders are those that best predict rows which were
    left out, and a response that is lost in the noise gets none.

    The `error` allows for coloured noise, and for slower poles than the fit has found. It cannot
    allow for one that lasts for much of the log, or for a controller that moved u in answer
    to the noise. A log that cannot tell the gains is refused, with advice on what to record.

    Args:
        u, y: Arrays with one row per sample and NaN in any gaps. Or signals from `io.read_signal`
            or pandas objects over time, whose times may be uneven and may differ. Each value of u
            is held until the next. There may be up to 100,000 ticks.
        dt: The model's tick, and the time between the rows of arrays. The default for signals is
            the usual time between y's samples.
        lag: By how many rows y follows u. It is 1 if a row's input is held from that row's time
            on, as in a `Trajectory`, and 0 if it has led up to that time.
        max_order: The most poles of each response.
        names: Labels, as in `Plant`. Dates are taken in the unit of time that these name, or else
            in seconds.

    >>> u, y = np.repeat([0.0, 1.0, -1.0, 0.5], 20), np.full(80, 5.0)
    >>> for k in range(3, 80):
    ...     y[k] = 0.8 * y[k - 1] + 0.4 * u[k - 3] + 1.4
    >>> fit = fes.identify(u, y, dt=0.5)
    >>> fit.plant.sensitivity(0.0).round(6).tolist(), fit.offset.round(6).tolist()
    ([[2.0]], [7.0])
    """
    if (lag := as_count("lag", lag, 0)) > 1:
        raise ValueError(f"lag must be 0 or 1, but is {lag}. The fit finds any dead time itself.")
    given = names._asdict() if isinstance(names, Names) else dict(names or {})
    if dt is None or not are_even_rows(u, y):
        u, y = on_one_clock(u, y, str(given.get("t", "")))
    if units := [own.unit for own in (u, y) if isinstance(own, Samples) and own.unit]:
        given.setdefault("t", f"time [{units[0]}]")
    log = as_log(u, y, dt)
    if not lag:
        log = log._replace(u=np.vstack([log.u[1:], log.u[-1:]]))
    sizes = {"x": 0, "u": log.u.shape[1], "y": log.y.shape[1], "w": 0}
    labels = as_names(given | {"x": (), "w": ()}, **sizes)
    fit, doubt = fit_log(log, as_count("max_order", max_order), labels)
    if doubt:
        raise ValueError(doubt)
    return fit


def fit_log(log: Log, max_order: int, names: Names) -> tuple[Fit, str | None]:
    """With any reason to refuse it."""
    u, is_unknown = bridged(log.u)
    starts, known = starts_after(is_unknown), u[:-1][~is_unknown[:-1]]
    if len(known) <= u.shape[1]:
        raise ValueError(f"The log has only {len(known) + 1} rows in which all inputs are known.")
    require_excitation(known - known.mean(axis=0), np.abs(known).max(axis=0))
    y = np.where(is_unknown[:, None], np.nan, log.y)
    with threadpool_limits(1):  # the matrices are too slim to share
        outputs = [
            fit_output(u, column, starts, max_order, (name, names.u))
            for column, name in zip(y.T, names.y, strict=True)
        ]
    _, offsets, bounds, fitted, doubts = zip(*outputs, strict=True)
    errors = np.zeros(np.shape(bounds))
    for i, output in enumerate(outputs):
        for j, entry in output.entries.items():
            # Against the true gain, which may be the smaller, as far as its sign is known.
            share = output.bounds[j] / max(abs(entry.gain), 1e-16 * output.bounds[j], 1e-300)
            errors[i, j] = share / (1 - min(share, 0.5))
    model = _assembled(outputs, log.dt, names), np.array(offsets), np.array(bounds)
    led_up = later(log.u, 1)
    led_up[0] = log.u[0]
    fit = Fit(*model, errors, float(errors.max()), log.t, led_up, log.y, np.array(fitted).T)
    return fit, next(filter(None, doubts), None)


def _assembled(outputs: Sequence[Output], dt: float, names: Names) -> DiscreteLinearPlant:
    """The states are each input's past values, and then each response's own."""
    ny, nu = len(names.y), len(names.u)
    found = [(i, j, *entry) for i, own in enumerate(outputs) for j, entry in own.entries.items()]
    if not found:
        raise ValueError(
            "No output has responded to any input, as far as the noise shows. Record larger "
            "steps, and hold them for longer."
        )
    depths = [
        max((own.delay + own.is_prompt for _, of, own, _ in found if of == j), default=0)
        for j in range(nu)
    ]
    systems = [response.matrices() for *_, response, _ in found]
    blocks = [np.eye(depth, k=-1) for depth in depths] + [A for A, _ in systems]
    firsts = np.cumsum([0, *map(len, blocks)])
    A = scipy.linalg.block_diag(*blocks)
    B, C = np.zeros((len(A), nu)), np.zeros((ny, len(A)))
    for j in np.flatnonzero(depths).tolist():
        B[firsts[j], j] = 1.0
    for first, (_, b), (i, j, response, weights) in zip(firsts[nu:], systems, found, strict=False):
        own, past = slice(first, first + response.order), firsts[j] + response.delay
        (A[own, past - 1] if response.delay else B[own, j])[:] = b
        C[i, own] = weights[: response.order]
        if response.is_prompt:
            C[i, past] = weights[-1]
    labels = {"u": names.u, "y": names.y, "w": [f"offset of {y}" for y in names.y], "t": names.t}
    return DiscreteLinearPlant(A, B, C, dt=dt, Dw=np.eye(ny), names=labels)
