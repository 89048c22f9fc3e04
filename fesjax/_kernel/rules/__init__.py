"""What each of JAX's primitives does to arrays of scalars. `table.py` says how to add one."""

from . import algebra, control, elementwise, indexing, libraries, moves, random, reductions

__all__ = [
    "algebra",
    "control",
    "elementwise",
    "indexing",
    "libraries",
    "moves",
    "random",
    "reductions",
]
