"""A traced function, run again with its tiny arrays taken apart into scalars."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from jax import lax
from jax.extend import core
from jaxtyping import Array, PyTree

from ..jax_internals import Operations, opened, scan_counts
from ..kernels import stored
from .entries import Arithmetic, Value, gathered, is_tiny, put_together, taken_apart
from .known import CALLS, LOOPS


def flat(values: Sequence[Value], variables: Sequence[Any]) -> list[Any]:
    """The scalars and the large arrays in the values of these variables."""
    pairs = zip(values, variables, strict=True)
    return [leaf for value, v in pairs for leaf in (value.ravel() if is_tiny(v.aval) else [value])]


def grouped(leaves: Sequence[Any], variables: Sequence[Any]) -> list[Value]:
    """The inverse of `flat`."""
    given = iter(leaves)
    return [
        gathered([next(given) for _ in range(v.aval.size)], v.aval.shape)
        if is_tiny(v.aval)
        else next(given)
        for v in variables
    ]


class Unroller:
    """Evaluates jaxprs on `Value`s.

    `to_store` names the variables of a jaxpr that are `stored`, and `in_pairs` the while loops that
    take two trips at once.
    """

    def __init__(
        self,
        to_store: Callable[[core.Jaxpr], Collection[core.Var]] = lambda jaxpr: (),
        in_pairs: Callable[[core.JaxprEqn], bool] = lambda loop: False,
    ) -> None:
        self.to_store, self.in_pairs = to_store, in_pairs

    def __call__(
        self, function: Operations, args: Sequence[Value], arithmetic: Arithmetic | None = None
    ) -> list[Value]:
        (jaxpr, constants), arithmetic = opened(function), arithmetic or Arithmetic()
        values = dict(zip(jaxpr.constvars, _apart(constants, jaxpr.constvars), strict=True))
        values.update(zip(jaxpr.invars, args, strict=True))
        kept = self.to_store(jaxpr)

        def read(variable: Any) -> Value:
            literal = isinstance(variable, core.Literal)
            return taken_apart(variable.val, variable.aval) if literal else values[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(read, equation.invars)), arithmetic)
            for variable, result in zip(equation.outvars, results, strict=True):
                values[variable] = (
                    gathered([stored(result.item())], ()) if variable in kept else result
                )
        return list(map(read, jaxpr.outvars))

    def _apply(
        self, equation: core.JaxprEqn, operands: list[Value], arithmetic: Arithmetic
    ) -> list[Value]:
        primitive, params = equation.primitive, equation.params
        if primitive.name in CALLS:
            return self(params[CALLS[primitive.name]], operands, arithmetic)
        if primitive.name in LOOPS:
            loop = {"while": self._while, "scan": self._scan, "cond": self._cond}[primitive.name]
            return loop(equation, operands)
        if all(is_tiny(variable.aval) for variable in (*equation.invars, *equation.outvars)):
            results = arithmetic.written_out(equation, operands)  # type: ignore[arg-type]
            if results is not None:
                return list(results)
        with equation.ctx.manager:  # which holds the settings of the random numbers
            whole = primitive.bind(*_whole(operands, equation.invars), **params)
        return _apart(whole if primitive.multiple_results else [whole], equation.outvars)

    def _while(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        params, carried = equation.params, equation.outvars
        first, last = params["cond_nconsts"], len(operands) - len(carried)

        def goes_on(leaves: list[Array]) -> Value:
            return self(params["cond_jaxpr"], operands[:first] + grouped(leaves, carried))[0][()]

        def body(leaves: list[Array]) -> list[Array]:
            arguments = operands[first:last] + grouped(leaves, carried)
            return flat(self(params["body_jaxpr"], arguments), carried)

        def twice(leaves: list[Array]) -> list[Array]:
            pairs = zip(body(leaves), leaves, strict=True)
            return body([new if new is old else stored(new) for new, old in pairs])

        leaves = flat(operands[last:], carried)
        if self.in_pairs(equation):
            leaves = lax.while_loop(
                lambda carry: goes_on(carry) & goes_on(body(carry)), twice, leaves
            )
        return grouped(lax.while_loop(goes_on, body, leaves), carried)

    def _scan(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        params, body = equation.params, equation.params["jaxpr"]
        first, count = scan_counts(equation)
        last, carried, inner = first + count, equation.outvars[:count], opened(body)[0]

        def step(leaves: list[Array], row: list[Array]) -> tuple[PyTree, PyTree]:
            given = grouped(leaves, carried) + _apart(row, inner.invars[last:])
            results = self(body, operands[:first] + given)
            return flat(results[:count], carried), _whole(results[count:], inner.outvars[count:])

        leaves, rows = lax.scan(
            step,
            flat(operands[first:last], carried),
            _whole(operands[last:], equation.invars[last:]),
            params["length"],
            params["reverse"],
        )
        return grouped(leaves, carried) + _apart(rows, equation.outvars[count:])

    def _cond(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        def branch(function: Operations) -> Callable[[], list[Array]]:
            return lambda: flat(self(function, operands[1:]), equation.outvars)

        branches = list(map(branch, equation.params["branches"]))
        return grouped(lax.switch(operands[0][()], branches), equation.outvars)


def _whole(values: Sequence[Value], variables: Sequence[Any]) -> list[Array]:
    return [put_together(value, v.aval) for value, v in zip(values, variables, strict=True)]


def _apart(arrays: Sequence[Array], variables: Sequence[Any]) -> list[Value]:
    return [taken_apart(array, v.aval) for array, v in zip(arrays, variables, strict=True)]
