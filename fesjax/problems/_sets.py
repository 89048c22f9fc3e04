"""Closed convex sets."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.checks import Checked, finite, nonnegative, ordered
from .._arguments.convert import (
    as_array,
    as_scalar,
    as_scalar_or_vector,
    common_shape,
    refuse_time_series,
)
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import clip, norm
from .._numerics.types import Matrix, Numbers, Scalar, Time, Vector
from ..signals._base import as_signal, at_time

# A number, a vector, or a signal of either until the set is taken at some time.
Bound: TypeAlias = Any


class Rows(NamedTuple):
    """The linear constraints lower <= A v <= upper."""

    A: Matrix
    lower: Vector
    upper: Vector


class Curved(NamedTuple):
    """The points of a `box` with values(v) <= upper, where `values` is smooth and convex."""

    box: "Box"
    values: Callable[[Vector], Vector]
    upper: Vector


class AbstractSet(Checked):
    """A closed convex set. A subclass of your own needs only `project`."""

    @abc.abstractmethod
    def project(self, point: Vector) -> Vector:
        """The nearest point of the set, in the Euclidean norm."""

    @property
    def size(self) -> int | None:
        """The dimension, or None if the set fits any."""
        return None

    def at(self, t: Time) -> "AbstractSet":
        """The set at time `t`, if it is made of signals."""
        return at_time(self, t)

    def distance(self, point: Vector) -> Scalar:
        """How far `point` lies outside the set."""
        return norm(as_array("point", point) - self.project(point))

    def as_rows(self, size: int) -> Rows | None:
        """The set as linear constraints, or None if it is not a polyhedron."""
        return None

    def as_curved(self, size: int) -> Curved | None:
        """The set as smooth constraints. Beside `outputs`, any but a polyhedron needs this."""
        return None

    @property
    def is_box(self) -> bool:
        """Whether each entry has its own interval, so that each may have its own step size."""
        return False

    def entry_bounds(self) -> tuple[Bound, Bound] | None:
        """A lower and an upper bound on each entry, or None if none are known."""
        return None


def admissible_steps(allowed: AbstractSet, steps: Vector) -> Vector:
    """Step sizes, none above `steps`, for which `project` is still the right projection."""
    return steps if allowed.is_box else jnp.full_like(steps, jnp.min(steps))


def widths(allowed: AbstractSet, size: int) -> Vector:
    """The distance between the bounds on each entry. It may be infinite."""
    lower, upper = allowed.entry_bounds() or (-np.inf, np.inf)
    return jnp.broadcast_to(upper - lower, (size,))


def within_bounds(inputs: AbstractSet, u: Vector) -> Vector:
    """u without the rounding that a step onto a bound leaves, and with its derivative uncut."""
    if (bounds := inputs.entry_bounds()) is None:
        return u
    fixed, (lower, upper) = lax.stop_gradient((u, bounds))
    return jnp.where(lower <= upper, clip(fixed, lower, upper), fixed) + (u - fixed)


def stack_rows(parts: Sequence[Rows]) -> Rows:
    return Rows(*(jnp.concatenate(field) for field in zip(*parts, strict=True)))


def is_polyhedral(allowed: AbstractSet) -> bool:
    return jax.eval_shape(lambda: allowed.at(0.0).as_rows(allowed.size or 1)) is not None


def is_curved(allowed: AbstractSet) -> bool:
    return (
        jax.eval_shape(lambda: allowed.at(0.0).as_curved(allowed.size or 1) is not None or None)
        is not None
    )


def as_set(name: str, value: Any) -> AbstractSet:
    if not isinstance(value, AbstractSet):
        raise TypeError(f"{name} must be a set, such as Box(lower, upper), but is {value!r:.80}.")
    return value


def check_size(name: str, given: int | None, size: int, noun: str) -> None:
    if given not in (None, size):
        raise ValueError(f"{name} has dimension {given}, but the number of {noun} is {size}.")


def as_bound(name: str, value: Numbers) -> Bound:
    """A number, a vector, or a signal of either."""
    refuse_time_series(name, value)
    return as_signal(name, value) if callable(value) else as_scalar_or_vector(name, value)


def require_fixed(*values: Bound) -> None:
    if not all(eqx.is_array(value) for value in values):
        raise ValueError("This varies in time. Call .at(t) on it first.")


@final
class Box(AbstractSet):
    """The set lower <= v <= upper.

    Each bound is a number, which applies to every entry, a vector, or a signal. It may be infinite.

    >>> fes.Box(0, [1, jnp.inf]).project(jnp.array([3.0, 3.0])).tolist()
    [1.0, 3.0]
    """

    lower: Bound
    upper: Bound

    def __init__(self, lower: Numbers = -np.inf, upper: Numbers = np.inf) -> None:
        self.lower, self.upper = as_bound("lower", lower), as_bound("upper", upper)
        common_shape(lower=self.lower, upper=self.upper)

    def check_values(self) -> Outcome:
        return ordered(self.lower, self.upper)

    @property
    def size(self) -> int | None:
        shape = common_shape(lower=self.lower, upper=self.upper)
        return shape[0] if shape else None

    def project(self, point: Vector) -> Vector:
        require_fixed(self.lower, self.upper)
        nearest = clip(as_array("point", point), self.lower, self.upper)
        # Bounds that vary in time can cross long after they were checked.
        return jnp.where(self.lower <= self.upper, nearest, jnp.nan)

    def as_rows(self, size: int) -> Rows:
        return Rows(jnp.eye(size), jnp.full(size, self.lower), jnp.full(size, self.upper))

    @property
    def is_box(self) -> bool:
        return True

    def entry_bounds(self) -> tuple[Bound, Bound]:
        return self.lower, self.upper


@final
class Ball(AbstractSet):
    """The set ‖v - center‖ <= radius. Either may be a signal.

    >>> fes.Ball(radius=5.0).project(jnp.array([6.0, 8.0])).tolist()
    [3.0, 4.0]
    """

    center: Bound
    radius: Bound

    def __init__(self, center: Numbers = 0.0, radius: Numbers = 1.0) -> None:
        self.center = as_bound("center", center)
        self.radius = (
            as_signal("radius", radius) if callable(radius) else as_scalar("radius", radius)
        )

    def check_values(self) -> Outcome:
        return first_failure(finite(center=self.center), nonnegative(radius=self.radius))

    @property
    def size(self) -> int | None:
        return self.center.shape[0] if self.center.shape else None

    def as_curved(self, size: int) -> Curved:
        return Curved(
            Box(), lambda v: jnp.sum((v - self.center) ** 2)[None], self.radius[None] ** 2
        )

    def project(self, point: Vector) -> Vector:
        require_fixed(self.center, self.radius)
        point = as_array("point", point)
        length = norm(jnp.atleast_1d(point - self.center))
        outside = length > self.radius
        shrunk = (point - self.center) * (self.radius / jnp.where(outside, length, 1.0))
        return jnp.where(self.radius >= 0, jnp.where(outside, self.center + shrunk, point), jnp.nan)
