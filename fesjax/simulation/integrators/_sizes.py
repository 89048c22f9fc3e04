"""The time scale of a plant and the sizes of its states, against which integrators judge errors.

Both are the same in any units, where one absolute tolerance suits only states near one.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._numerics.linalg import TINY, largest, value_and_jacobian
from ..._numerics.loops import componentwise, short_loop, undifferentiated
from ..._numerics.scaling import or_else, own_rates, uneven
from ..._numerics.types import Count, Flag, Matrix, Scalar, State, Vector
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal, is_stepwise
from ._base import Rate

_DENSE = 16  # states, up to which the whole Jacobian costs little
_STIFFER = 8.0  # time constants in a step, up to which an estimate of the sizes holds


def longest_step(rate: Rate, x: State, t: Scalar, length: Scalar) -> Scalar:
    """A fraction of `length` below the plant's fastest time constant.

    At rest the error estimate is zero for any step. One huge step there gives the right state, but
    amplifies rounding and has a wrong derivative.
    """
    stiffness = undifferentiated(functools.partial(_stiffness, rate), x, t, length)
    return jnp.where(jnp.isfinite(stiffness), jnp.minimum(0.85 / stiffness, 1.0), 1.0)


def _stiffness(rate: Rate, x: State, t: Scalar, length: Scalar) -> Scalar:
    """How many of the plant's fastest time constants fit into `length`."""
    if x.size <= _DENSE:
        return length * _fastest(value_and_jacobian(lambda x: rate(t, x), x)[1])
    return _by_power_iteration(jax.linearize(lambda x: length * rate(t, x), x)[1], x)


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


def state_sizes(rate: Rate, x: State, times: Vector, step: Scalar, insists: bool) -> State:
    """For each state, what it is or what the others could make of it within `step`.

    `times` are the present and any later ones at which w may drive the plant harder. The estimate
    holds only if the plant is not much stiffer over that reach than here, as kinetics are once a
    radical has formed. Else it is made again for a shorter step if the caller `insists`, or is just
    |x|. Too small a size costs only time.
    """
    split, join = componentwise(x, wanted=x.size <= 2)
    jump = 1e4 if x.size <= TINY else 2.0  # along a long chain, small ratios multiply
    weights = cast(State, 0.01 * uneven(x.size))

    def each(fn: Callable[..., Array], *vectors: State) -> State:
        """Entry by entry for up to two states, which is faster in a batch but more to compile."""
        return join(jax.tree.map(fn, *map(split, vectors)))

    def nudged(x: Array, now: Array, weight: Array, size: Array) -> Array:
        return x + jnp.where(jnp.where(x == 0, now, x) < 0, -weight, weight) * size

    def estimate(x: State, times: Vector, step: Scalar) -> State:
        rates = jax.vmap(rate, (0, None))(times, x) if len(times) > 1 else rate(times[0], x)[None]
        t, now, most = times[0], rates[0], functools.reduce(jnp.fmax, jnp.abs(rates))

        def spread(step: Scalar) -> State:
            def widened(size: Array, moved: Array, now: Array) -> Array:
                return jnp.maximum(size, or_else(100 * step * jnp.abs(moved - now), 0.0))

            def widen(carry: tuple[Count, State, Flag]) -> tuple[Count, State, Flag]:
                count, sizes, _ = carry
                wider = each(widened, sizes, rate(t, each(nudged, x, now, weights, sizes)), now)
                # A state that has only now got its size may drive others in turn.
                return count + 1, wider, (count < x.size - 1) & jnp.any(wider > jump * sizes)

            guessed = each(lambda x, most: jnp.abs(x) + or_else(step * most, 0.0), x, most)
            first = jnp.int32(1), guessed, jnp.array(True)
            if x.size <= 2:
                return widen(first)[1]
            return short_loop(lambda carry: carry[2], widen, first, x.size - 1)[1]

        def attempt(
            carry: tuple[Count, Scalar, PyTree, Flag],
        ) -> tuple[Count, Scalar, PyTree, Flag]:
            count, step, *_ = carry
            sizes = spread(step)
            stiffness = _stiffness(rate, each(nudged, x, now, weights, sizes), t, step)
            shorter = step * jnp.clip(lax.rsqrt(stiffness), 1e-4, 0.25)
            return count + 1, shorter, split(sizes), (stiffness > _STIFFER) & (count < 20)

        start = jnp.int32(0), step, split(x), jnp.array(True)
        if insists:
            return join(lax.while_loop(lambda carry: carry[3], attempt, start)[2])
        *_, sizes, is_doubtful = attempt(start)
        return jnp.where(is_doubtful, jnp.abs(x), join(sizes))

    return undifferentiated(estimate, x, times, step)


class Sizes:
    """What an integrator's `atol` is a share of: one, unless it is `relative`."""

    def __init__(self, plant: AbstractPlant, disturbance: AbstractSignal, relative: bool) -> None:
        self.scale = plant.state_scale() if relative else jnp.ones(plant.nx)
        self.later = np.array([0.0] if is_stepwise(disturbance) else [0.0, 0.38, 0.93])

    def __call__(
        self,
        rate: Rate,
        x: State,
        t0: Scalar,
        length: Scalar,
        step: Scalar,
        *,
        insists: bool = True,
    ) -> State:
        if self.scale is not None:
            return lax.stop_gradient(self.scale)
        return state_sizes(rate, x, t0 + length * self.later.astype(x.dtype), step, insists)
