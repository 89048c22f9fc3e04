"""The primitives of Equinox and Lineax, on which diffrax is built. Each point is its own batch."""

import functools

from ..._compile.jax_internals import type_of
from ..arrays import Value
from .table import Equation, expanded, rule


@rule("unvmap_any", "unvmap_all", "unvmap_max", "select_if_vmap", lazy=True)
@rule("nontraceable", ignoring="name", lazy=True)
@rule("nonbatchable", ignoring="msg allow_constant_across_batch", lazy=True)
@rule("nondifferentiable_backward", ignoring="msg symbolic", lazy=True)
@rule("maybe_set", ignoring="i_static i_treedef kwargs makes_false_steps", lazy=True)
@rule("linear_solve", ignoring="treedef static flatten", lazy=True)
def _by_its_own_code(equation: Equation, *operands: Value) -> list[Value]:
    """Which is plain JAX, and gets all the parameters."""
    code = functools.partial(equation.primitive.impl, **equation.params)
    return expanded(code, list(map(type_of, equation.invars)), operands)
