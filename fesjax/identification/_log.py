"""A log as users have it, on a grid of ticks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._arguments.checks import positive
from .._arguments.convert import as_scalar, has_times, unmasked
from .._compile.signatures import with_fields
from .._numerics.types import Numbers
from ..signals._sampled import Samples
from ..signals._timebase import Timebase, aligned, unit_in

MOST_ROWS = 100_000
_MOST_STARTS, _BRIDGED = 20, 2


class Log(NamedTuple):
    """Row k has y at t[k], and the input that is held from then on. NaN is what is missing."""

    t: Float[np.ndarray, " rows"]
    u: Float[np.ndarray, "rows nu"]
    y: Float[np.ndarray, "rows ny"]
    dt: float


def as_table(name: str, given: Samples | Numbers) -> np.ndarray:
    values = given.values if isinstance(given, Samples) else unmasked(given)
    try:
        if np.iscomplexobj(values):
            raise TypeError
        table = np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold real numbers, but is {given!r:.80}.") from None
    if table.ndim not in (1, 2) or not table.size:
        raise ValueError(f"{name} must have one row per sample, but has shape {table.shape}.")
    return table.reshape(len(table), -1)


def on_one_clock(
    u: Samples | Numbers, y: Samples | Numbers, time_label: str = ""
) -> tuple[Samples | Numbers, Samples | Numbers]:
    """Signals, and pandas objects over time, as signals with the same unit and the same t = 0."""
    u, y = _as_signal("u", u), _as_signal("y", y)
    signals = [given for given in (u, y) if isinstance(given, Samples)]
    has_plain_times = any(signal.unit is None for signal in signals)
    label = time_label if unit_in(time_label) or has_plain_times else None
    moved = iter(aligned(signals, label))
    return tuple(next(moved) if isinstance(given, Samples) else given for given in (u, y))  # type: ignore[return-value]


def _as_signal(name: str, given: Numbers) -> Samples | Numbers:
    """It keeps its NaN, unlike one from `read_signal`."""
    if not has_times(given):
        return given
    import pandas as pd

    index = getattr(given.index, "start_time", getattr(given.index, "left", given.index))
    timebase = Timebase(name, "s", "assumed")
    if index.dtype.kind in "iuf":
        return given
    if not isinstance(index, pd.TimedeltaIndex):
        index = pd.DatetimeIndex(index)
        calendar, index = ("local", index) if index.tz is None else ("UTC", index.tz_convert(None))
        timebase = Timebase(name, "s", "assumed", index[0].to_pydatetime(), calendar)
        index = index - index[0]
    if index.hasnans or not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError(f"The times in the index of {name} must increase.")
    signal = Samples(index.total_seconds(), np.zeros(len(index)))
    return with_fields(signal, values=jnp.asarray(as_table(name, given)), _timebase=timebase)


def are_even_rows(u: Numbers, y: Numbers) -> bool:
    """Whether pandas objects over time say no more than arrays do."""
    indices = [given.index for given in (u, y) if has_times(given)]
    if not indices or isinstance(u, Samples) or isinstance(y, Samples):
        return False
    return (
        indices[0].equals(indices[-1])
        and len(set(np.diff(getattr(indices[0], "asi8", [0, 1, 3])))) == 1
    )


def as_log(u: Samples | Numbers, y: Samples | Numbers, dt: float | None) -> Log:
    if dt is not None:
        positive(dt=as_scalar("dt", dt))
    inputs, outputs = as_table("u", u), as_table("y", y)
    for table in inputs, outputs:
        table[~(np.abs(table) < 1e150)] = np.nan  # a logger's marks for a fault
    timed = [np.asarray(given.times, float) for given in (u, y) if isinstance(given, Samples)]
    if len(timed) < 2 and len(inputs) != len(outputs):
        raise ValueError(f"u has {len(inputs)} rows, but y has {len(outputs)}.")
    if timed:
        return _on_grid((timed[0], inputs), (timed[-1], outputs), dt)
    if dt is None:
        raise ValueError("Arrays have no times. Pass dt=, the time from one row to the next.")
    _require_few(len(outputs))
    return Log(float(dt) * np.arange(len(outputs)), inputs, outputs, float(dt))


def _require_few(rows: float) -> None:
    if rows > MOST_ROWS:
        raise ValueError(
            f"The log has {rows:,.0f} ticks, above the limit of {MOST_ROWS:,}. Take a part of it, "
            "or pass it as signals with a longer dt."
        )


def _on_grid(
    u: tuple[np.ndarray, np.ndarray], y: tuple[np.ndarray, np.ndarray], dt: float | None
) -> Log:
    """y at each tick, and the mean over it of u, which is held from each of its times."""
    (u_times, inputs), (times, outputs) = u, y
    if len(times) < 2:
        raise ValueError("y has only one sample.")
    usual = float(np.median(np.diff(times)))
    dt = _rounded(usual, np.diff(times)) if dt is None else float(dt)
    if dt < 0.9 * usual:
        raise ValueError(f"dt is {dt:g}, but y is logged only every {usual:g}.")
    if (start := np.searchsorted(times, u_times[0] - 1e-6 * dt)) >= len(times) - 1:
        raise ValueError(f"u starts at t = {u_times[0]:g}, where y has ended.")
    _require_few(span := (times[-1] - times[start]) / dt)
    t = times[start] + dt * np.arange(int(span + 1e-6) + 1)

    def is_in_gap(ticks: np.ndarray) -> np.ndarray:
        after = np.searchsorted(times, ticks).clip(1, len(times) - 1)
        gaps = ticks - times[after - 1], times[after] - ticks
        return (gaps[0] + gaps[1] > 1.5 * usual) & (np.minimum(*gaps) > 0.05 * usual)

    y_rows = np.column_stack([np.interp(t, times, column) for column in outputs.T])
    y_rows[is_in_gap(t)] = np.nan
    u_rows = _means(u_times, inputs, np.append(t, t[-1] + dt))
    # An input that is logged only when it changes has no gaps.
    if np.array_equal(u_times, times):
        u_rows[is_in_gap(t + 0.1 * dt) & is_in_gap(t)] = np.nan
    elif len(u_times) > 1 and np.median(np.diff(u_times)) < 2 * usual:
        u_rows[t > u_times[-1] + usual] = np.nan
    return Log(t, u_rows, y_rows, dt)


def _rounded(usual: float, gaps: np.ndarray) -> float:
    """The round period that a logger with some jitter was set to, so that τ can be a multiple."""
    scatter = np.median(np.abs(gaps - usual)) + 1e-6 * usual
    rounded = (float(f"{usual:.{digits}g}") for digits in range(1, 18))
    return next(period for period in rounded if abs(period - usual) <= scatter)


def _means(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    cuts = np.union1d(edges, times[(times > edges[0]) & (times < edges[-1])])
    middles, widths = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)[:, None]
    pieces = values[(np.searchsorted(times, middles) - 1).clip(0)]
    firsts = np.searchsorted(cuts, edges[:-1])
    return np.add.reduceat(pieces * widths, firsts) / np.add.reduceat(widths, firsts)


def bridged(u: Float[np.ndarray, "rows nu"]) -> tuple[np.ndarray, Bool[np.ndarray, " rows"]]:
    """The inputs with their gaps filled, and the rows in which that is only a guess.

    A gap is known if it is very short, or too short for the input to have moved and come back.
    """
    filled, is_unknown, rows = u.copy(), np.zeros(len(u), bool), np.arange(len(u))
    for j, column in enumerate(u.T):
        if len(known := np.flatnonzero(np.isfinite(column))) < 2:
            raise ValueError(f"u[{j}] is missing throughout the log.")
        filled[:, j] = np.interp(rows, known, column[known])
        moves = known[1:][np.abs(np.diff(column[known])) > 1e-9 * np.ptp(column[known])]
        shortest_hold = np.diff(np.r_[0, moves, len(u)])[1:-1].min(initial=len(u))
        for i in np.flatnonzero(np.diff(known) > _BRIDGED + 1):
            before, after = known[i : i + 2]
            if after in moves or after - before > shortest_hold:
                is_unknown[before + 1 : after] = True
        is_unknown[: known[0]] = is_unknown[known[-1] + 1 :] = True
    return filled, is_unknown


def starts_after(is_unknown: Bool[np.ndarray, " rows"]) -> tuple[int, ...]:
    """The first row of each stretch in which the inputs are known."""
    starts = np.flatnonzero(~is_unknown & np.r_[True, is_unknown[:-1]])
    if len(starts) > _MOST_STARTS:
        raise ValueError(
            f"The inputs are unknown in {len(starts) - 1} gaps, above the limit of "
            f"{_MOST_STARTS - 1}. Fill in what was applied there, or take a part of the log."
        )
    return tuple(starts.tolist())


def require_excitation(moves: np.ndarray, sizes: np.ndarray) -> None:
    """Each input is judged in units of its own moves, so that units do not decide."""
    norms = np.linalg.norm(moves, axis=0)
    if (still := np.flatnonzero(norms <= 1e-12 * np.sqrt(len(moves)) * sizes)).size:
        raise ValueError(
            f"u[{still[0]}] never changes in the log, so its effect cannot be known. Record steps "
            "of it, or leave it out."
        )
    _, strengths, right = np.linalg.svd(moves / norms, full_matrices=False)
    if strengths[-1] < 1e-6 * strengths[0]:
        tied = " and ".join(f"u[{i}]" for i in np.flatnonzero(np.abs(right[-1]) > 0.01))
        raise ValueError(
            f"{tied} only move together in the log, so their effects cannot be told apart. Record "
            "steps of one at a time."
        )
