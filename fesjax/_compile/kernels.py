"""Where XLA's kernels begin and end on a CPU.

XLA runs a loop as a list of kernels, which it dispatches one by one, and it recomputes shared terms
in each. The two hints here change that. Neither is documented, and XLA ends the process when it
cannot follow one, so they are given only to the versions that they were tested on.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .devices import device_plan

Result = TypeVar("Result")


def as_one_kernel(fn: Callable[..., Result], *args: PyTree) -> Result:
    """`fn(*args)` as a single function in machine code, loops included.

    `fn` must close over no tracer, and call no library: no LAPACK, no product of two matrices, and
    no sum of thousands of floats.
    """
    if not device_plan().takes_hints:
        return fn(*args)
    # jaxlib 0.10 aborts on an argument that turns out to be unused. So each is returned too, and
    # the barrier keeps XLA from copying a constant one into the kernel.
    result, _ = jax.jit(lambda *args: (fn(*args), args))(*jax.lax.optimization_barrier(args))
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def stored(value: Array) -> Array:
    """`value`, computed once for all its users. It is free only within `as_one_kernel`."""
    return set_xla_metadata(_same(value), inlineable="false")


@jax.jit
def _same(value: Array) -> Array:
    return value
