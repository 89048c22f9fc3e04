"""What inverters can deliver."""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import finite, ordered, positive
from .._arguments.convert import as_array, as_vector, common_shape
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import clip, root
from .._numerics.precision import epsilon
from .._numerics.scaling import or_else
from .._numerics.structure import namespace
from .._numerics.types import Numbers, Scalar, Vector
from ..problems._sets import AbstractSet, Bound, Box, Curved, as_bound, require_fixed

_SIDES = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])


@final
class Capability(AbstractSet):
    """For each inverter, p² + q² <= rating², 0 <= p <= available, and |q| <= reactive.

    A point holds all p and then all q. The projection is exact, in closed form.

    Args:
        rating: The apparent power, shape (n,).
        available, reactive: Numbers, vectors of shape (n,), or signals.
        least_p, least_q: In the place of 0 and of -`reactive`. Where less power is available than
            `least_p`, p is what is available.
        cuts: Further limits a p + b q <= c, as a capability curve has, shape (n, cuts, 3).

    >>> fes.grids.Capability([5.0], available=3.0).project(jnp.array([9.0, 9.0])).tolist()
    [3.0, 4.0]
    """

    rating: Vector
    available: Bound
    reactive: Bound
    least_p: Bound | None
    least_q: Bound | None
    cuts: Float[Array, "n cuts 3"] | None

    def __init__(
        self,
        rating: Numbers,
        available: Numbers = np.inf,
        reactive: Numbers = np.inf,
        *,
        least_p: Numbers = None,
        least_q: Numbers = None,
        cuts: Numbers = None,
    ) -> None:
        self.rating = as_vector("rating", rating)
        given = {
            "available": available,
            "reactive": reactive,
            "least_p": least_p,
            "least_q": least_q,
        }
        bounds = {name: as_bound(name, v) for name, v in given.items() if v is not None}
        self.available, self.reactive, self.least_p, self.least_q = map(bounds.get, given)
        if common_shape(rating=self.rating, **bounds) != self.rating.shape:
            raise ValueError("rating must have one entry for each inverter.")
        self.cuts = None if cuts is None else as_array("cuts", cuts)
        if self.cuts is not None and (
            self.cuts.ndim != 3 or self.cuts.shape[::2] != (len(self.rating), 3)
        ):
            raise ValueError(f"cuts must have shape (n, cuts, 3), but has {self.cuts.shape}.")

    def check_values(self) -> Outcome:
        least_q = (0.0, "zero") if self.least_q is None else (self.least_q, "least_q")
        return first_failure(
            positive(rating=self.rating),
            finite(cuts=self.cuts),
            ordered(
                0.0 if self.least_p is None else -np.inf, self.available, ("zero", "available")
            ),
            ordered(self.least_p, self.rating, ("least_p", "rating")),
            ordered(least_q[0], self.reactive, (least_q[1], "reactive")),
        )

    @property
    def size(self) -> int:
        return 2 * len(self.rating)

    def _box(self) -> tuple[Vector, Vector]:
        xp = namespace(self)
        p, q = (xp.broadcast_to(v, self.rating.shape) for v in (self.available, self.reactive))
        least_p = xp.zeros_like(p) if self.least_p is None else xp.minimum(self.least_p, p)
        least_q = -q if self.least_q is None else xp.broadcast_to(self.least_q, q.shape)
        return xp.concatenate([least_p, least_q]), xp.concatenate([p, q])

    def _bounds(self) -> list[Bound]:
        bounds = self.available, self.reactive, self.least_p, self.least_q
        return [bound for bound in bounds if bound is not None]

    def entry_bounds(self) -> tuple[Vector, Vector] | None:
        if not all(map(eqx.is_array, self._bounds())):
            return None
        xp, (lower, upper) = namespace(self), self._box()
        rating = xp.tile(self.rating, 2)
        return xp.maximum(lower, -rating), xp.minimum(upper, rating)

    def as_curved(self, size: int) -> Curved:
        cuts = jnp.zeros((len(self.rating), 0, 3)) if self.cuts is None else self.cuts

        def values(u: Vector) -> Vector:
            p, q = u.reshape(2, -1, 1)
            return jnp.append(p**2 + q**2, cuts[..., 0] * p + cuts[..., 1] * q)

        # The disc alone stands for the rating, so that no constraint is there twice.
        return Curved(Box(*self._box()), values, jnp.append(self.rating**2, cuts[..., 2]))

    def project(self, point: Vector) -> Vector:
        require_fixed(*self._bounds())
        (lower, upper), count = jnp.reshape(jnp.array(self._box()), (2, 2, -1)), len(self.rating)
        bounds = jnp.stack([-lower[0], upper[0], -lower[1], upper[1]], axis=1)
        normals = jnp.broadcast_to(jnp.asarray(_SIDES, float), (count, 4, 2))
        if self.cuts is not None:
            lengths = or_else(root((self.cuts[..., :2] ** 2).sum(axis=-1, keepdims=True)), 1.0)
            normals = jnp.concatenate([normals, self.cuts[..., :2] / lengths], axis=1)
            bounds = jnp.concatenate([bounds, (self.cuts / lengths)[..., 2]], axis=1)
        points = as_vector("point", point, self.size).reshape(2, -1).T
        return jax.vmap(_nearest)(points, self.rating, normals, bounds).T.ravel()


def _nearest(point: Vector, radius: Scalar, normals: Array, bounds: Vector) -> Vector:
    """In a disc with normals @ x <= bounds, or NaN if nothing is left. The normals are unit ones.

    It is the point itself, straight inwards on the circle, straight across an edge, or a corner.
    """
    bounds, slack = clip(bounds, -2 * radius, 2 * radius), 16 * epsilon() * radius
    along = jnp.stack([-normals[:, 1], normals[:, 0]], axis=1)
    feet = bounds[:, None] * normals

    def across(x: Array) -> Array:
        return (x[..., None, :] * normals).sum(axis=-1)

    # Edge k is feet[k] + s along[k], for the s that the disc and all other edges leave.
    slopes, room = across(along), bounds - across(feet)
    is_parallel = jnp.abs(slopes) <= 16 * epsilon()
    ends = room / jnp.where(is_parallel, 1.0, slopes)
    half = root(clip(radius**2 - bounds**2, 0, jnp.inf))
    first = jnp.maximum(jnp.where(~is_parallel & (slopes < 0), ends, -jnp.inf).max(axis=1), -half)
    last = jnp.minimum(jnp.where(~is_parallel & (slopes > 0), ends, jnp.inf).min(axis=1), half)
    exists = (jnp.abs(bounds) <= radius) & (first <= last + slack)
    exists &= ~jnp.any(is_parallel & (room < -slack), axis=1)
    place = (along * point).sum(axis=1)
    on_edges = feet + clip(place, first, last)[:, None] * along

    length = root((point**2).sum())
    inwards = point * jnp.where(length > radius, radius / jnp.where(length > radius, length, 1), 1)
    is_straight = (across(point) > bounds) & (first <= place) & (place <= last)
    distances = jnp.where(is_straight, -jnp.inf, (on_edges * (on_edges - 2 * point)).sum(axis=1))
    nearest = on_edges[jnp.argmin(jnp.where(exists, distances, jnp.inf))]
    nearest = jnp.where(exists.any(), nearest, jnp.nan)
    return jnp.where(jnp.all(across(inwards) <= bounds), inwards, nearest)
