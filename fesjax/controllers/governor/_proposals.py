"""What a wrapped controller must propose, for the governed loop to rest at the optimum.

The nearest admissible step to a gradient step is a projected gradient step, but only if that was
not projected already. A controller that solves a QP is given the governor's limits instead.
"""

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._compile.signatures import with_fields
from ..._numerics.scaling import or_else
from ..._numerics.solve import solve
from ..._numerics.types import Matrix, Output, Time
from ...problems._nlp import NLP
from ...problems._sets import Box
from ...signals._base import at_time
from .._base import AbstractController
from .._josephy_newton import JosephyNewton
from .._primal_dual import PrimalDual
from .._proximal_gradient import ProximalGradient
from .._safe_gradient import SafeGradient


def aimed(controller: AbstractController, tightened: NLP) -> AbstractController:
    solves_qp = isinstance(controller, JosephyNewton | SafeGradient)
    return with_fields(controller, problem=tightened) if solves_qp else controller


def propose(
    controller: AbstractController, state: PyTree, y: Output, t: Time
) -> tuple[PyTree, Matrix | None]:
    """Its next state, and the metric in which its step is the steepest, if it has one."""
    if not isinstance(controller, ProximalGradient | PrimalDual):
        return controller.step(state, y, t), None
    free = with_fields(controller.problem, inputs=Box())
    gamma, nu = at_time(controller.gamma, t), len(state.u)
    gamma = jnp.asarray(gamma(state.samples) if callable(gamma) else gamma, float)
    metric = solve(gamma, jnp.eye(nu)) if gamma.ndim == 2 else jnp.eye(nu) / or_else(gamma, 1.0)
    stepped = with_fields(controller, problem=free, max_step=None).step(state, y, t)
    return stepped, (metric + metric.T) / 2
