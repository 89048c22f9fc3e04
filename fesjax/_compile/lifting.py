"""The floating-point constants of a trace as data, so that editing a number compiles nothing.

Zero, ±1 and exponents stay in, since the compiler and the test for linearity gain by them.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array

from .jax_internals import Operations, opened, scan_counts

# The arrays, and the scalars of each type in one vector, since each argument costs time.
Lifted: TypeAlias = dict[str, Array | np.ndarray]
Place: TypeAlias = tuple[str, int | None]


class Lifter:
    """Collects the constants of one trace. A *site* says where in the trace one stands."""

    def __init__(self) -> None:
        self.places: dict[Hashable, Place] = {}
        self.copies: dict[Hashable, np.ndarray] = {}  # of those that stay in
        self._scalars: dict[str, list[np.ndarray]] = {}
        self._arrays: Lifted = {}

    def take(self, site: Hashable, value: Array, aval: Any, is_exponent: bool) -> Place | None:
        """Where the constant is among the `lifted`, or None if it stays in."""
        if not isinstance(value, jax.Array):  # NumPy's arrays can be changed in place
            value = np.array(value, aval.dtype)  # type: ignore[assignment]
        is_known = not isinstance(value, jax.core.Tracer)
        if is_known and (is_exponent or not _is_data(value)):
            if aval.shape and isinstance(value, np.ndarray):
                self.copies[site] = value
            return None
        if is_known and not aval.shape:
            scalars = self._scalars.setdefault(aval.dtype.name, [])
            self.places[site] = aval.dtype.name, len(scalars)
            scalars.append(np.asarray(value))
        else:
            self.places[site] = str(len(self._arrays)), None
            self._arrays[str(len(self._arrays))] = value
        return self.places[site]

    def lifted(self) -> Lifted:
        return {name: np.array(scalars) for name, scalars in self._scalars.items()} | self._arrays


def _is_data(value: Array) -> bool:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return False
    entries = np.asarray(value)
    if entries.size > 1024:
        return True
    return bool(np.any(np.isfinite(entries) & (entries != 0) & (entries != 1) & (entries != -1)))


def exponents_in(jaxpr: core.Jaxpr) -> set[Hashable]:
    """The sites whose constants are exponents."""
    sites: set[Hashable] = set()
    for equation in reversed(jaxpr.eqns):
        name = equation.primitive.name
        if name == "pow":
            sites |= {(id(equation), 1), id(equation.invars[1])}
        elif (
            name in ("broadcast_in_dim", "convert_element_type")
            and id(equation.outvars[0]) in sites
        ):
            sites |= {(id(equation), 0), id(equation.invars[0])}
    return sites


def can_enter(equation: core.JaxprEqn) -> bool:
    """Whether `evaluate` can build this call or loop again, with other constants inside."""
    name, params = equation.primitive.name, equation.params
    if name == "while":  # under `vmap` it has a condition for each member
        return not opened(params["cond_jaxpr"])[0].outvars[0].aval.shape  # type: ignore[attr-defined]
    if name == "remat2":
        return not params["differentiated"] and isinstance(params["prevent_cse"], bool)
    return name in ("jit", "scan") or name == "cond" and params.keys() == {"branches"}


def evaluate(
    operations: Operations, constants: Lifter, lifted: Lifted, arguments: Sequence[Array]
) -> list[Array]:
    """The traced function, with `lifted` in the place of its own numbers."""

    @functools.cache
    def holds_any(operations: Operations) -> bool:
        jaxpr = opened(operations)[0]
        users = [(jaxpr, jaxpr.outvars), *((equation, equation.invars) for equation in jaxpr.eqns)]
        sites = [(id(user), i) for user, variables in users for i in range(len(variables))]
        known = any(site in constants.places or site in constants.copies for site in sites)
        return known or bool(jaxpr.constvars) or any(map(must_enter, jaxpr.eqns))

    def must_enter(equation: core.JaxprEqn) -> bool:
        return can_enter(equation) and any(map(holds_any, core.jaxprs_in_params(equation.params)))

    def constant(site: Hashable, value: Array) -> Array:
        if site not in constants.places:
            return constants.copies.get(site, value)  # type: ignore[return-value]
        name, index = constants.places[site]
        return lifted[name] if index is None else lax.index_in_dim(lifted[name], index, 0, False)  # type: ignore[return-value]

    def run(operations: Operations, *arguments: Array) -> list[Array]:
        jaxpr, given = opened(operations)
        values = {
            v: constant(id(v), value) for v, value in zip(jaxpr.constvars, given, strict=True)
        }
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def read(user: object, variables: list) -> list[Array]:
            return [
                constant((id(user), i), v.val) if isinstance(v, core.Literal) else values[v]
                for i, v in enumerate(variables)
            ]

        for equation in jaxpr.eqns:
            primitive, operands = equation.primitive, read(equation, equation.invars)
            with equation.ctx.manager:
                if must_enter(equation):
                    results = _entered(run, equation, operands)
                else:
                    results = primitive.bind(
                        *operands, **primitive.get_bind_params(equation.params)
                    )
            results = results if primitive.multiple_results else [results]  # type: ignore[list-item]
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr, jaxpr.outvars)

    return run(operations, *arguments)


def _entered(
    run: Callable[..., list[Array]], equation: core.JaxprEqn, operands: list[Array]
) -> list[Array]:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [functools.partial(run, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, *operands[1:])
    if name == "while":
        first, last = params["cond_nconsts"], len(operands) - len(equation.outvars)
        return lax.while_loop(
            lambda carry: run(params["cond_jaxpr"], *operands[:first], *carry)[0],
            lambda carry: run(params["body_jaxpr"], *operands[first:last], *carry),
            operands[last:],
        )
    body = functools.partial(run, params["jaxpr"])
    if name == "jit":
        return body(*operands)
    if name == "remat2":
        options = {"prevent_cse": params["prevent_cse"], "policy": params["policy"]}
        return jax.checkpoint(body, **options)(*operands)
    first, count = scan_counts(equation)

    def step(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[:first], *carry, *row)
        return results[:count], results[count:]

    start, rows = operands[first : first + count], operands[first + count :]
    carry, rows = lax.scan(step, start, rows, params["length"], params["reverse"], params["unroll"])
    return carry + rows
