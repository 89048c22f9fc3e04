"""A jaxpr as a formula in single numbers, for a proof to read. The kernel's rules write it out."""

from collections.abc import Collection
from typing import Any, NamedTuple

from .._compile.jax_internals import Operations, opened, type_of
from .arrays import LookUp, flat, in_memory
from .program import users_of
from .rules.table import run, scalar_type
from .scalars import Scalar, building


class Node(NamedTuple):
    op: str
    dtype: str
    args: tuple[int, ...]
    detail: Any  # a constant's value; for a load, the operand's number or a table


class Formula(NamedTuple):
    """Plain values alone, so that it can be hashed. Loops are unrolled, and branches selected."""

    nodes: tuple[Node, ...]
    results: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, operations: Operations) -> "Formula":
        """It raises `Unsupported` for whatever it does not fully know."""
        types = [(type_of(own).shape, scalar_type(own)) for own in opened(operations)[0].invars]
        with building(as_formula=True):
            values = run(operations, [in_memory(i, *own) for i, own in enumerate(types)])
            results = [flat([value]) for value in values]
        needed = users_of([scalar for result in results for scalar in result])
        numbers = {scalar: i for i, scalar in enumerate(needed)}
        nodes = (
            Node(own.op, own.dtype.name, tuple(numbers[arg] for arg in own.args), _plain(own))
            for own in needed
        )
        return cls(tuple(nodes), tuple(tuple(numbers[own] for own in row) for row in results))

    def depending_on(self, operands: Collection[int]) -> set[int]:
        """The nodes that do."""
        users: list[list[int]] = [[] for _ in self.nodes]
        for i, node in enumerate(self.nodes):
            for arg in node.args:
                users[arg].append(i)
        todo = [
            i for i, own in enumerate(self.nodes) if own.op == "load" and own.detail in operands
        ]
        found = set(todo)
        while todo:
            todo += (new := [user for user in users[todo.pop()] if user not in found])
            found.update(new)
        return found


def _plain(scalar: Scalar) -> Any:
    if isinstance(scalar.detail, LookUp):
        return tuple(scalar.detail.values.ravel().tolist())
    return scalar.detail.item() if scalar.is_known else scalar.detail
