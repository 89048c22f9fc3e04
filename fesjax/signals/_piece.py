"""The formula that a built-in signal follows between two of its jumps."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.types import Scalar, Time


class Wave(NamedTuple):
    frequency: Scalar
    cosine: Array
    sine: Array


class Piece(NamedTuple):
    """value + slope s + Σ (cosine cos ωs + sine sin ωs), where s = t - origin.

    Each term solves a linear ODE, which is why a matrix exponential integrates it exactly.
    """

    origin: Time
    value: Array
    slope: Array | None = None
    waves: tuple[Wave, ...] = ()

    def __call__(self, t: Time) -> Array:
        s = t - self.origin
        value = self.value if self.slope is None else self.value + self.slope * s
        for frequency, cosine, sine in self.waves:
            value = value + cosine * jnp.cos(frequency * s) + sine * jnp.sin(frequency * s)
        return value

    def map(self, linear: Callable[[Array], Array]) -> "Piece":
        slope = None if self.slope is None else linear(self.slope)
        waves = tuple(Wave(w.frequency, linear(w.cosine), linear(w.sine)) for w in self.waves)
        return Piece(self.origin, linear(self.value), slope, waves)

    def moved_to(self, origin: Time) -> "Piece":
        """The same function, written about another origin."""
        s = origin - self.origin
        waves = []
        for frequency, cosine, sine in self.waves:
            c, d = jnp.cos(frequency * s), jnp.sin(frequency * s)
            waves.append(Wave(frequency, cosine * c + sine * d, sine * c - cosine * d))
        value = self.value if self.slope is None else self.value + self.slope * s
        return Piece(origin, value, self.slope, tuple(waves))

    def coefficients(self, size: int) -> Float[Array, "size terms"]:
        """The weights of the terms 1, s, cos ω₁s, sin ω₁s, ... in each of `size` channels."""
        terms = [self.value] if self.slope is None else [self.value, self.slope]
        terms += [weight for wave in self.waves for weight in (wave.cosine, wave.sine)]
        return jnp.stack([jnp.broadcast_to(term, (size,)) for term in terms], axis=-1)

    def generator(self) -> tuple[Float[Array, "terms terms"], Float[Array, " terms"]]:
        """S and e such that the row e exp(S s) holds the terms at s."""
        first = 1 if self.slope is None else 2
        count = first + 2 * len(self.waves)
        generator, start = jnp.zeros((count, count)), jnp.zeros(count).at[0].set(1)
        if self.slope is not None:
            generator = generator.at[0, 1].set(1)
        for i, wave in zip(range(first, count, 2), self.waves, strict=True):
            generator = generator.at[i, i + 1].set(wave.frequency).at[i + 1, i].set(-wave.frequency)
            start = start.at[i].set(1)
        return generator, start


def add_pieces(pieces: Sequence[Piece]) -> Piece:
    """The sum of pieces that share their origin."""
    values = [piece.value for piece in pieces]
    slopes = [piece.slope for piece in pieces if piece.slope is not None]
    return Piece(
        pieces[0].origin,
        sum(values[1:], values[0]),
        sum(slopes[1:], slopes[0]) if slopes else None,
        tuple(wave for piece in pieces for wave in piece.waves),
    )
