"""Calls, loops and branches, and the primitives of libraries that are calls of plain JAX."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._compile.jax_internals import Operations, scan_counts, type_of
from ..arrays import Value, counted, each, entries, flat, grouped, loop, position, single, whole
from ..scalars import BOOL, Scalar, Unsupported, branch, constant, select
from .indexing import row_of, written
from .table import Equation, expanded, result_of, rule, run, scalar_type

_OF_JIT = """name inline keep_unused donated_invars compiler_options_kvs ctx_mesh in_shardings
    out_shardings in_layouts out_layouts"""
_OF_DERIVATIVES = "jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros"


@rule("jit", ignoring=_OF_JIT, lazy=True)
@rule("remat2", ignoring="prevent_cse differentiated policy", lazy=True)
def _jit(equation: Equation, *operands: Value, jaxpr: Operations) -> list[Value]:
    return run(jaxpr, operands)


@rule("closed_call", "eval_jaxpr", ignoring="name", lazy=True)
@rule("custom_jvp_call", "custom_vjp_call", ignoring=_OF_DERIVATIVES, lazy=True)
def _call(equation: Equation, *operands: Value, call_jaxpr: Operations) -> list[Value]:
    return run(call_jaxpr, operands)


@rule("custom_vmap_call", ignoring="rule in_tree out_tree", lazy=True)
def _unbatched(equation: Equation, *operands: Value, call: Operations) -> list[Value]:
    return run(call, operands)


@rule("call_hi_primitive", ignoring="_prim", lazy=True)
def _composite(equation: Equation, *operands: Value) -> list[Value]:
    """JAX 0.12 expands some operations only as it lowers them."""
    expand = functools.partial(equation.primitive.to_lojax, **equation.params)
    return expanded(expand, list(map(type_of, equation.invars)), operands)


@rule("custom_linear_solve", lazy=True)
def _solve(equation: Equation, *operands: Value, const_lengths: Any, jaxprs: Any) -> list[Value]:
    first = const_lengths.matvec + const_lengths.vecmat
    own, right_side = operands[first : first + const_lengths.solve], operands[sum(const_lengths) :]
    return run(jaxprs.solve, own + right_side)


@rule("while", lazy=True)
def _while(
    equation: Equation,
    *operands: Value,
    cond_jaxpr: Operations,
    cond_nconsts: int,
    body_jaxpr: Operations,
    body_nconsts: int,
) -> Sequence[Value]:
    """Under a `vmap` within the point, the condition has an entry for each member."""
    last, flags = cond_nconsts + body_nconsts, []

    def goes_on(carried: list[np.ndarray]) -> Scalar:
        flags.append(whole(run(cond_jaxpr, [*operands[:cond_nconsts], *carried])[0]))
        return functools.reduce(operator.or_, flags[0].flat, constant(False, BOOL))

    def step(carried: list[np.ndarray]) -> Sequence[Value]:
        later, going = run(body_jaxpr, [*operands[cond_nconsts:last], *carried]), flags[0]
        if not going.shape:
            return later
        return [
            each(select, np.expand_dims(going, tuple(range(going.ndim, old.ndim))), whole(new), old)
            for new, old in zip(later, carried, strict=True)
        ]

    return loop(operands[last:], goes_on, step)


@rule("scan", ignoring="unroll num_consts num_carry linear ft_in ft_out", lazy=True)
def _scan(
    equation: Equation, *operands: Value, jaxpr: Operations, length: int, reverse: bool
) -> Sequence[Value]:
    first, count = scan_counts(equation)
    blanks = [
        entries(itertools.repeat(constant(0, scalar_type(own))), type_of(own).shape)
        for own in equation.outvars[count:]
    ]

    def step(trip: Scalar, carried: list[np.ndarray]) -> Sequence[Value]:
        number = length - 1 - trip if reverse else trip
        rows = [row_of(x, number) for x in operands[first + count :]]
        results = run(jaxpr, [*operands[:first], *carried[:count], *rows])
        return results[:count] + [
            written(old, [number] + [position(0)] * len(row.shape), whole(row)[None], always)
            for old, row in zip(carried[count:], results[count:], strict=True)
        ]

    always = constant(True, BOOL)
    return counted(length, [*operands[first : first + count], *blanks], step)


@rule("cond", ignoring="branches_platforms", lazy=True)
def _cond(
    equation: Equation, which: Value, *operands: Value, branches: Sequence[Operations]
) -> Sequence[Value]:
    number = whole(which).item()

    def from_(i: int) -> list[Scalar]:
        def own() -> list[Scalar]:
            return flat(run(branches[i], operands))

        return own() if i == len(branches) - 1 else branch(number <= i, own, lambda: from_(i + 1))

    return grouped(from_(0), [type_of(own).shape for own in equation.outvars])


@rule("platform_index")
def _platform(equation: Equation, *, platforms: Sequence[Sequence[str] | None]) -> Value:
    """The branch for a CPU. Those for other devices compute the same in another way."""
    numbers = [i for i, names in enumerate(platforms) if names is None or "cpu" in names]
    if not numbers:
        raise Unsupported("it has code for another kind of device alone")
    return single(constant(numbers[0], result_of(equation)[1]))


@rule("unvmap_any", "unvmap_all", "unvmap_max", "select_if_vmap", lazy=True)
@rule("nontraceable", ignoring="name", lazy=True)
@rule("nonbatchable", ignoring="msg allow_constant_across_batch", lazy=True)
@rule("nondifferentiable_backward", ignoring="msg symbolic", lazy=True)
@rule("maybe_set", ignoring="i_static i_treedef kwargs makes_false_steps", lazy=True)
@rule("linear_solve", ignoring="treedef static flatten", lazy=True)
def _by_its_own_code(equation: Equation, *operands: Value) -> list[Value]:
    """Those of Equinox and Lineax, on which diffrax is built. Each point is its own batch."""
    code = functools.partial(equation.primitive.impl, **equation.params)
    return expanded(code, list(map(type_of, equation.invars)), operands)
