"""Controllers' states: named tuples that also carry a memory, such as their sensitivity's state."""

import copy
from collections.abc import Iterable
from typing import Self

import jax
from jaxtyping import Array, PyTree


class Remembering:
    """Adds the attribute `memory` to a named tuple, as a leaf of its pytree but not as an entry.

    So a state unpacks into the same entries whatever the sensitivity is.
    """

    memory: PyTree = None

    def __init_subclass__(cls) -> None:
        names = *getattr(cls, "_fields", ()), "memory"
        keys = [jax.tree_util.GetAttrKey(name) for name in names]

        def rebuild(_: None, children: Iterable[PyTree]) -> "Remembering":
            *entries, memory = children
            return cls(*entries).remembering(memory)

        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda state: ([(key, getattr(state, key.name)) for key in keys], None),
            rebuild,
        )

    def remembering(self, memory: PyTree) -> Self:
        """A copy with this memory."""
        state = copy.copy(self)
        state.memory = memory
        return state

    def _replace(self, **changes: Array | None) -> Self:
        return super()._replace(**changes).remembering(self.memory)  # type: ignore[misc]
