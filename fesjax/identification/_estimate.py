"""A plant's sensitivity from a log of its inputs and outputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from .._arguments.checks import finite
from .._arguments.convert import as_count
from .._numerics.types import Numbers
from ..signals._sampled import Samples
from ._log import as_table, on_one_clock, require_excitation
from ._noise import memory, spread


class Estimate(NamedTuple):
    """The result of `estimate_sensitivity`.

    Attributes:
        matrix: S, shape (ny, nu). It can be a controller's sensitivity, or a learned one's start.
        standard_errors: Of each entry of S.
        residual: For each output, the standard deviation of what S leaves unexplained.
    """

    matrix: np.ndarray
    standard_errors: np.ndarray
    residual: np.ndarray


def estimate_sensitivity(
    u: Samples | Numbers, y: Samples | Numbers, *, lag: int = 0, differences: bool = False
) -> Estimate:
    """Fit y = S u + offset to a log by least squares. The plant must be at rest in each row.

    A log which shows that y still follows earlier inputs is refused; `identify` fits that.

    A controller that reacts to the noise in y biases the fit, so the log should hold moves of u
    that were made on purpose. The standard errors allow for noise that lasts from row to row.

    Args:
        u, y: Arrays with one row per sample, signals from `io.read_signal`, or pandas objects over
            time. If both have times, u is taken at those of y that it covers.
        lag: By how many rows y follows u. For a `Trajectory` it is 1.
        differences: Fit the changes from row to row instead, which a slow drift disturbs far less.
            The standard errors then allow for the noise that neighbouring changes share.

    >>> u = np.array([0.0, 1.0, 2.0, 3.0])
    >>> fit = fes.estimate_sensitivity(u, 5 + 2 * u + [0.1, -0.1, -0.1, 0.1])
    >>> fit.matrix.round(3).tolist(), fit.standard_errors.round(3).tolist()
    ([[2.0]], [[0.063]])
    """
    (inputs, outputs), lag = _as_rows(u, y), as_count("lag", lag, 0)
    inputs, outputs = inputs[: max(len(inputs) - lag, 0)], outputs[lag:]
    (count, nu), sizes = inputs.shape, np.abs(inputs).max(axis=0, initial=0.0)
    if (freedom := count - nu - 1) < 1:
        raise ValueError(
            f"{nu} inputs need at least {nu + 2 + lag} rows, but the log has {count + lag}."
        )
    rows = inputs, outputs
    inputs, outputs = (
        np.diff(log, axis=0) if differences else log - log.mean(axis=0) for log in (inputs, outputs)
    )
    require_excitation(inputs, sizes)
    norms = np.linalg.norm(inputs, axis=0)
    inverse = np.linalg.pinv(inputs / norms) / norms[:, None]
    _require_rest(*rows, differences=False, may_drift=differences)
    if differences:  # noise hides a lag in the changes, and drift hides it in the levels
        _require_rest(*rows, differences=True, may_drift=False)
    errors = outputs - inputs @ (fit := inverse @ outputs)
    variance = (errors**2).sum(axis=0) / freedom
    squares = variance[:, None] * (inverse**2).sum(axis=1)
    neighbours = (errors[1:] * errors[:-1]).sum(axis=0)
    if differences:
        shared = np.clip(neighbours / freedom, -variance / 2, variance / 2)
        squares += 2 * shared[:, None] * (inverse[:, 1:] * inverse[:, :-1]).sum(axis=1)
    else:
        likeness = neighbours / np.sqrt(freedom)
        for i in np.flatnonzero(likeness > 4 * variance):  # noise that lasts tells less
            squares[i] = np.maximum(squares[i], spread(inverse.T, errors[:, i]) ** 2)
    return Estimate(fit.T, np.sqrt(squares), np.sqrt(variance))


def _as_rows(u: Samples | Numbers, y: Samples | Numbers) -> list[np.ndarray]:
    u, y = on_one_clock(u, y)
    if isinstance(u, Samples) and isinstance(y, Samples) and not np.array_equal(u.times, y.times):
        times = np.asarray(y.times)
        covered = (times >= float(u.times[0])) & (times <= float(u.times[-1]))
        u, y = jax.vmap(u)(jnp.asarray(times[covered])), np.asarray(y.values)[covered]
    tables = [as_table("u", u), as_table("y", y)]
    finite(u=tables[0], y=tables[1])
    if len(tables[0]) != len(tables[1]):
        raise ValueError(f"u has {len(tables[0])} rows, but y has {len(tables[1])}.")
    return tables


def _require_rest(u: np.ndarray, y: np.ndarray, differences: bool, may_drift: bool) -> None:
    """At rest, earlier inputs tell nothing about y that the present ones do not."""
    (count, nu), u = u.shape, (u - u[0]) / np.ptp(u, axis=0)
    poles = np.r_[0.0, np.exp(-(4.0 ** -np.arange(1, np.log(count / 2) / np.log(4))))]
    lags = poles[: 3 if may_drift else None]
    pasts = [scipy.signal.lfilter([0, 1 - p], [1, -p], u, axis=0) - u for p in lags]
    # Curvature must not pass for a lag, and a cold start must not hide one.
    present = np.hstack([u, (u - u.mean(axis=0)) ** 2, poles[1:] ** np.arange(count)[:, None]])
    tables = present, np.hstack([present, *pasts]), y
    still, moving, y = (np.diff(a, axis=0) if differences else a - a.mean(axis=0) for a in tables)
    if (freedom := len(y) - moving.shape[1] - 1) < 3:
        return
    weights = [np.linalg.lstsq(table, y, rcond=1e-9)[0] for table in (still, moving)]
    plain, left = y - still @ weights[0], y - moving @ weights[1]
    unexplained = (left**2).sum(axis=0) + 1e-20 * (y**2).sum(axis=0) + 1e-300
    share, added = (plain**2).sum(axis=0) / unexplained - 1, nu * len(lags)
    # Slow noise resembles any slow signal, unless that explains nearly all of it.
    lasting = np.array([2 * memory(column) for column in (plain if may_drift else left).T])
    lasting[(share > 4) & (not may_drift)] = 1 + differences
    chance = scipy.stats.f.sf(share * freedom / added / lasting, added, freedom)
    at_once, in_the_end = (own[:nu] for own in weights)
    matters = np.abs(in_the_end - at_once).max(axis=0) > 0.02 * np.abs(in_the_end).max(axis=0)
    if (late := np.flatnonzero((chance < 1e-7) & matters)).size:
        raise ValueError(
            f"y[{late[0]}] is not at rest in these rows: it still follows earlier inputs. Fit its "
            "dynamics with fesjax.identify, or keep only the rows in which it has settled. If it "
            "answers in full a row later, pass lag=1."
        )
