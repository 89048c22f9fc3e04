"""A state-space model from zeros and poles: a chain of sections of order one or two.

Multiplied out into a polynomial, poles that lie close together would lose their places.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.types import Numbers

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

IMPROPER = "system is improper: its numerator has a higher degree than its denominator."
NOT_REAL = (
    "system is not real. Each complex pole or zero needs its conjugate, and the gain must be real."
)
CANCELLED = (
    "system has a pole and a zero that cancel at {}, but only up to rounding, so its gain is "
    "unknown. Close the loop with control.feedback, or take control.minreal of it."
)


class _Section(NamedTuple):
    poles: list[complex]
    zeros: list[complex]


def from_zeros_and_poles(
    zeros: Numbers, poles: Numbers, gain: complex, is_discrete: bool
) -> Matrices:
    """For one input and one output."""
    rest = float(is_discrete)  # the s or z of a steady state
    zeros, poles = (np.asarray(roots, complex).ravel().tolist() for roots in (zeros, poles))
    if not np.isfinite([*zeros, *poles, gain]).all():
        raise ValueError("system's zeros, poles and gain must be finite.")
    if abs(gain.imag) > 1e-9 * abs(gain.real):
        raise ValueError(NOT_REAL)
    if len(zeros) > len(poles):
        raise ValueError(IMPROPER)
    while rest in zeros and rest in poles:  # as closing a loop around an integrator leaves them
        zeros.remove(rest)
        poles.remove(rest)
    fastest = max((abs(pole - rest) for pole in poles), default=0.0)
    near = 1e-9 if is_discrete else 1e-13 * fastest
    if all(any(abs(root - rest) <= near for root in roots) for roots in (zeros, poles)):
        raise ValueError(CANCELLED.format("z = 1" if is_discrete else "s = 0"))

    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    factor, left = gain.real, 1.0  # of the gain's terms, once they have cancelled
    for section in _sections(zeros, poles, rest):
        rate = max(abs(pole - rest) for pole in section.poles) or fastest or 1.0
        a, b, c, d = _realised(section, rate)
        # Each section hands on a signal of the size that it gets, whatever the unit of time.
        size = np.abs(np.hstack([c, d])).max()
        c, d, factor = c / size, d / size, factor * size
        if rest not in zeros + poles:
            terms = np.r_[c[0] * np.linalg.solve(rest * np.eye(len(a)) - a, b)[:, 0], d[0]]
            left *= abs(terms.sum()) / np.abs(terms).sum()
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    if not left > 1e-10:
        raise ValueError(
            "system's zeros are so much slower than its poles that rounding hides its gain. If the "
            f"gain is meant to be zero, put a zero at exactly {rest:g}."
        )
    return A, B, factor * C, factor * D


def _sections(zeros: list[complex], poles: list[complex], rest: float) -> list[_Section]:
    """Each zero joins the nearest poles that have room for it. The slowest choose first."""
    sections = [_Section(group, []) for group in _with_conjugates(poles)]
    for group in sorted(_with_conjugates(zeros), key=lambda g: (-len(g), abs(g[0] - rest))):
        free = [section for section in sections if len(section.zeros) < len(section.poles)]
        free.sort(key=lambda section: min(abs(pole - group[0]) for pole in section.poles))
        fitting = [s for s in free if len(s.poles) - len(s.zeros) >= len(group)]
        if not fitting:  # a complex pair of zeros, over two real poles
            sections = [section for section in sections if section is not free[1]]
            free[0].poles.extend(free[1].poles)
        (fitting or free)[0].zeros.extend(group)
    return sections


def _with_conjugates(roots: list[complex]) -> list[list[complex]]:
    """Each real root alone, and each complex one with its conjugate."""
    groups, left = [], list(roots)
    while left:
        root = left.pop(0)
        if abs(root.imag) <= 1e-12 * abs(root):
            groups.append([complex(root.real)])
            continue
        gaps = np.abs(np.conj(left) - root)
        if not np.any(gaps <= 1e-9 * abs(root)):
            raise ValueError(NOT_REAL)
        del left[gaps.argmin()]
        groups.append([root, root.conjugate()])
    return groups


def _realised(section: _Section, rate: float) -> Matrices:
    """The numerator is expanded about the first pole, so that only differences of roots enter."""
    a, b = section.poles[0].real, section.poles[-1].real
    gaps = [a - zero for zero in section.zeros]
    value, direct = np.prod(gaps).real, float(len(gaps) == len(section.poles))
    if len(section.poles) == 1:
        rows = [[a]], [[rate]], [[value / rate]]
    else:
        square = section.poles[0].imag ** 2  # the denominator is (s - a)(s - b) + square
        slope = sum(gaps).real - (a - b) if direct else len(gaps)
        weights = [(value - direct * square) / rate**2, slope / rate]
        rows = [[a, rate], [-square / rate, b]], [[0.0], [rate]], [weights]
    return np.array(rows[0]), np.array(rows[1]), np.array(rows[2]), np.array([[direct]])
