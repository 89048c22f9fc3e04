"""The time scale of a plant and the sizes of its states, against which integrators judge errors.

Both are the same in any units, where one absolute tolerance suits only states near one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..._numerics.linalg import TINY, largest, value_and_jacobian
from ..._numerics.loops import undifferentiated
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
    own = jnp.maximum(jacobian[0, 0] ** 2, jacobian[-1, -1] ** 2)
    return jnp.sqrt(own + (n - 1) * jnp.abs(jacobian[0, -1] * jacobian[-1, 0]))


def _by_power_iteration(derivative: Callable[[State], State], x: State) -> Scalar:
    def power(probe: State, _: None) -> tuple[State, Scalar]:
        image = derivative(probe)
        return image / largest(image), largest(image)

    _, growth = lax.scan(power, jnp.asarray(uneven(x.size) - 1, x.dtype), length=8)
    # In pairs, for oscillators. The least, since reaching a state in small units makes a spike.
    return jnp.sqrt(growth[2::2] * growth[3::2]).min()


def state_sizes(rate: Rate, x: State, t: Scalar, step: Scalar) -> State:
    """For each state, what it is or what the others could make of it within `step`."""

    def spread(x: State, t: Scalar, step: Scalar) -> State:
        now = rate(t, x)
        direction = 0.01 * uneven(x.size) * jnp.where(jnp.where(x == 0, now, x) < 0, -1, 1)

        jump = 1e4 if x.size <= TINY else 2.0  # along a long chain, small ratios multiply

        def widen(carry: tuple[Count, State, Flag]) -> tuple[Count, State, Flag]:
            count, sizes, _ = carry
            driven = or_else(100 * step * jnp.abs(rate(t, x + direction * sizes) - now), 0.0)
            # A state that has only now got its size may drive others in turn.
            return (
                count + 1,
                jnp.maximum(sizes, driven),
                (count < x.size) & jnp.any(driven > jump * sizes),
            )

        first = widen(
            (jnp.int32(1), jnp.abs(x) + or_else(step * jnp.abs(now), 0.0), jnp.array(True))
        )
        return lax.while_loop(lambda carry: carry[2], widen, first)[1]

    return undifferentiated(spread, x, t, step)


def _sizes_of_few(rate: Rate, x: State, t: Scalar, step: Scalar) -> State:
    """The same for one or two states, entry by entry and without a loop: far faster in a batch."""
    x, t, step = lax.stop_gradient((x, t, step))
    now, weights = list(rate(t, x)), 0.01 * uneven(x.size)
    sizes = [jnp.abs(own) + or_else(step * jnp.abs(now[i]), 0.0) for i, own in enumerate(x)]
    signs = [jnp.where(jnp.where(own == 0, now[i], own) < 0, -1, 1) for i, own in enumerate(x)]
    moved = rate(t, jnp.stack([own + weights[i] * signs[i] * sizes[i] for i, own in enumerate(x)]))
    driven = [or_else(100 * step * jnp.abs(own - now[i]), 0.0) for i, own in enumerate(moved)]
    return lax.stop_gradient(jnp.stack(list(map(jnp.maximum, sizes, driven))))


def sizes_for(
    plant: AbstractPlant, relative: bool, rate: Rate, x: State, t: Scalar, step: Scalar
) -> State:
    """What an integrator's `atol` is a share of: one, unless it is `relative`."""
    if not relative:
        return jnp.ones_like(x)
    scale = plant.state_scale()
    if scale is not None:
        return lax.stop_gradient(scale)
    return (state_sizes if x.size > 2 else _sizes_of_few)(rate, x, t, step)
