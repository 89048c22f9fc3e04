"""What inverters can deliver."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import ordered, positive
from .._arguments.convert import as_vector, common_shape
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import clip, root
from .._numerics.structure import namespace
from .._numerics.types import Numbers, Vector
from ..problems._sets import AbstractSet, Bound, Box, Curved, as_bound, require_fixed


@final
class Capability(AbstractSet):
    """For each inverter, p² + q² <= rating², 0 <= p <= available, and |q| <= reactive.

    A point holds all p and then all q. The projection is exact, in closed form.

    Args:
        rating: The apparent power, shape (n,).
        available, reactive: Numbers, vectors of shape (n,), or signals.

    >>> fes.grids.Capability([5.0], available=3.0).project(jnp.array([9.0, 9.0])).tolist()
    [3.0, 4.0]
    """

    rating: Vector
    available: Bound
    reactive: Bound

    def __init__(
        self, rating: Numbers, available: Numbers = np.inf, reactive: Numbers = np.inf
    ) -> None:
        self.rating = as_vector("rating", rating)
        self.available, self.reactive = (
            as_bound("available", available),
            as_bound("reactive", reactive),
        )
        if (
            common_shape(rating=self.rating, available=self.available, reactive=self.reactive)
            != self.rating.shape
        ):
            raise ValueError("rating must have one entry for each inverter.")

    def check_values(self) -> Outcome:
        return first_failure(
            positive(rating=self.rating),
            ordered(0.0, self.available, ("zero", "available")),
            ordered(0.0, self.reactive, ("zero", "reactive")),
        )

    @property
    def size(self) -> int:
        return 2 * len(self.rating)

    def entry_bounds(self) -> tuple[Vector, Vector] | None:
        if not (eqx.is_array(self.available) and eqx.is_array(self.reactive)):
            return None
        xp = namespace(self)
        p, q = xp.minimum(self.available, self.rating), xp.minimum(self.reactive, self.rating)
        return xp.concatenate([0 * p, -q]), xp.concatenate([p, q])

    def as_curved(self, size: int) -> Curved:
        # The disc alone stands for the rating, so that no constraint is there twice.
        p, q = (
            jnp.broadcast_to(limit, self.rating.shape) for limit in (self.available, self.reactive)
        )
        box = Box(jnp.concatenate([jnp.zeros_like(p), -q]), jnp.concatenate([p, q]))
        return Curved(box, lambda u: (u.reshape(2, -1) ** 2).sum(axis=0), self.rating**2)

    def project(self, point: Vector) -> Vector:
        require_fixed(self.available, self.reactive)
        p, q = as_vector("point", point, self.size).reshape(2, -1)
        p, rating = jnp.where(p < 0, 0.0, p), self.rating
        boxed = jnp.stack([clip(p, 0.0, self.available), clip(q, -self.reactive, self.reactive)])
        outside = (boxed**2).sum(axis=0) > rating**2
        # The answer is then on the circle: straight inwards, or at the corner that cuts that off.
        shrink = rating / jnp.sqrt(jnp.where(outside, p**2 + q**2, 1.0))
        p, q = shrink * p, shrink * q
        cut_p, cut_q = p > self.available, jnp.abs(q) > self.reactive
        p, q = clip(p, 0.0, self.available), clip(q, -self.reactive, self.reactive)

        def remaining(other: Vector) -> Vector:
            return root(jnp.maximum(rating**2 - other**2, 0.0))

        circled = jnp.stack(
            [jnp.where(cut_q, remaining(q), p), jnp.where(cut_p, jnp.sign(q) * remaining(p), q)]
        )
        valid = (self.available >= 0) & (self.reactive >= 0)
        return jnp.where(valid, jnp.where(outside, circled, boxed), jnp.nan).ravel()
