"""Loops that run fast forwards and can still be differentiated in both modes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._compile.devices import device_plan
from .._compile.rewriting import without_rule
from .linalg import TINY
from .types import Count, Flag, Vector

Carry = TypeVar("Carry")

_MOST_UNROLLED = 3000  # operations, beyond which the compilation takes too long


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


def rows_of(tree: Carry, index: int | slice | Array | np.ndarray | None) -> Carry:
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


def long_loop(cond: Callable[[Carry], Flag], body: Callable[[Carry], Carry], init: Carry) -> Carry:
    """`lax.while_loop`, which on a GPU takes several masked trips each time that the host waits."""
    if (trips := device_plan().trips_per_wait) == 1:
        return lax.while_loop(cond, body, init)
    masked = jax.jit(lambda carry: (select(cond(carry), body(carry), carry), None))
    unroll = unrolling(lambda: masked(init), trips)
    return lax.while_loop(
        cond,
        lambda carry: lax.scan(lambda c, _: masked(c), carry, length=trips, unroll=unroll)[0],
        init,
    )


def trips_per_wait() -> int:
    """For a loop of unknown length, in which a further trip does no harm."""
    return device_plan().trips_per_wait


def waits_are_free() -> bool:
    """Whether a loop of unknown length costs no more than one that is written out."""
    return device_plan().for_cpu


def short_loop(
    goes_on: Callable[[Carry], Flag], body: Callable[[Carry], Carry], init: Carry, size: int
) -> Carry:
    """`lax.while_loop`, of at most `size` trips. If they are few, a GPU writes them out."""
    if waits_are_free() or size > TINY + 1:
        return lax.while_loop(goes_on, body, init)
    for _ in range(size):
        init = select(goes_on(init), body(init), init)
    return init


def repeated(count: Count, body: Callable[[Carry], Carry], init: Carry) -> Carry:
    return long_loop(
        lambda state: state[0] < count,
        lambda state: (state[0] + 1, body(state[1])),
        (jnp.int32(0), init),
    )[1]


def counted_loop(
    step: Callable[[Count, Carry], Carry], start: Carry, steps: Count | int, limit: int | None
) -> Carry:
    """`steps` trips of `step`. A GPU's are padded to `limit`, so that the host need not wait.

    The padding comes first, and its result is dropped. Masking the last trips instead would keep
    each old carry alive beside the new one, and so copy it.
    """
    if limit is None or device_plan().for_cpu:
        return lax.fori_loop(jnp.int32(0), steps, step, start)

    @jax.jit
    def padded(number: Count, carry: Carry) -> Carry:
        return step(jnp.maximum(number, 0), select(number == 0, start, carry))

    def several(state: tuple[Count, Count, Carry]) -> tuple[Count, Count, Carry]:
        shared, own, carry = state
        # Arithmetic on a number that the batch shares is a launch; on each member's own it is not.
        own = batched_like(carry, own)
        for more in range(count):
            carry = padded((shared if count == 1 else own + more) + steps - trips, carry)
        return shared + count, own + count, carry

    zero = jnp.int32(0)
    count = unrolling(lambda: padded(zero, start), 4)
    trips = -(-limit // count) * count
    return lax.while_loop(lambda state: state[0] < trips, several, (zero, zero, start))[2]


def unrolling(trip: Callable[[], PyTree], most: int) -> int:
    """How many trips of a loop of known length to write out, so that a GPU fuses them into one."""
    if device_plan().for_cpu:
        return 1
    operations = _fusible_operations(jax.make_jaxpr(trip)().jaxpr)
    return max(
        n
        for n in range(1, most + 1)
        if most % n == 0 and (n == 1 or n * operations <= _MOST_UNROLLED)
    )


def _fusible_operations(jaxpr: core.Jaxpr) -> float:
    """Infinite if it holds a loop or a large product, each of which is launched by itself."""
    count = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        is_written_out = name == "scan" and int(params["unroll"]) >= params["length"]
        is_large = name == "dot_general" and any(v.aval.size > TINY**2 for v in equation.invars)  # type: ignore[attr-defined]
        if is_large or name in ("while", "cond", "scan") and not is_written_out:
            return math.inf
        inner = sum(map(_fusible_operations, core.jaxprs_in_params(params)))
        count += 1 + inner * (params["length"] if is_written_out else 1)
    return count


def while_loop(
    cond: Callable[[Carry], Flag],
    body: Callable[[Carry], Carry],
    init: Carry,
    max_steps: int,
    *,
    many_trips: bool = False,
) -> Carry:
    """`lax.while_loop` with a step limit, which becomes a nest of scans when differentiated.

    Under `forward_jacobian` it stays a plain loop. In a batch, `body` also runs on members that
    have finished, and must stay finite there. With `many_trips` it is a `long_loop`.
    """
    init = strongly_typed(init)
    converted = eqx.filter_closure_convert(cond, init), eqx.filter_closure_convert(body, init)
    arrays, others = eqx.partition((*converted, init), eqx.is_array)

    @jax.custom_jvp
    def fesjax_loop(arrays: PyTree) -> PyTree:
        cond, body, init = eqx.combine(arrays, others)
        split, join = componentwise(init)
        _, final = (long_loop if many_trips else lax.while_loop)(
            lambda state: (state[0] < max_steps) & cond(join(state[1])),
            lambda state: (state[0] + 1, split(body(join(state[1])))),
            (jnp.int32(0), split(init)),
        )
        return batched_like(arrays, join(final))

    def rule(primals: PyTree, tangents: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0])
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def bounded(*varied: Array) -> PyTree:
            given = dict(enumerate(leaves)) | dict(zip(moving, varied, strict=True))
            parts = eqx.combine(jax.tree.unflatten(structure, given.values()), others)
            return batched_like(parts, eqxi.while_loop(*parts, max_steps=max_steps, kind="bounded"))

        return jax.jvp(bounded, [leaves[i] for i in moving], [changes[i] for i in moving])

    fesjax_loop.defjvp(rule, symbolic_zeros=True)
    return fesjax_loop(arrays)


class ReverseOnly(TypeError):
    """A function has a `custom_vjp`, as diffrax's default adjoint has."""


def forward_jacobian(fn: Callable[[Vector], Carry], point: Vector) -> tuple[Carry, Carry]:
    """`fn(point)`, and its slopes along a first axis, in one pass that stores nothing.

    Each loop runs for its own length, where reverse mode needs a bound on that, and checkpoints.
    """
    plain = without_rule("fesjax_loop", fn, point)

    def along(direction: Vector) -> tuple[Carry, Carry]:
        value, slope = jax.jvp(plain, (point,), (direction,))
        return value, eqx.filter(slope, eqx.is_inexact_array)

    try:
        return jax.vmap(along, out_axes=(None, 0))(np.eye(len(point), dtype=point.dtype))  # type: ignore[arg-type]
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise ReverseOnly(str(error)) from error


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
