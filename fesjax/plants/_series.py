"""Two plants, one after the other."""

import functools
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from .._arguments.checks import require
from .._arguments.convert import as_array, as_vector
from .._arguments.status import Outcome, Status, first_failure
from .._numerics.linalg import matmul
from .._numerics.precision import just_after
from .._numerics.structure import namespace
from .._numerics.types import (
    Disturbance,
    Flag,
    Input,
    Matrix,
    Numbers,
    Output,
    Scalar,
    State,
    Vector,
)
from ..signals._timebase import unit_in
from ._base import AbstractPlant, LinearPart, MovingPart, or_nominal
from ._linear import LinearPlant, feedthrough_of, in_rates, linear_of
from ._names import Names
from ._settling import Settled
from ._steady import AbstractSteadyModel


@final
class Series(AbstractPlant):
    """What `series` builds. x and w hold those of `first`, and then those of `second`."""

    first: AbstractPlant
    second: AbstractPlant
    names: Names = eqx.field(static=True, repr=False)

    def __init__(self, first: AbstractPlant, second: AbstractPlant) -> None:
        parts = first, second
        is_discrete = [part.sample_time() is not None for part in parts]
        if sum(is_discrete) == 1 and parts[is_discrete.index(False)].moving_part():
            raise ValueError(
                "series cannot join a discrete plant to continuous dynamics. Discretise those with "
                "the same dt."
            )
        self.first, self.second = first, second
        one, other = first.names, second.names
        if len({unit_in(one.t), unit_in(other.t)} - {None}) > 1:
            raise ValueError(f"The plants need the same unit, but have {one.t!r} and {other.t!r}.")
        time = other.t if one.t == "time" else one.t
        self.names = Names(_joined(one.x, other.x), one.u, other.y, _joined(one.w, other.w), time)

    def check_values(self) -> Outcome:
        one, other = self.first.sample_time(), self.second.sample_time()
        if one is None or other is None:
            return Status.OK
        return require(
            (one <= just_after(other)) & (other <= just_after(one)),
            lambda: f"The parts of a series must have one dt, but have {one:g} and {other:g}.",
        )

    def sample_time(self) -> Scalar | None:
        dt = self.first.sample_time()
        return self.second.sample_time() if dt is None else dt

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        (x1, x2), (w1, w2) = _halves(x, self.first.nx), _halves(w, self.first.nw)
        if self.second.moving_part():
            between = self.first.readout(self.first.solved(x1, u, w1), u, w1)
            x2 = self.second.successor(x2, between, w2)
        x1 = self.first.successor(x1, u, w1) if self.first.moving_part() else x1
        return jnp.concatenate([x1, x2])

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        (x1, x2), (w1, w2) = _halves(x, self.first.nx), _halves(w, self.first.nw)
        if self.second.moving_part() is None:
            return jnp.pad(self.first.dynamics(x1, u, w1), (0, len(x2)))
        between = self.first.readout(self.first.solved(x1, u, w1), u, w1)
        return jnp.concatenate(
            [self.first.dynamics(x1, u, w1), self.second.dynamics(x2, between, w2)]
        )

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        (x1, x2), (w1, w2) = _halves(x, self.first.nx), _halves(w, self.first.nw)
        return self.second.readout(x2, self.first.readout(x1, u, w1), w2)

    def solved(self, x: State, u: Input, w: Disturbance, *, follow: bool = True) -> State:
        (x1, x2), (w1, w2) = _halves(x, self.first.nx), _halves(w, self.first.nw)
        x1 = self.first.solved(x1, u, w1, follow=follow)
        x2 = self.second.solved(x2, self.first.readout(x1, u, w1), w2, follow=follow)
        return jnp.concatenate([x1, x2])

    @property
    def has_feedthrough(self) -> bool:
        return self.first.has_feedthrough and self.second.has_feedthrough

    @property
    def algebraic(self) -> np.ndarray:
        return np.concatenate([self.first.algebraic, self.second.algebraic])

    @property
    def is_linear(self) -> bool:
        return self.first.is_linear and self.second.is_linear

    def first_state(self) -> State:
        return _stacked(self.first.first_state(), self.second.first_state())

    def nominal_disturbance(self) -> Disturbance | None:
        parts = self.first, self.second
        if all(part.nominal_disturbance() is None for part in parts):
            return None
        return _stacked(*(as_vector("w", or_nominal(part, None), part.nw) for part in parts))

    @property
    def dense_size(self) -> int:
        return self.first.dense_size + self.second.dense_size

    def state_scale(self) -> State | None:
        scales = [stage.state_scale() for stage in _stages(self) if stage.nx]
        return None if not scales or any(scale is None for scale in scales) else _stacked(*scales)

    def check_stable(self) -> Outcome:
        return first_failure(self.first.check_stable(), self.second.check_stable())

    def as_linear(self) -> LinearPlant | None:
        one, other = linear_of(self.first), linear_of(self.second)
        return _linear_series(one, other, self.names) if one and other else None

    def linear_part(self) -> LinearPart | None:
        linear = self.as_linear()
        return linear.linear_part() if linear else None

    def moving_part(self, w_is_constant: bool = False) -> MovingPart | None:
        """Maps at the end are left out, and so are those at the start whose output stands still."""
        stages = _stages(self)
        moving = [i for i, stage in enumerate(stages) if stage.moving_part()]
        if not moving:
            return None
        if self.is_linear:
            return MovingPart(self)
        start, stop = moving[0], moving[-1] + 1
        if not w_is_constant and any(stage.nw for stage in stages[:start]):
            start = 0
        middle = functools.reduce(Series, stages[start:stop])
        nx, nw = (sum(getattr(stage, size) for stage in stages[:start]) for size in ("nx", "nw"))
        if middle.nw not in (0, self.nw):
            middle = _AmongDisturbances(
                plant=middle, start=nw, names=middle.names._replace(w=self.names.w)
            )

        def inlet(x: State, u: Input, w: Disturbance) -> Input:
            before = functools.reduce(Series, stages[:start])
            return before.readout(before.solved(x[:nx], u, w[:nw]), u, w[:nw])

        return MovingPart(middle, slice(nx, nx + middle.nx), inlet if start else None)

    def steady_model(self) -> AbstractSteadyModel:
        first, second = self.first.steady_model(), self.second.steady_model()
        return _SeriesModel(self, first, second)


