"""What a figure needs of a run."""

from typing import Protocol

from jaxtyping import Array, Float, PyTree

from .._numerics.types import StatusCode
from ._loop import ClosedLoop
from ._period import Signals


class Record(Protocol):
    """The samples of a run, as a `Trajectory` holds them."""

    t: Float[Array, " rows"]
    x: Float[Array, "rows nx"]
    y: Float[Array, "rows ny"]
    u: Float[Array, "rows nu"]
    w: Float[Array, "rows nw"]
    state: PyTree
    status: StatusCode
    between: Signals | None
    loop: ClosedLoop


def require_single(run: Record) -> None:
    if run.t.ndim != 1:
        raise ValueError(
            f"This is a batch of trajectories, of shape {run.t.shape[:-1]}. "
            "Pick one with jax.tree.map(lambda a: a[i], batch)."
        )
