"""Optimisation from the measured cost alone."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments.checks import nonnegative, positive
from .._arguments.convert import as_scalar_or_vector, as_seed, as_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import norm
from .._numerics.scaling import or_else
from .._numerics.types import Count, Input, Numbers, Output, Scalar
from ..problems._nlp import NLP, smooth_cost
from ..problems._penalties import hinges_of
from ._dither import Dithering
from ._frame import Algorithm, as_nlp, first_input
from ._proximal_gradient import step_sizes
from ._step_limit import as_max_step, limited, per_input


class ModelFreeState(NamedTuple):
    """The input, which is `centre` plus a probe in `direction`, and the last measured cost."""

    u: Input
    centre: Input
    direction: Input
    cost: Scalar
    samples: Count


@final
class ModelFree(Algorithm, Dithering):
    """Residual feedback, after He, Bolognani, He, Dörfler and Guan. It needs no sensitivity.

    It applies u = proj(v + δ e), with e uniform on the unit sphere, measures the cost φ, and steps

        v⁺ = proj(v - γ (nu / δ) (φ[k] - φ[k-1]) e).

    On average that is a gradient step. It is noisy, so γ must be well below `ProximalGradient`'s.
    Its stability depends on that noise, so it has no spectral radius. Judge it by the metrics
    `"verdict"` and `"regret"`.

    Args:
        problem: An `NLP` without `outputs`. Limits on y go into its `penalty`.
        gamma: A number, or for a `Box` one per input.
        dither: δ, in the inputs' units: a number, or one per input.
        max_step: As in `ProximalGradient`. It should be above twice the dither.

    >>> problem = fes.NLP(lambda y, u: ((y - 6) ** 2).sum(), fes.Box(-5, 5))
    >>> controller = fes.ModelFree(problem, gamma=2e-4, dither=0.1)
    >>> loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: -3 * u, nu=1), controller, 1.0)
    >>> round(float(fes.simulate(loop, 3000).state.centre[-1, 0]), 2)
    -2.0
    """

    problem: NLP
    gamma: Array
    dither: Array
    seed: Count
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        problem: NLP,
        gamma: Numbers,
        dither: Numbers,
        seed: Numbers = 0,
        *,
        max_step: Numbers = None,
    ) -> None:
        if as_nlp(problem).outputs is not None:
            raise ValueError(
                "ModelFree cannot keep to outputs. Give the limits as penalty=Band(...)."
            )
        self.problem, self.gamma = problem, as_scalar_or_vector("gamma", gamma)
        self.dither, self.seed = as_scalar_or_vector("dither", dither), as_seed(seed)
        self.max_step = as_max_step(max_step)

    def _check_gains(self) -> Outcome:
        return first_failure(nonnegative(gamma=self.gamma), positive(dither=self.dither))

    @property
    def has_radius(self) -> bool:
        return False

    def init(self, u0: Input) -> ModelFreeState:
        u = first_input(self.problem, u0)
        return ModelFreeState(u, u, jnp.zeros_like(u), jnp.zeros(()), jnp.int32(0))

    def _advance(self, state: ModelFreeState, y: Output) -> ModelFreeState:
        problem, inputs, nu = self.problem, self.problem.inputs, len(state.u)
        dither = per_input(self.dither, nu, "dither")
        cost = smooth_cost(problem, y, state.u)
        if problem.penalty:
            hinges = hinges_of(problem.penalty, len(y))
            cost += jnp.sum(hinges.weight * hinges.excess(y))
        slope = nu * (cost - state.cost) * state.direction / dither
        centre = inputs.project(state.centre - step_sizes(self.gamma, inputs, nu) * slope)
        centre = limited(inputs, state.centre, centre, self.max_step)
        draw = jax.random.normal(self.key(state.samples), (nu,), jnp.float32).astype(dither.dtype)
        direction = draw / or_else(norm(draw), 1.0)
        u = limited(inputs, state.u, inputs.project(centre + dither * direction), self.max_step)
        return ModelFreeState(u, centre, direction, cost, state.samples + 1)

    def with_input(self, state: ModelFreeState, u: Input) -> ModelFreeState:
        u = as_vector("u", u, len(state.u))
        return state._replace(u=u, centre=state.centre + (u - state.u))
