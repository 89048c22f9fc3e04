"""Work that only a few members of a batch need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def only_where(needed: Any, fn: Callable[[Any], Any], argument: Any, otherwise: Any) -> Any:
    """`fn(argument)` if needed, else `otherwise`. It has no derivative, and `fn` closes over none.

    Under `vmap`, `lax.cond` would make every member pay for the slowest. Here a CPU serves just the
    members in need, one at a time, and a GPU skips the work if there is none.
    """
    batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (needed, argument, otherwise))
    return jax.tree.map(lambda leaf: leaf[0], _over_flat_batch(fn)(*batch))


def _over_flat_batch(fn: Callable[[Any], Any]) -> Any:
    @jax.custom_batching.custom_vmap
    def run(needed: Any, arguments: Any, results: Any) -> Any:
        serve = _in_turn if jax.default_backend() == "cpu" else _all_at_once
        return serve(fn, needed, arguments, results)

    @run.def_vmap
    def merge_axes(size: int, batched: Any, *args: Any) -> Any:
        def flat(leaf: Any, has_axis: bool) -> Any:
            return lax.collapse(leaf if has_axis else lax.broadcast(leaf, (size,)), 0, 2)

        results = run(*jax.tree.map(flat, list(args), list(batched)))
        results = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    return run


def _in_turn(fn: Callable[[Any], Any], needed: Any, arguments: Any, results: Any) -> Any:
    def serve(carry: tuple) -> tuple:
        waiting, results = carry
        i = jnp.argmax(waiting)
        own = fn(jax.tree.map(lambda leaf: leaf[i], arguments))
        return waiting.at[i].set(False), jax.tree.map(lambda a, b: a.at[i].set(b), results, own)

    return lax.while_loop(lambda carry: carry[0].any(), serve, (needed, results))[1]


def _all_at_once(fn: Callable[[Any], Any], needed: Any, arguments: Any, results: Any) -> Any:
    def member(needed: Any, argument: Any, result: Any) -> Any:
        return jax.tree.map(functools.partial(jnp.where, needed), fn(argument), result)

    return lax.cond(
        needed.any(), lambda: jax.vmap(member)(needed, arguments, results), lambda: results
    )
