"""Functions that treat a batch otherwise than `vmap` would."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._compile.devices import device_plan, using
from .linalg import TINY, at
from .types import Count, Flag


def one_by_one(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` without derivatives, which on a CPU takes the members of a batch in turn."""
    mapped = jax.custom_batching.sequential_vmap(fn) if device_plan().for_cpu else fn
    return lambda *args: mapped(*lax.stop_gradient(args))


def batches_lu() -> bool:
    """A GPU factorises a whole batch in one launch, where each step by hand would take several."""
    return not device_plan().for_cpu


def spares_lapack(size: int) -> bool:
    """Whether a batch of such matrices gets its radii sooner from their powers."""
    return not device_plan().for_cpu or size <= TINY and device_plan().uses_kernel


def map_uneven(fn: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`vmap`, for members whose work differs much. A CPU takes them in turn."""
    return functools.partial(lax.map, fn) if device_plan().for_cpu else jax.vmap(fn)


def only_where(
    needed: Flag | bool, fn: Callable[[PyTree], PyTree], argument: PyTree, otherwise: PyTree
) -> PyTree:
    """`fn(argument)` if needed, else `otherwise`. It has no derivative, and `fn` closes over none.

    Under `vmap`, `lax.cond` would make every member pay for the slowest. Here a CPU serves just the
    members in need, one at a time, and a GPU skips the work if there is none.
    """

    engine = device_plan().engine

    def of_member(argument: PyTree) -> PyTree:
        with using(engine):  # a user's `vmap` traces it again, after this call has ended
            return fn(argument)

    @jax.custom_batching.custom_vmap
    def alone(flag: Flag, argument: PyTree, otherwise: PyTree) -> PyTree:
        if needed is True:
            return fn(argument)
        return lax.cond(flag, lambda: fn(argument), lambda: otherwise)

    @alone.def_vmap
    def as_batch(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        results = _over_flat_batch(of_member)(*_with_batch_axis(size, batched, args))
        return results, jax.tree.map(lambda _: True, results)

    return alone(*jax.tree.map(jnp.asarray, (needed, argument, otherwise)))


def _with_batch_axis(size: int, batched: PyTree, args: PyTree) -> PyTree:
    def full(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else lax.broadcast(leaf, (size,))

    return jax.tree.map(full, list(args), list(batched))


def _over_flat_batch(fn: Callable[[PyTree], PyTree]) -> PyTree:
    @jax.custom_batching.custom_vmap
    def run(needed: Array, arguments: PyTree, results: PyTree) -> PyTree:
        serve = _in_turn if device_plan().for_cpu else _all_at_once
        return serve(fn, needed, arguments, results)

    @run.def_vmap
    def merge_axes(size: int, batched: PyTree, *args: PyTree) -> PyTree:
        flat = jax.tree.map(lambda a: lax.collapse(a, 0, 2), _with_batch_axis(size, batched, args))
        results = run(*flat)
        results = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _in_turn(
    fn: Callable[[PyTree], PyTree], needed: Array, arguments: PyTree, results: PyTree
) -> PyTree:
    def serve(carry: tuple) -> tuple:
        i, results = carry
        result = fn(jax.tree.map(lambda leaf: at(leaf, i), arguments))
        write = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return _next_set(needed, i + 1), jax.tree.map(write, results, result)

    first = _next_set(needed, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0] < len(needed), serve, (first, results))[1]


def _next_set(flags: Array, start: Count) -> Count:
    """The first index from `start` on at which a flag is set, or else their number."""
    places = jnp.arange(len(flags), dtype=jnp.int32)
    return jnp.where(flags & (places >= start), places, len(flags)).min()


def _all_at_once(
    fn: Callable[[PyTree], PyTree], needed: Array, arguments: PyTree, results: PyTree
) -> PyTree:
    def member(needed: Array, argument: PyTree, result: PyTree) -> PyTree:
        return jax.tree.map(functools.partial(jnp.where, needed), fn(argument), result)

    return lax.cond(
        needed.any(), lambda: jax.vmap(member)(needed, arguments, results), lambda: results
    )


def batch_last(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`fn(shared, *arrays)`, which under `vmap` gets the batch as a last axis of all the arrays.

    XLA would put it first, where gathers move single numbers instead of whole rows. The result has
    no derivative.
    """

    @jax.custom_batching.custom_vmap
    def batched(shared: PyTree, *arrays: Array) -> Array:
        return fn(shared, *arrays)

    @batched.def_vmap
    def rule(size: int, mapped: list, shared: PyTree, *arrays: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(mapped[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(mapped))
            return jax.vmap(fn, axes)(shared, *arrays), True
        pairs = zip(arrays, mapped[1:], strict=True)
        whole = (
            array if has else jnp.broadcast_to(array, (size, *array.shape)) for array, has in pairs
        )
        return jnp.moveaxis(
            batched(shared, *(jnp.moveaxis(array, 0, -1) for array in whole)), -1, 0
        ), True

    return batched
