"""A plant from a nonlinear system of python-control."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments.functions import traceable
from .._arguments.parametric import Parametric
from .._arguments.paths import derived, derived_again
from .._compile.signatures import with_fields
from .._numerics.degrees import degree_of
from .._numerics.structure import placeholder
from .._numerics.types import Disturbance, Input, Output, State
from ._base import AbstractPlant
from ._discrete import DiscretePlant
from ._nonlinear import AbstractFunctionPlant, Plant
from ._static import StaticPlant
from ._term import by_index, without_time

Kind = TypeVar("Kind", bound=AbstractFunctionPlant)


class _Output(eqx.Module):
    """g, with a copy of the parameters of f."""

    fn: Parametric = derived("Change it under f.params, and g follows.")

    def __call__(self, *args: Array) -> Output:
        return self.fn(*args)


@derived_again.register(AbstractFunctionPlant)
def with_shared_parameters(plant: Kind, before: Kind) -> Kind:
    if not (isinstance(plant.g, _Output) and isinstance(plant.f, Parametric)):
        return plant
    return with_fields(plant, g=_Output(with_fields(plant.g.fn, values=plant.f.values)))


def from_nlsys(
    system: Any,
    inputs: Sequence[int],
    disturbances: Sequence[int],
    names: dict[str, Any],
    options: dict[str, Any],
) -> AbstractPlant:
    """`options` are further keywords of the plant."""
    if hasattr(system, "syslist"):
        raise TypeError(
            "python-control evaluates an interconnected system in NumPy, which JAX cannot trace. "
            "Convert its parts and join them with series, or write it as one nlsys."
        )
    if system.nstates is None or system.noutputs is None:
        raise ValueError("system leaves its sizes open. Give nlsys its states= and outputs=.")
    if system.dt and "periodic" in options:
        raise ValueError("Only a continuous plant takes periodic=.")
    nx, nu, nw = system.nstates, len(inputs), len(disturbances)
    order, fixed = np.argsort([*inputs, *disturbances]), dict(system.params)
    outfcn = system.outfcn or (lambda t, x, u, params: x[: system.noutputs])

    def of_ours(theirs: Callable[..., Any]) -> Callable[..., Array]:
        def fn(x: State, u: Input, w: Disturbance, params: Mapping[str, Any]) -> Array:
            both = jnp.concatenate([u, w])[order] if nw else u
            value = without_time(lambda t: theirs(t, x, both, {**fixed, **params}))
            return jnp.asarray(value, float).ravel()

        return fn

    f, g, point = of_ours(system.updfcn), of_ours(outfcn), list(map(placeholder, (nx, nu, nw)))

    def trace(params: Mapping[str, Any]) -> None:
        both = Parametric(lambda *at, params: (f(*at, params), g(*at, params)), params=params)
        eqx.filter_eval_shape(lambda both, *at: both(*at), both, *point)

    with traceable("The system's update or output function"):
        trace({})
    params = _traceable_part(fixed, trace)
    names = names | dict(options.pop("names", None) or {})
    if nx == 0:
        h = Parametric(lambda u, w, params: g(jnp.zeros(0), u, w, params), params=params)
        return StaticPlant(h, nu=nu, nw=nw, names=names, **options)

    def output(x: State, w: Disturbance, params: Mapping[str, Any]) -> Output:
        return g(x, jnp.zeros(nu), w, params)

    feedthrough = degree_of(lambda *at: g(*at, {}), point, [0, np.inf, 0]) > 0
    if options.get("periodic") is not None:
        positions = {label: np.array(i) for i, label in enumerate(system.state_labels)}
        options["periodic"] = by_index(options["periodic"], positions)
    functions = (
        Parametric(f, params=params),
        _Output(Parametric(g if feedthrough else output, params=params)),
    )
    options |= {"nx": nx, "nu": nu, "nw": nw, "names": names, "feedthrough": feedthrough}
    if system.dt:
        return DiscretePlant(*functions, dt=system.dt, **options)
    return Plant(*functions, **options)


def _traceable_part(
    params: dict[str, Any], trace: Callable[[Mapping[str, Any]], None]
) -> dict[str, Any]:
    """Those that can be swept. One that sets a size, or goes into NumPy or an `if`, is constant."""

    def works(chosen: dict[str, Any]) -> bool:
        try:
            trace(chosen)
        except (TypeError, ValueError, IndexError):
            return False
        return True

    params = {name: value for name, value in params.items() if not isinstance(value, str)}
    if works(params):
        return params
    return {name: value for name, value in params.items() if works({name: value})}
