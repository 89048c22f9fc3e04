"""A plant's sensitivity from a log of its inputs and outputs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import finite
from .._arguments.convert import as_count, unmasked
from .._numerics.types import Numbers
from ..signals._sampled import Samples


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
    """Fit y = S u + offset to a log by least squares. The plant should be at rest in each row.

    A controller that reacts to the noise in y biases the fit, so the log should hold moves of u
    that were made on purpose. The standard errors take the noise in different rows as independent.

    Args:
        u, y: Arrays with one row per sample, or signals from `io.read_signal`. If both are signals,
            u is taken at those times of y that it covers.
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
    inputs, outputs = (
        np.diff(log, axis=0) if differences else log - log.mean(axis=0) for log in (inputs, outputs)
    )
    inverse = _pseudo_inverse(inputs, sizes)
    errors = outputs - inputs @ (fit := inverse @ outputs)
    variance = (errors**2).sum(axis=0) / freedom
    squares = variance[:, None] * (inverse**2).sum(axis=1)
    if differences:
        shared = np.clip(
            (errors[1:] * errors[:-1]).sum(axis=0) / freedom, -variance / 2, variance / 2
        )
        squares += 2 * shared[:, None] * (inverse[:, 1:] * inverse[:, :-1]).sum(axis=1)
    return Estimate(fit.T, np.sqrt(squares), np.sqrt(variance))


def _as_rows(u: Samples | Numbers, y: Samples | Numbers) -> list[np.ndarray]:
    if isinstance(u, Samples) and isinstance(y, Samples) and not np.array_equal(u.times, y.times):
        times = np.asarray(y.times)
        covered = (times >= float(u.times[0])) & (times <= float(u.times[-1]))
        u, y = jax.vmap(u)(jnp.asarray(times[covered])), np.asarray(y.values)[covered]
    tables = []
    for name, given in (("u", u), ("y", y)):
        table = np.asarray(given.values if isinstance(given, Samples) else unmasked(given), float)
        if table.ndim not in (1, 2):
            raise ValueError(f"{name} must have one row per sample, but has shape {table.shape}.")
        finite(**{name: table})
        tables.append(table if table.ndim == 2 else table[:, None])
    if len(tables[0]) != len(tables[1]):
        raise ValueError(f"u has {len(tables[0])} rows, but y has {len(tables[1])}.")
    return tables


def _pseudo_inverse(moves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """With each input in units of its own moves, so that units do not decide what is excited."""
    norms = np.linalg.norm(moves, axis=0)
    if (still := np.flatnonzero(norms <= 1e-12 * np.sqrt(len(moves)) * sizes)).size:
        raise ValueError(f"u[{still[0]}] never changes in the log, so its effect cannot be known.")
    left, strengths, right = np.linalg.svd(moves / norms, full_matrices=False)
    if strengths[-1] < 1e-6 * strengths[0]:
        tied = " and ".join(f"u[{i}]" for i in np.flatnonzero(np.abs(right[-1]) > 0.01))
        raise ValueError(
            f"{tied} only move together in the log, so their effects cannot be told apart."
        )
    return (right.T / strengths) @ left.T / norms[:, None]
