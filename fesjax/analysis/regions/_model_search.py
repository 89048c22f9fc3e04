"""The proof is about one steady state of a controller's model. Its first search must find that."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile.programs import executable
from ..._kernel.call import in_kernel
from ..._numerics.types import Input, Output, Scalar, State, Vector
from ...controllers._model_sensitivity import ModelSensitivity, assumed
from ...plants._base import AbstractPlant
from ._proof import LoopNumbers

_SHARES = np.concatenate([np.linspace(1, 0.25, 13)[:-1], 0.25 * 0.5 ** np.arange(8)])
_MOST_SIGNS = 4  # inputs of which all corners are tried


def searching_model(controller: Any) -> ModelSensitivity | None:
    model = controller.sensitivity
    searches = isinstance(model, ModelSensitivity) and model.state is None and model.plant.nx
    return model if searches and not model.is_constant else None


def root_at(model: ModelSensitivity, u: Input, y: Output, start: State | None = None) -> State:
    """The steady state that a step of the controller takes, if the last one was at `start`."""
    steady, w = model.plant.steady_model(), assumed(model.w, y)
    found = steady.settle(u, w, steady.first_guess() if start is None else start, near=True)
    return found.x if found else steady.state(u, w, None)


@executable()
def trusted_share(
    model: ModelSensitivity, plant: AbstractPlant, numbers: LoopNumbers, box: Float[Array, "3 n"]
) -> Scalar:
    """How far from a box's centre, the first row, towards its corners that search is right."""
    if (guess := model.plant.steady_model().first_guess()) is None:
        return jnp.ones(())
    sides, root, w = (
        _sides(plant.nx, plant.nu, callable(model.w)),
        numbers.root,
        numbers.w[: plant.nw],
    )
    points = box[0] + _SHARES[:, None, None] * (jnp.where(sides, box[2], box[1]) - box[0])

    def found(start: State, point: Vector) -> State:
        x, u = jnp.split(point, [plant.nx])
        u = jnp.fmin(jnp.fmax(u, numbers.limits[0]), numbers.limits[1])
        return in_kernel(lambda: root_at(model, u, plant.readout(x, u, w), start))

    cold, warm = jax.vmap(jax.vmap(found, (None, 0)), (0, None))(
        jnp.stack([guess, root]), points.reshape(-1, box.shape[1])
    )
    sizes = jnp.abs(warm) + jnp.abs(guess) + jnp.abs(root)
    agree = jnp.abs(cold - warm) <= 1e-6 * sizes + 1e-14 * sizes.max(axis=1, keepdims=True)
    holds = jnp.cumsum(~agree.reshape(len(_SHARES), -1).all(axis=1)[::-1])[::-1] == 0
    return jnp.max(holds * _SHARES)


def _sides(nx: int, nu: int, needs_state: bool) -> np.ndarray:
    """All corners in a few inputs, and scattered ones in the rest."""
    count = _MOST_SIGNS if needs_state else min(nu, _MOST_SIGNS)
    sides = np.random.default_rng(0).random((2**count, nx + nu)) < 0.5
    exact = min(count, nx + nu)
    sides[:, -exact:] = np.array(list(itertools.product([False, True], repeat=count)))[:, :exact]
    return sides
