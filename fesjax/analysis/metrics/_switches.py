"""How often the integer inputs move, which is what wears a tap changer out."""

from collections.abc import Sequence
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._arguments.convert import as_count
from ..._numerics.types import Scalar, StatusCode, Vector
from ...controllers.integers._controller import integers_in
from ._base import AbstractMetric, Sample


class _Tally(NamedTuple):
    levels: Vector
    way: Vector  # the sign of each input's last switch, or zero
    switches: Int[Array, " inputs"]
    reversals: Int[Array, " inputs"]
    time: Scalar  # of the last switch


def _as_indices(inputs: Sequence[int] | None) -> tuple[int, ...] | None:
    return None if inputs is None else tuple(as_count("inputs", i, 0) for i in np.ravel(inputs))


class _AbstractTally(AbstractMetric):
    inputs: Sequence[int] | None = eqx.field(static=True, default=None, converter=_as_indices)
    per_input: bool = eqx.field(static=True, default=False, kw_only=True)

    def _levels(self, sample: Sample) -> Vector:
        mixed = integers_in(sample.loop.controller)
        if not (chosen := self.inputs or mixed and mixed.integers):
            raise ValueError(
                f"{type(sample.loop.controller).__name__} has no integer inputs. Name those whose "
                "switches count, as in metrics.Switches([0])."
            )
        if max(chosen) >= len(sample.u):
            raise ValueError(f"inputs has the index {max(chosen)}, but u has {len(sample.u)}.")
        return sample.u[np.array(chosen)]

    def init(self, sample: Sample) -> _Tally:
        levels = self._levels(sample)
        none = jnp.zeros(len(levels), jnp.int32)
        return _Tally(levels, jnp.zeros_like(levels), none, none, jnp.zeros(()))

    def update(self, accumulator: _Tally, sample: Sample) -> _Tally:
        before, way, switches, reversals, time = accumulator
        move = jnp.sign((levels := self._levels(sample)) - before)
        return _Tally(
            levels,
            jnp.where(move != 0, move, way),
            switches + (move != 0),
            reversals + (move * way < 0),
            jnp.where(jnp.any(move != 0), sample.t, time),
        )

    def _total(self, counts: Array) -> Array:
        return (counts if self.per_input else counts.sum()).astype(float)


@final
class Switches(_AbstractTally):
    """The number of samples at which an input changes, summed over the integer inputs.

    Args:
        inputs: Indices in u. The default is the `integers` of a `MixedInteger`.
        per_input: Give an array with one count for each, and not their sum.

    >>> room = fes.LinearPlant([[-1]], [[1]], [[1]])
    >>> loop = fes.ClosedLoop(room, fes.Thermostat(20, heating=[[30]]), tau=5.0)
    >>> float(fes.measure(loop, fes.metrics.Switches([0]), steps=6))
    6.0
    """

    def result(self, accumulator: _Tally, last: Sample, status: StatusCode) -> Array:
        return self._total(accumulator.switches)


@final
class Reversals(_AbstractTally):
    """The number of switches that go against the same input's last one. See `Switches`."""

    def result(self, accumulator: _Tally, last: Sample, status: StatusCode) -> Array:
        return self._total(accumulator.reversals)


class LastSwitch(_AbstractTally):
    """Its time, or zero if there was none."""

    def result(self, accumulator: _Tally, last: Sample, status: StatusCode) -> Array:
        return accumulator.time
