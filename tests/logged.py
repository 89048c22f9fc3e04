"""Seeded random plants with dead times, their noisy logs, and their loops, all by SciPy."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

import fesjax as fes


class Logged(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    entries: dict  # by output and input: the numerator and the denominator in 1 / z
    gains: np.ndarray
    slowest: float


def random_entry(rng, gain):
    lag, kind = rng.uniform(3, 20), rng.integers(4)
    second = [lag * rng.uniform(0.15, 0.8), 1]
    numerator, denominator = [
        ([1], [lag, 1]),
        ([1], np.polymul([lag, 1], second)),
        ([1], [(lag / 2) ** 2, rng.uniform(0.4, 0.9) * lag, 1]),
        ([lag * rng.uniform(-0.6, 0.6), 1], np.polymul([lag, 1], second)),
    ][kind]
    b, a, _ = scipy.signal.cont2discrete((gain * np.array(numerator), denominator), 1.0)
    delay, part = rng.integers(12), rng.choice([0, rng.random()])
    return np.pad(np.convolve(b[0], [1 - part, part]), (delay, 0)), a


def logged(seed, rows=1500, noise=0.05, colour=None):
    """It starts cold, far from the range of its inputs. The noise is a share of y's swing."""
    rng = np.random.default_rng(seed)
    ny, nu = [(1, 1), (1, 1), (1, 2), (2, 2)][seed % 4]
    gains = rng.uniform(0.5, 2, (ny, nu)) * rng.choice([-1, 1], (ny, nu))
    entries = {at: random_entry(rng, gains[at]) for at in np.ndindex(ny, nu)}
    holds = rng.integers(15, 90, (nu, rows))
    u = np.column_stack([np.repeat(rng.uniform(1, 3, rows), own)[:rows] for own in holds])
    y = np.zeros((rows, ny))
    for (i, j), entry in entries.items():
        y[:, i] += scipy.signal.lfilter(*entry, u[:, j])
    pole = rng.choice([0, 0, 0.7, 0.9]) if colour is None else colour
    shaken = scipy.signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=y.shape), 0)
    y += rng.normal(size=ny) * 10 + noise * y[rows // 5 :].std(axis=0) * shaken
    slowest = max(-1 / np.log(np.abs(np.roots(a)).max()) for _, a in entries.values())
    return Logged(u, y, entries, gains, slowest)


def state_space(log):
    """Each entry with states of its own."""
    systems = []
    for b, a in log.entries.values():
        count = max(len(b), len(a))
        b, a = np.pad(b, (0, count - len(b))), np.pad(a, (0, count - len(a)))
        A = np.eye(count - 1, k=-1)
        A[0] = -a[1:]
        systems.append((A, b[1:]))
    A, (ny, nu) = scipy.linalg.block_diag(*(A for A, _ in systems)), log.gains.shape
    B, C, first = np.zeros((len(A), nu)), np.zeros((ny, len(A))), 0
    for (i, j), (_, c) in zip(log.entries, systems, strict=True):
        B[first, j], C[i, first : first + len(c)], first = 1, c, first + len(c)
    return A, B, C


def radius(system, ticks, gain):
    """Of u⁺ = 0.7 u - gain y, once in so many ticks."""
    A, B, C = map(np.asarray, system)
    nx, nu = B.shape
    held = np.linalg.matrix_power(np.block([[A, B], [np.zeros((nu, nx)), np.eye(nu)]]), ticks)
    held[nx:] = 0.7 * held[nx:] - gain @ C @ held[:nx]
    return np.abs(np.linalg.eigvals(held)).max()


def system_of(fit):
    return tuple(np.asarray(matrix) for matrix in (fit.plant.A, fit.plant.B, fit.plant.C))


def gains_of(fit):
    A, B, C = system_of(fit)
    return C @ np.linalg.solve(np.eye(len(A)) - A, B)


def judged(seed, **options):
    """Whether a fit's error covers the gains, whether its loop's radius is right, and the error."""
    log = logged(seed, **options)
    fit, ticks = fes.identify(log.u, log.y, 1.0), int(log.slowest) + 3
    gain = 0.6 * log.gains.T / np.linalg.norm(log.gains, 2) ** 2
    found, true = (radius(own, ticks, gain) for own in (system_of(fit), state_space(log)))
    is_covered = np.abs(gains_of(fit) / log.gains - 1).max() <= fit.error
    return is_covered, abs(found - true) < 0.03, fit.error
