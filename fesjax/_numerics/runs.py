"""The derivative of a whole run: in the cheaper mode, and none if the run has failed."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from .._compile.jax_internals import at_top_level
from .._warn import warn
from .linalg import matmul
from .loops import ReverseOnly, batched_like, forward_jacobian
from .types import Flag

Result = TypeVar("Result")

# Numbers to differentiate by, up to which a run is cheaper in forward mode than in reverse.
FEW = 8


def isolating_failures(
    run: Callable[[], Result], succeeded: Callable[[Result], Flag], forward_up_to: float = 0
) -> Result:
    """`run()`, whose slope is NaN if it fails, unless the loss leaves it out.

    Plain arithmetic would give either 0, as at an optimum, or else a NaN that spoils every number
    which the members of a batch share, even if the loss masks this one.
    """
    if at_top_level():
        return run()
    return _isolated(
        eqx.filter_closure_convert(run), succeeded=succeeded, forward_up_to=forward_up_to
    )


@eqx.filter_custom_jvp
def _isolated(run: Callable[[], PyTree], *, succeeded: Callable, forward_up_to: float) -> PyTree:
    return batched_like(run, run())


@_isolated.def_jvp
def _isolated_jvp(
    primals: PyTree, tangents: PyTree, *, succeeded: Callable, forward_up_to: float
) -> PyTree:
    (run,), (change,) = primals, tangents
    direction = ravel_pytree(change)[0]
    forwards = None
    if 0 < len(direction) <= forward_up_to:
        with contextlib.suppress(ReverseOnly):
            forwards = _forward(_Jacobian(*_by_change(run, change)))
    if forwards is not None:
        result, slopes = forwards
        fine = succeeded(result)
        moved = _along(jax.tree.map(lambda slope: jnp.where(fine, slope, 0), slopes), direction)
    else:
        varied, fixed = _by_change(run, change)
        result, derivative = jax.linearize(lambda varied: eqx.combine(varied, fixed)(), varied)
        fine = succeeded(result)
        moved = derivative(jax.tree.map(lambda tangent: jnp.where(fine, tangent, 0), change))
        moved = eqx.filter(moved, eqx.is_inexact_array)

    def unless_failed(tangent: Array) -> Array:
        lost = _lost_p.bind(
            *jnp.broadcast_arrays(direction.sum().astype(tangent.dtype), ~fine, tangent)[:2]
        )
        return jnp.where(fine, tangent, 0) + lost

    return batched_like(run, result), jax.tree.map(unless_failed, moved)


def _by_change(run: PyTree, change: PyTree) -> tuple[PyTree, PyTree]:
    moving = jax.tree.map(lambda tangent: tangent is not None, change, is_leaf=lambda t: t is None)
    return eqx.partition(run, moving, is_leaf=lambda leaf: leaf is None)


def _along(slopes: PyTree, direction: Array) -> PyTree:
    def product(slope: Array) -> Array:
        return matmul(jnp.moveaxis(slope, 0, -1), direction.astype(slope.dtype))

    return jax.tree.map(product, slopes)


class _Jacobian(eqx.Module):
    varied: PyTree
    fixed: PyTree

    def __call__(self) -> tuple[PyTree, PyTree]:
        point, unravel = ravel_pytree(self.varied)
        return forward_jacobian(lambda point: eqx.combine(unravel(point), self.fixed)(), point)


@eqx.filter_custom_jvp
def _forward(jacobian: _Jacobian) -> tuple[PyTree, PyTree]:
    """Its loops have no reverse derivative, so all higher ones are taken forwards too."""
    return batched_like(jacobian, jacobian())


@_forward.def_jvp
def _forward_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    result, slopes = _forward(_Jacobian(*_by_change(*primals, *tangents)))
    return result, _along(slopes, ravel_pytree(tangents)[0])


# A tangent that is NaN where a run has failed, and else zero. Transposed, it is NaN only if the
# loss has a slope in that run's result.
_lost_p = core.Primitive("lost_slope")


def _lost(tangent: Array, failed: Flag) -> Array:
    return jnp.where(failed, jnp.nan, jnp.zeros_like(tangent))


def _lost_in_reverse(cotangent: Array, tangent: object, failed: Flag) -> list[Array | None]:
    # A NaN comes from a function of the failed result, whether the loss then masks that or not.
    unknown = eqxi.unvmap_any(jnp.any(failed & jnp.isnan(cotangent)))
    lax.cond(unknown, functools.partial(jax.debug.callback, _warn_of_failure), lambda: None)
    return [_lost(cotangent, failed & (jnp.abs(cotangent) > 0)), None]


def _lost_in_batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = zip(operands, axes, strict=True)
    leading = (a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return _lost_p.bind(*jnp.broadcast_arrays(*leading)), 0


def _warn_of_failure() -> None:
    warn(
        "A run has failed, and was left out of a gradient. That is right if your loss masks it. If "
        "not, the loss is NaN and its slope means nothing: look at the run's status."
    )


_lost_p.def_impl(_lost)
_lost_p.def_abstract_eval(lambda tangent, failed: tangent)
ad.deflinear2(_lost_p, _lost_in_reverse)
ad.defjvp(_lost_p, lambda change, tangent, failed: _lost_p.bind(change, failed), None)
batching.primitive_batchers[_lost_p] = _lost_in_batch
mlir.register_lowering(_lost_p, mlir.lower_fun(_lost, multiple_results=False))
