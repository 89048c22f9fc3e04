"""Loops that run fast forwards and can still be differentiated in both modes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._compile.jax_internals import at_top_level
from .linalg import TINY
from .types import Count, Flag

Carry = TypeVar("Carry")


def select(condition: Flag | bool, if_true: Carry, if_false: PyTree) -> Carry:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def strongly_typed(tree: Carry) -> Carry:
    """Python numbers in a carry as arrays, so that its type is the same after one step."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.result_type(leaf)), tree)


def blank_like(fn: Callable[..., Carry], *args: PyTree) -> Carry:
    """Zeros in the shapes of `fn(*args)`, for a carry that the first iteration fills."""
    return jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(fn, *args)
    )


def componentwise(
    example: Carry, wanted: bool = True
) -> tuple[Callable[[Carry], Any], Callable[[Any], Carry]]:
    """Functions that take the tiny vectors of a carry apart into scalars, and put them together.

    Under `vmap` each component is then an array of its own over the batch, which SIMD lanes and
    GPU warps read contiguously.
    """
    leaves, structure = jax.tree.flatten(example)
    tiny = [wanted and jnp.ndim(leaf) == 1 and 0 < len(leaf) <= TINY for leaf in leaves]

    def split(carry: Carry) -> Any:
        pairs = zip(jax.tree.leaves(carry), tiny, strict=True)
        return [
            tuple(leaf[i] for i in range(len(leaf))) if apart else leaf for leaf, apart in pairs
        ]

    def join(parts: PyTree) -> Carry:
        pairs = zip(parts, tiny, strict=True)
        return jax.tree.unflatten(
            structure, [jnp.stack(part) if apart else part for part, apart in pairs]
        )

    return split, join


def recorded(
    step: Callable[[Carry, Count], tuple[Carry, PyTree]], carry: Carry, count: Count, capacity: int
) -> tuple[Carry, PyTree]:
    """`lax.scan` over the first `count` of `capacity` indices. The other rows are zero.

    `count` may be traced, so one compilation serves every length. It has no reverse derivative.
    """
    step = jax.jit(step)  # traced once
    row = jax.eval_shape(step, carry, jnp.int32(0))[1]
    rows = jax.tree.map(lambda column: jnp.zeros((capacity, *column.shape), column.dtype), row)

    def record(k: Count, both: tuple[Carry, PyTree]) -> tuple[Carry, PyTree]:
        carry, row = step(both[0], k)
        write = functools.partial(
            lax.dynamic_update_index_in_dim, index=k, axis=0, allow_negative_indices=False
        )
        return carry, jax.tree.map(write, both[1], row)

    return lax.fori_loop(jnp.int32(0), count, record, (carry, rows))


def joined(pieces: Sequence[PyTree]) -> PyTree:
    """The rows of several pytrees, one after another."""

    def join(*parts: Array) -> Array:
        on_host = all(isinstance(part, np.ndarray) for part in parts)
        return (np if on_host else jnp).concatenate(parts)

    return jax.tree.map(join, *pieces)


def rows_of(tree: Carry, index: int | slice | np.ndarray | None) -> Carry:
    return jax.tree.map(lambda rows: rows[index], tree)


def batched_like(inputs: PyTree, outputs: Carry) -> Carry:
    """`outputs`, with a leading batch axis under `vmap` whenever any of the `inputs` has one.

    A `custom_jvp` function and its rule must both end in this. Under grad(jit(vmap(...))) JAX
    assumes that they place their batch axes alike, and otherwise fails or mixes members up. XLA
    removes the selection again.
    """
    anchor = jnp.array(False)
    for leaf in jax.tree.leaves(eqx.filter(inputs, eqx.is_array)):
        anchor |= _touch(leaf)
    return jax.tree.map(lambda leaf: jnp.where(anchor, leaf, leaf), outputs)


@jax.jit
def _touch(leaf: Array) -> Flag:
    return jnp.any(leaf.ravel()[:1] == leaf.ravel()[:1])


def while_loop(
    cond: Callable[[Carry], Flag], body: Callable[[Carry], Carry], init: Carry, max_steps: int
) -> Carry:
    """`lax.while_loop` with a step limit, which becomes a nest of scans when differentiated.

    In a batch, `body` also runs on members that have finished, and must stay finite there.
    """
    init = strongly_typed(init)
    converted = eqx.filter_closure_convert(cond, init), eqx.filter_closure_convert(body, init)
    return _while_loop((*converted, init), max_steps=max_steps)


@eqx.filter_custom_jvp
def _while_loop(parts: PyTree, *, max_steps: int) -> PyTree:
    cond, body, init = parts
    split, join = componentwise(init)
    _, final = lax.while_loop(
        lambda state: (state[0] < max_steps) & cond(join(state[1])),
        lambda state: (state[0] + 1, split(body(join(state[1])))),
        (jnp.int32(0), split(init)),
    )
    return batched_like(parts, join(final))


@_while_loop.def_jvp
def _while_loop_jvp(primals: PyTree, tangents: PyTree, *, max_steps: int) -> PyTree:
    def bounded(parts: PyTree) -> Any:
        return batched_like(parts, eqxi.while_loop(*parts, max_steps=max_steps, kind="bounded"))

    return eqx.filter_jvp(bounded, primals, tangents)


def isolating_failures(run: Callable[[], Carry], succeeded: Callable[[Carry], Any]) -> Carry:
    """`run()`, through which no derivative flows if it fails.

    Otherwise one NaN member of a batch would spoil the gradient of every number that the members
    share, even when the loss leaves that member out.
    """
    if at_top_level():
        return run()
    return _isolated(eqx.filter_closure_convert(run), succeeded=succeeded)


@eqx.filter_custom_jvp
def _isolated(run: Any, *, succeeded: Any) -> Any:
    return batched_like(run, run())


@_isolated.def_jvp
def _isolated_jvp(primals: PyTree, tangents: PyTree, *, succeeded: Any) -> Any:
    (run,), (change,) = primals, tangents
    moving = jax.tree.map(lambda tangent: tangent is not None, change, is_leaf=lambda t: t is None)
    varied, fixed = eqx.partition(run, moving, is_leaf=lambda leaf: leaf is None)
    result, derivative = jax.linearize(lambda varied: eqx.combine(varied, fixed)(), varied)
    fine = succeeded(result)
    kept = jax.tree.map(lambda tangent: jnp.where(fine, tangent, 0), change)
    return batched_like(run, result), derivative(kept)


def undifferentiated(fn: Callable[..., Carry], *args: Any) -> Carry:
    """`fn(*args)` as a constant. Unlike `stop_gradient` on the result, no tangent enters `fn`."""
    arrays, rest = eqx.partition((eqx.filter_closure_convert(fn, *args), args), eqx.is_array)
    converted, args = eqx.combine(lax.stop_gradient(arrays), rest)
    return converted(*args)


def flatten_floats(tree: Carry) -> tuple[Any, Callable[[Any], Carry]]:
    """The floating-point entries of a pytree as one vector, and the way back."""
    floats, rest = eqx.partition(tree, eqx.is_inexact_array)
    vector, unravel = ravel_pytree(floats)
    return vector.astype(float), lambda vector: eqx.combine(unravel(vector), rest)
