"""What is traced, and what tracing a function tells without running it."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from .precision import float_type


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, which then stay known inside `jit`; `jax.numpy` for traced ones."""
    return jnp if is_traced(*trees) else np


def known_equal(first: PyTree, second: PyTree) -> bool:
    """Whether two pytrees are certain to be equal: traced leaves must be the very same."""
    ones, others = jax.tree.leaves(first), jax.tree.leaves(second)
    return len({jax.tree.structure(first), jax.tree.structure(second)}) == 1 and all(
        one is other or not is_traced(one, other) and np.array_equal(one, other)
        for one, other in zip(ones, others, strict=True)
    )


def placeholder(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, float_type())


def inputs_in_use(jaxpr: core.Jaxpr, outputs: Sequence[object]) -> list[bool]:
    """For each input, whether one of the `outputs` may depend on it, by a coarse test."""
    live = set(map(id, outputs))
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in live for variable in equation.outvars):
            live.update(map(id, equation.invars))
    return [id(variable) in live for variable in jaxpr.invars]


def reached_from(seeds: np.ndarray, links: np.ndarray) -> np.ndarray:
    """The flags of `seeds`, and all that a path leads to from those. `links[i, j]` leads to j."""
    while np.any((wider := seeds | seeds @ links) != seeds):
        seeds = wider
    return seeds