@in_rates.register
def _in_rates(plant: Series) -> LinearPlant | None:
    one, other = in_rates(plant.first), in_rates(plant.second)
    return _linear_series(one, other, plant.names) if one and other else None


def _stages(plant: AbstractPlant) -> list[AbstractPlant]:
    return [*_stages(plant.first), *_stages(plant.second)] if type(plant) is Series else [plant]


def _halves(vector: Vector, size: int) -> tuple[Vector, Vector]:
    return vector[:size], vector[size:]


def _stacked(*vectors: Numbers) -> Vector:
    return as_array("", namespace(vectors).concatenate(vectors))


def _joined(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    if set(first).isdisjoint(second):
        return first + second
    return (*(f"first {name}" for name in first), *(f"second {name}" for name in second))


def _linear_series(one: LinearPlant, other: LinearPlant, names: Names) -> LinearPlant:
    xp = namespace(one, other)
    product = matmul if xp is jnp else lambda a, b: np.asarray(a) @ np.asarray(b)
    D1, D2 = feedthrough_of(one), feedthrough_of(other)

    def lower(top: Matrix, passed: Matrix, corner: Matrix) -> Matrix:
        return xp.block(
            [[top, np.zeros((len(top), corner.shape[1]))], [product(other.B, passed), corner]]
        )

    return LinearPlant(
        lower(one.A, one.C, other.A),
        xp.vstack([one.B, product(other.B, D1)]),
        xp.hstack([product(D2, one.C), other.C]),
        lower(one.Bw, one.Dw, other.Bw),
        xp.hstack([product(D2, one.Dw), other.Dw]),
        names=names,
        D=product(D2, D1) if one.has_feedthrough and other.has_feedthrough else None,
    )


class _AmongDisturbances(AbstractPlant):
    """A plant that is given all of w, of which its own begin at `start`."""

    plant: AbstractPlant
    start: int = eqx.field(static=True)
    names: Names = eqx.field(static=True, repr=False)

    def holding(self, u: Input) -> Callable[[State, Disturbance], State]:
        held = self.plant.holding(u)
        return lambda x, w: held(x, w[self.start : self.start + self.plant.nw])

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self.holding(u)(x, w)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return self.plant.readout(x, u, w[self.start : self.start + self.plant.nw])

    def sample_time(self) -> Scalar | None:
        return self.plant.sample_time()

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        return self.plant.successor(x, u, w[self.start : self.start + self.plant.nw])

    def state_scale(self) -> State | None:
        return self.plant.state_scale()

    def linear_part(self) -> LinearPart | None:
        if (linear := linear_of(self.plant)) is None:
            return None
        unused = self.start, self.nw - self.start - linear.nw
        return linear.linear_part()._replace(Bw=jnp.pad(linear.Bw, ((0, 0), unused)))


class _Stage(NamedTuple):
    """The arguments of one part's steady model."""

    u: Input
    w: Disturbance
    found: Settled | None


class _SeriesModel(AbstractSteadyModel):
    """Each part rests by its own model. What they find is kept as a pair, as the inverse."""

    plant: Series
    first: AbstractSteadyModel
    second: AbstractSteadyModel

    def first_guess(self) -> State | None:
        guesses = self.first.first_guess(), self.second.first_guess()
        if guesses[0] is None and guesses[1] is None:
            return None
        sizes = self.plant.first.nx, self.plant.second.nx
        return _stacked(
            *(np.zeros(n) if g is None else g for g, n in zip(guesses, sizes, strict=True))
        )

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled | None:
        if self.first_guess() is None:
            return None
        (w1, w2), nx = _halves(w, self.plant.first.nw), self.plant.first.nx
        starts = (None, None) if start is None else _halves(start, nx)
        one = self.first.settle(u, w1, starts[0], near=near)
        other = self.second.settle(self.first.output(u, w1, one), w2, starts[1], near=near)
        x1, x2 = (
            found.x if found else jnp.zeros(n)
            for found, n in ((one, nx), (other, self.plant.second.nx))
        )
        return Settled(jnp.concatenate([x1, x2]), (one, other))

    def _stages(self, u: Input, w: Disturbance, found: Settled | None) -> tuple[_Stage, _Stage]:
        w1, w2 = _halves(w, self.plant.first.nw)
        one, other = found.inverse if found else (None, None)
        return _Stage(u, w1, one), _Stage(self.first.output(u, w1, one), w2, other)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        one, other = self._stages(u, w, found)
        return jnp.concatenate([self.first.state(*one), self.second.state(*other)])

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.second.output(*self._stages(u, w, found)[1])

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag | bool:
        first, (one, other) = self.plant.first, found.inverse
        (x1, x2), (w1, w2) = _halves(x, first.nx), _halves(w, first.nw)
        elsewhere = self.first.rests_elsewhere(one, x1, u, w1) if one else False
        if other:
            elsewhere |= self.second.rests_elsewhere(other, x2, first.readout(x1, u, w1), w2)
        return elsewhere

    def neutral_modes(self, found: Settled | None) -> Matrix | None:
        one, other = found.inverse if found else (None, None)
        blocks = self.first.neutral_modes(one), self.second.neutral_modes(other)
        if blocks[0] is None and blocks[1] is None:
            return None
        pairs = zip(blocks, (self.plant.first.nx, self.plant.second.nx), strict=True)
        return block_diag(*(jnp.zeros((n, n)) if block is None else block for block, n in pairs))
