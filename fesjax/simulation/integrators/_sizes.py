"""The time scale of a plant and the sizes of its states, against which integrators judge errors.

Both are the same in any units, where one absolute tolerance suits only states near one.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics.linalg import TINY, largest, value_and_jacobian
from ..._numerics.loops import componentwise, undifferentiated
from ..._numerics.scaling import or_else, own_rates, uneven
from ..._numerics.types import Count, Flag, Matrix, Scalar, State
from ...plants._base import AbstractPlant
from ._base import Rate

_DENSE = 16  # states, up to which the whole Jacobian costs little


def longest_step(rate: Rate, x: State, t: Scalar, length: Scalar) -> Scalar:
    """A fraction of `length` below the plant's fastest time constant.

    At rest the error estimate is zero for any step. One huge step there gives the right state, but
    amplifies rounding and has a wrong derivative.
    """

    def estimate(x: State, t: Scalar, length: Scalar) -> Scalar:
        if x.size <= _DENSE:
            fastest = length * _fastest(value_and_jacobian(lambda x: rate(t, x), x)[1])
        else:
            fastest = _by_power_iteration(jax.linearize(lambda x: length * rate(t, x), x)[1], x)
        return jnp.where(jnp.isfinite(fastest), jnp.minimum(0.85 / fastest, 1.0), 1.0)

    return lax.stop_gradient(estimate(*lax.stop_gradient((x, t, length))))


def _fastest(jacobian: Matrix) -> Scalar:
    n = len(jacobian)
    if n > 2:
        return own_rates(jacobian).max()
    # The same without a reduction, which is slow in a batch.
    squared = jnp.maximum(jacobian[0, 0] ** 2, jacobian[-1, -1] ** 2)
    return jnp.sqrt(squared + (n - 1) * jnp.abs(jacobian[0, -1] * jacobian[-1, 0]))


def _by_power_iteration(derivative: Callable[[State], State], x: State) -> Scalar:
    def power(probe: State, _: None) -> tuple[State, Scalar]:
        image = derivative(probe)
        return image / largest(image), largest(image)

    _, growth = lax.scan(power, jnp.asarray(uneven(x.size) - 1, x.dtype), length=8)
    # In pairs, for oscillators. The least, since reaching a state in small units makes a spike.
    return jnp.sqrt(growth[2::2] * growth[3::2]).min()


def state_sizes(rate: Rate, x: State, t: Scalar, step: Scalar) -> State:
    """For each state, what it is or what the others could make of it within `step`."""
    split, join = componentwise(x, wanted=x.size <= 2)
    jump = 1e4 if x.size <= TINY else 2.0  # along a long chain, small ratios multiply

    def each(fn: Callable[..., Array], *vectors: State) -> State:
        """Entry by entry for up to two states, which is faster in a batch but more to compile."""
        return join(jax.tree.map(fn, *map(split, vectors)))

    def spread(x: State, t: Scalar, step: Scalar) -> State:
        now, weights = rate(t, x), cast(State, 0.01 * uneven(x.size))

        def nudged(x: Array, now: Array, weight: Array, size: Array) -> Array:
            return x + jnp.where(jnp.where(x == 0, now, x) < 0, -weight, weight) * size

        def widened(size: Array, moved: Array, now: Array) -> Array:
            return jnp.maximum(size, or_else(100 * step * jnp.abs(moved - now), 0.0))

        def widen(carry: tuple[Count, State, Flag]) -> tuple[Count, State, Flag]:
            count, sizes, _ = carry
            wider = each(widened, sizes, rate(t, each(nudged, x, now, weights, sizes)), now)
            # A state that has only now got its size may drive others in turn.
            return count + 1, wider, (count < x.size - 1) & jnp.any(wider > jump * sizes)

        guessed = each(lambda x, now: jnp.abs(x) + or_else(step * jnp.abs(now), 0.0), x, now)
        first = widen((jnp.int32(1), guessed, jnp.array(True)))
        return (first if x.size <= 2 else lax.while_loop(lambda carry: carry[2], widen, first))[1]

    return undifferentiated(spread, x, t, step)


def sizes_for(
    plant: AbstractPlant, relative: bool, rate: Rate, x: State, t: Scalar, step: Scalar
) -> State:
    """What an integrator's `atol` is a share of: one, unless it is `relative`."""
    if not relative:
        return jnp.ones_like(x)
    scale = plant.state_scale()
    if scale is not None:
        return lax.stop_gradient(scale)
    return state_sizes(rate, x, t, step)
