"""How one output follows one input: poles, a dead time, and an orthonormal basis for the rest.

The basis is Kautz's. Each section has one or two poles, and hands an all-pass copy of its input to
the next. It stays well conditioned for slow and for repeated poles, where a polynomial does not.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which imports its packages on first use
from jaxtyping import Complex, Float

_STEEPEST = 14.0  # of an angle, beyond which its pole is 1 to rounding


class Response(NamedTuple):
    """Any real `angles` give stable poles: their tanh are the sections' reflection coefficients."""

    angles: Float[np.ndarray, " order"]
    delay: int = 0
    is_prompt: bool = False  # whether a part arrives within one tick, as after a fractional delay

    @classmethod
    def with_poles(cls, poles: Complex[np.ndarray, " order"]) -> "Response":
        real = np.sort(poles[poles.imag == 0].real)
        pairs = [(p, p.conjugate()) for p in poles[poles.imag > 0]]
        pairs += zip(real[:-1:2], real[1::2], strict=True)
        reflections = [k for p, q in pairs for k in ((p + q) / (1 + p * q), p * q)]
        reflections += list(real[len(real) // 2 * 2 :])
        most = np.tanh(_STEEPEST)
        return cls(np.arctanh(np.clip(np.real(reflections), -most, most)))

    @property
    def order(self) -> int:
        return len(self.angles)

    @property
    def size(self) -> int:
        """The number of its weights."""
        return self.order + self.is_prompt

    def _sections(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The sines and the cosines of each."""
        angles = self.angles.clip(-_STEEPEST, _STEEPEST)
        sines, cosines = np.tanh(angles), 1 / np.cosh(angles)
        return ((sines[i : i + 2], cosines[i : i + 2]) for i in range(0, self.order, 2))

    def poles(self) -> Complex[np.ndarray, " order"]:
        roots = [np.roots(_denominator(k)) for k, _ in self._sections()]
        return np.concatenate([np.zeros(0, complex), *roots])

    def slowest(self) -> float:
        """Its longest time constant, in ticks."""
        return -1 / np.log(np.abs(self.poles()).max(initial=1e-3).clip(max=1 - 1e-15))

    def states(self, signal: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows order"]:
        """Those of `matrices` under this input, from rest."""
        return self._filtered(signal)[:-1].T

    def basis(self, u: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows size"]:
        """The signals of which its output is a weighted sum."""
        return self._filtered(later(u, self.delay))[: self.size].T

    def _filtered(self, signal: np.ndarray) -> np.ndarray:
        """A row for each state, and one for the signal a tick later."""
        rows = np.zeros((self.order + 1, len(signal)))
        rows[-1, 1:], signal = signal[:-1], np.concatenate([[0.0, 0.0], signal])
        for i, (k, c) in enumerate(self._sections()):
            denominator = _denominator(k)
            inner = scipy.signal.lfilter([1.0], denominator, signal)
            once, twice = inner[1:-1], inner[:-2]
            if len(k) == 1:
                rows[2 * i] = c[0] * once
                continue
            rows[2 * i], rows[2 * i + 1] = c[1] * (once - k[0] * twice), c[1] * c[0] * twice
            if 2 * i + 2 < self.order:
                signal[2:] = k[1] * inner[2:] + denominator[1] * once + twice
        return rows

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b of x⁺ = A x + b u."""
        system, passed = np.zeros((self.order, self.order + 1)), np.eye(self.order + 1)[-1]
        for i, (k, c) in enumerate(self._sections()):
            own = slice(2 * i, 2 * i + len(k))
            system[2 * i] = c[-1] * passed
            if len(k) == 1:
                system[own, own] = k[0]
                continue
            system[own, own] = [[k[0] * k[1], -k[1] * c[0]], [c[0], k[0]]]
            passed = k[1] * passed
            passed[own] = -c[1] * k[0], c[1] * c[0]
        return system[:, :-1], system[:, -1]

    def gains(self) -> Float[np.ndarray, " size"]:
        """Those of the basis at rest, where an all-pass section passes its input unchanged."""
        angles, gains = self.angles.clip(-_STEEPEST, _STEEPEST), []
        for first in range(0, self.order, 2):
            one, *other = angles[first : first + 2]
            gains += [np.exp(-other[0]), np.exp(one - other[0])] if other else [np.exp(one)]
        return np.array(gains + [1.0] * self.is_prompt)


def _denominator(k: np.ndarray) -> np.ndarray:
    return np.array([1, -k[0]] if len(k) == 1 else [1, -k[0] * (1 + k[1]), k[1]])


def later(signal: np.ndarray, ticks: int) -> np.ndarray:
    """Zero before its start."""
    shifted = np.zeros(signal.shape)
    shifted[ticks:] = signal[: max(len(signal) - ticks, 0)]
    return shifted
