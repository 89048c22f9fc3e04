"""Moves of the state that neither f nor g feels: whole turns, and a common angle."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._compile.rewriting import all_equations
from .._numerics.linalg import matvec, value_and_jacobian
from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else, own_rates, uneven
from .._numerics.solve import inverse_and_sign
from .._numerics.structure import is_traced, placeholder
from .._numerics.types import Count, Disturbance, Flag, Input, Output, Scalar, State, Vector

Periods = tuple[tuple[int, float], ...]

_TRIGONOMETRY = frozenset({"sin", "cos", "tan"})
_MOST_STATES = 256  # of a plant that is searched for angles which it has not declared


class Dynamics(Protocol):
    def dynamics(self, x: State, u: Input, w: Disturbance) -> State: ...

    def readout(self, x: State, u: Input, w: Disturbance) -> Output: ...


class Angles(NamedTuple):
    common: State  # the direction of a common angle, or zero
    pinned: State  # which picks the entry by which that is measured
    declared: State  # each state's period, or zero
    periods: State  # also those that f and g show by themselves

    def without_turns(self, gap: State, periods: State) -> State:
        """The difference of two states, less any common angle and whole turns."""
        gap = gap - self.common * (self.pinned * gap).sum()
        return gap - periods * lax.stop_gradient(jnp.round(gap / or_else(periods, np.inf)))


class Turning(eqx.Module):
    """A plant as seen from its common angle. There it rests, while that may drift for ever."""

    plant: Dynamics
    angles: Angles

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        rates = self.plant.dynamics(x, u, w)
        return rates - self.angles.common * (self.angles.pinned * rates).sum()

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return self.plant.readout(x, u, w)


def as_periods(periodic: Mapping[int, float] | None, nx: int) -> Periods:
    if not isinstance(periodic, Mapping | None):
        raise TypeError(f"periodic must be like {{0: 2 * np.pi}}, but is {periodic!r:.80}.")
    for index, period in (periodic or {}).items():
        if not (isinstance(index, int | np.integer) and -nx <= index < nx):
            raise ValueError(f"periodic has the key {index!r}, but the states are 0 to {nx - 1}.")
        if is_traced(period) or np.ndim(period) or not period > 0:
            raise ValueError(f"A period must be a fixed positive number, but one is {period!r}.")
    return tuple(sorted((int(i) % nx, float(period)) for i, period in (periodic or {}).items()))


def require_periodic(plant: Dynamics, periods: Periods, guess: State, nu: int, nw: int) -> None:
    """Of f alone, and only if its numbers are known."""
    for index, period in () if is_traced(plant) else periods:
        if period < math.inf:
            x, u, w = _anywhere(guess, nu, nw)
            move = period * np.eye(len(guess), dtype=x.dtype)[index]
            is_felt = _differs(functools.partial(plant.dynamics, u=u, w=w), x, move[None])[0]
            if not is_traced(is_felt) and is_felt == 1:
                raise ValueError(f"f changes if state {index} moves by its period, {period:g}.")


def angles_of(plant: Dynamics, periods: Periods, guess: State, nu: int, nw: int) -> Angles | None:
    """None unless some are declared, or f takes a sine."""
    if not (periods or len(guess) <= _MOST_STATES and _has_trigonometry(plant, len(guess), nu, nw)):
        return None
    declared = np.zeros(len(guess), guess.dtype)
    for index, period in periods:
        declared[index] = period if period < math.inf else 0.0

    def found(guess: State) -> Angles:
        x, u, w = _anywhere(guess, nu, nw)
        common, pinned = _null_direction(
            value_and_jacobian(lambda x: plant.dynamics(x, u, w), x)[1]
        )

        def is_free(moves: jax.Array) -> jax.Array:
            both = plant.dynamics, plant.readout
            return _differs(lambda x: jnp.concatenate([fn(x, u, w) for fn in both]), x, moves) == 0

        # A saturation or an end stop hides a small move, so they grow to 1e9 on both sides.
        def is_free_at(k: Count, so_far: Flag) -> Flag:
            far = 0.7 * 2.0 ** (k // 2) * (1 - 2 * (k % 2)) * (1 + jnp.abs(pinned * x).sum())
            return so_far & is_free(far * common[None])[0]

        common = jnp.where(lax.fori_loop(0, 64, is_free_at, jnp.array(True)), common, 0.0)
        turns = jnp.where(declared > 0, declared, math.tau * is_free(math.tau * jnp.eye(len(x))))
        return Angles(common, pinned, jnp.asarray(declared), turns)

    return undifferentiated(found, guess)


def _has_trigonometry(plant: Dynamics, *sizes: int) -> bool:
    traced = jax.make_jaxpr(lambda *point: plant.dynamics(*point))(*map(placeholder, sizes))
    return any(own.primitive.name in _TRIGONOMETRY for own in all_equations(traced.jaxpr))


def _anywhere(guess: State, nu: int, nw: int) -> tuple[State, Input, Disturbance]:
    """A point at which no terms cancel by chance."""
    moved = guess + 0.3 * uneven(len(guess)) * or_else(jnp.abs(guess), 1.0)
    return moved, jnp.asarray(0.4 * uneven(nu)), jnp.asarray(0.2 * uneven(nw))


def _differs(fn: Callable[[State], Vector], x: State, moves: jax.Array) -> Vector:
    """For each move: 1 if `fn` feels it beyond rounding, 0 if not, and NaN if that is unknown."""
    here, slopes = value_and_jacobian(fn, x)

    def differs(move: State) -> Scalar:
        terms = jnp.abs(here) + matvec(jnp.abs(slopes), jnp.abs(x) + jnp.abs(move))
        gaps = jnp.abs(fn(x + move) - here) - by_precision(1e-11, 1e-5) * terms
        return jnp.where(jnp.isnan(gaps).any(), jnp.nan, jnp.any(gaps > 0))

    return jax.vmap(differs)(moves)


def _null_direction(jacobian: jax.Array) -> tuple[State, State]:
    """By inverse iteration, with a largest entry of one, and the unit vector of that entry."""
    shift = by_precision(1e-8, 1e-4) * or_else(own_rates(jacobian).max(), 1.0)
    inverse = shift * inverse_and_sign(shift * jnp.eye(len(jacobian)) - jacobian)[0]
    direction = jnp.asarray(uneven(len(jacobian)))
    for _ in range(4):
        direction = matvec(inverse, direction)
    # Of entries that are equal but for rounding, the first counts.
    sizes = jnp.abs(direction)
    pinned = 1.0 * (jnp.arange(len(sizes)) == jnp.argmax(sizes > 0.999 * sizes.max()))
    direction /= (pinned * direction).sum()
    is_whole = jnp.abs(direction - jnp.round(direction)) < by_precision(1e-12, 1e-5)
    return jnp.where(is_whole, jnp.round(direction), direction), pinned
