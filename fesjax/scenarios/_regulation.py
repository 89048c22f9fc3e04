"""Set-point regulation of any plant."""

from typing import Any

import jax.numpy as jnp

import fesjax as fes


def _times(a: Any, b: Any) -> Any:
    return jnp.matmul(a, b, precision="highest")  # GPUs would round float32 products to ten bits


def _input_error(y: Any, u: Any, reference: Any, inverse: Any, idle: Any) -> Any:
    return 0.5 * (_times(inverse, y - reference) ** 2).sum() + 0.5 * (_times(idle, u) ** 2).sum()


def regulation(
    plant: fes.AbstractPlant,
    *,
    tau: Any = 1.0,
    gamma: Any = 0.5,
    reference: Any = 1.0,
    limit: Any = jnp.inf,
    disturbance: Any = None,
    delay: Any = None,
    max_step: Any = None,
) -> fes.ClosedLoop:
    """u ← proj(u - γ G⁺ (y - reference)), where G⁺ is the pseudo-inverse of the DC gain at u = 0.

    So γ has no unit, and a plant that settles within one period is stable for 0 < γ < 2. With more
    inputs than outputs, the combinations that move no output decay at the same rate. `delay` is as
    in `ClosedLoop`, and `max_step` as in `ProximalGradient`.

    >>> plant = fes.LinearPlant([[-1]], [[50]], [[1]])
    >>> loop = fes.scenarios.regulation(plant, tau=40.0, gamma=0.25)
    >>> round(float(fes.spectral_radius(loop)), 6)
    0.75
    """
    gain, inputs = plant.sensitivity(0.0), fes.Box(-limit, limit)
    # The plain loop refuses an unstable plant or a singular gain, which the cost below would hide.
    plain = fes.NLP(lambda y, u: (y**2).sum())
    fes.ClosedLoop(plant, fes.ProximalGradient(plain, fes.ModelSensitivity(plant), 0.0), tau)
    # A square gain may span many orders of magnitude, which an SVD does not resolve.
    square = plant.nu == plant.ny
    inverse = jnp.linalg.inv(gain) if square else jnp.linalg.pinv(gain)
    idle = jnp.zeros_like(gain) if square else jnp.eye(plant.nu) - _times(inverse, gain)
    cost = fes.Parametric(_input_error, reference=reference, inverse=inverse, idle=idle)
    controller = fes.ProximalGradient(fes.NLP(cost, inputs), gain, gamma=gamma, max_step=max_step)
    return fes.ClosedLoop(plant, controller, tau=tau, disturbance=disturbance, delay=delay)
