"""The size of the largest proven box, as a metric."""

import functools
import threading
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ..._arguments.checks import finite, nonnegative, positive
from ..._arguments.convert import as_scalar_or_vector, as_vector
from ..._compile.programs import executable
from ..._kernel.formula import Formula
from ..._numerics.structure import is_traced
from ..._numerics.types import Numbers
from ..._warn import warn
from ...signals._base import at_time
from ...simulation._loop import ClosedLoop
from ..certificates._reading import Assumptions, Unprovable
from ._cut import Cut
from ._loop import read_loop
from ._model_search import searching_model, trusted_share
from ._proof import LoopNumbers, Prover, cut_at


@final
class ProvenSize(eqx.Module):
    """The size of the largest box of starts that `certify` proves. `"proven_size"` is this.

    The box is the point of rest ± size · scale in (x, u), within the inputs' limits. The size is 0
    if nothing is proven, and `certify` then gives the reason. It needs no run, and has no slope.

    Args:
        disturbance_bound, scale: As in `certify`.

    >>> plant = fes.Plant(lambda x, u, w: u - x + x**2, lambda x, w: x, nx=1, nu=1, scale=1.0)
    >>> controller = fes.ProximalGradient(fes.NLP(lambda y, u: (u**2).sum()), [[1.0]], 0.25)
    >>> 0.2 < float(fes.measure(fes.ClosedLoop(plant, controller, 1.0), "proven_size")) < 1
    True
    """

    disturbance_bound: Array
    scale: Array | None

    def __init__(self, *, disturbance_bound: Numbers = 0.0, scale: Numbers = None) -> None:
        self.disturbance_bound = as_scalar_or_vector("disturbance_bound", disturbance_bound)
        self.scale = None if scale is None else as_scalar_or_vector("scale", scale)
        finite(disturbance_bound=self.disturbance_bound, scale=self.scale)
        nonnegative(disturbance_bound=self.disturbance_bound)
        positive(scale=self.scale)

    def __call__(self, loop: ClosedLoop) -> Array:
        try:
            return _proven_size(loop, *sized_for(self, loop))
        except Unprovable as failure:
            warn(f"Nothing is certified: {failure}.")
            return jnp.zeros(())


def sized_for(metric: ProvenSize, loop: ClosedLoop) -> tuple[Array, Array]:
    """The bound for each entry of w, and the scale of each of (x, u) or NaN."""
    plant, scale = loop.plant, np.nan if metric.scale is None else metric.scale
    if not plant.nw and not is_traced(metric) and np.any(metric.disturbance_bound):
        raise ValueError("disturbance_bound is given, but the plant has no disturbance.")
    return (
        as_vector("disturbance_bound", metric.disturbance_bound, plant.nw),
        as_vector("scale", scale, plant.nx + plant.nu),
    )


@executable()
def _proven_size(loop: ClosedLoop, bound: Array, scale: Array) -> Array:
    assumed = Assumptions()
    loop, bound, scale = jax.tree.map(_held, (loop, bound, scale))
    formula, numbers = read_loop(loop, assumed)
    found = _largest_p.bind(bound, scale, *numbers[1:], *numbers.operands, formula=formula)
    size, (rest, reach) = found[0], found[1:].reshape(2, -1)
    if model := searching_model(at_time(loop.controller, 0.0)):
        box = jnp.stack([rest, rest - reach, rest + reach])
        size *= trusted_share(model, loop.plant, numbers._replace(operands=[]), box)
    return jnp.where(assumed.hold, size, 0.0)


def _held(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


# The proof runs on the host, where each point follows as many knots and periods as it needs. As a
# primitive, it is described by its formula in a store's fingerprint, where a callback is not.
_largest_p = core.Primitive("largest_proven_box")
_one_at_a_time = threading.Lock()  # devices that share Python's lock only slow each other


@_largest_p.def_abstract_eval
def _result(bound: Any, scale: Any, *_: Any, formula: Formula) -> Any:
    """The size, the point of rest, and how far the box reaches from there."""
    return jax.core.ShapedArray((*scale.shape[:-1], 1 + 2 * scale.shape[-1]), scale.dtype)


def _with_axis(
    arrays: list[Array], axes: list[int | None], *, formula: Formula
) -> tuple[Array, int]:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    moved = (
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    )
    return _largest_p.bind(*moved, formula=formula), 0


def _called_back(*arrays: Array, formula: Formula) -> Array:
    on_host = functools.partial(_on_host, formula)
    return jax.pure_callback(on_host, _result(*arrays, formula=formula), *arrays)


def _on_host(formula: Formula, *given: Array) -> np.ndarray:
    """Points that differ in τ alone share their cut, and a tile may repeat a point."""
    arrays = list(map(np.asarray, given))
    results = np.zeros(_result(*arrays, formula=formula).shape)
    cuts: dict[bytes, Cut] = {}
    known: dict[bytes, np.ndarray] = {}
    for index in np.ndindex(results.shape[:-1]):
        bound, scale, *own = point = [array[index] for array in arrays]
        fields = len(LoopNumbers._fields) - 1
        numbers = LoopNumbers(own[fields:], *own[:fields])
        if (key := _bytes(*point)) not in known:
            with _one_at_a_time:
                known[key] = _largest_box(formula, numbers, bound, scale, cuts)
        results[index] = known[key]
    return results


def _largest_box(
    formula: Formula, numbers: LoopNumbers, bound: np.ndarray, scale: np.ndarray, cuts: dict
) -> np.ndarray:
    try:
        if (key := _bytes(*numbers.operands, numbers.rest, numbers.root, numbers.w)) not in cuts:
            cuts[key] = cut_at(formula, numbers)
        prover = Prover(cuts[key], numbers)
        scale = np.where(np.isnan(scale), prover.scale, scale)
        size = prover.largest(lambda size: prover.around(prover.rest, size * scale, bound))
    except Unprovable:
        return np.concatenate([[0.0], numbers.start, 0 * numbers.start])
    return np.concatenate([[size], prover.rest, size * scale])


def _bytes(*arrays: np.ndarray) -> bytes:
    return b"".join(array.tobytes() for array in arrays)


_largest_p.def_impl(lambda *arrays, formula: jnp.asarray(_on_host(formula, *arrays)))
batching.primitive_batchers[_largest_p] = _with_axis
mlir.register_lowering(_largest_p, mlir.lower_fun(_called_back, multiple_results=False))
