"""A jaxpr as a program in scalars, with nothing left in it that its results do not need."""

import collections
import dataclasses
import functools
from collections.abc import Collection, Iterable

import numpy as np

from .._compile.jax_internals import Operations, opened, type_of
from .arrays import Shape, flat, in_memory
from .rules import algebra, control, elementwise, indexing, moves, random, reductions
from .rules.table import run, scalar_type
from .scalars import (
    F32,
    F64,
    MOST_OPERATIONS,
    TOO_MANY,
    Block,
    Branch,
    Loop,
    Scalar,
    Unsupported,
    building,
)

# Importing these has filled the table.
_RULES = algebra, control, elementwise, indexing, moves, random, reductions


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    block: Block
    operands: dict[int, tuple[Shape, np.dtype]]  # those that it reads, by their number
    results: list[list[Scalar]]
    users: dict[Scalar, list[Scalar]]  # of each scalar, with those that a loop's flag holds back

    @classmethod
    def of(cls, operations: Operations) -> "Program":
        """It raises `Unsupported` for whatever it does not fully know."""
        types = [(type_of(own).shape, scalar_type(own)) for own in opened(operations)[0].invars]
        with building() as block:
            values = run(operations, [in_memory(i, *own) for i, own in enumerate(types)])
            results = [flat([value]) for value in values]
        outputs = [scalar for result in results for scalar in result]
        _fuse(users_of(outputs), set(outputs))
        users = users_of(outputs)
        if len(users) > MOST_OPERATIONS:
            raise Unsupported(TOO_MANY)
        _prune(block, users)
        read = {own.detail for own in users if own.op == "load"}
        return cls(block, {i: own for i, own in enumerate(types) if i in read}, results, users)

    @functools.cached_property
    def is_single(self) -> bool:
        """Whether it computes mostly in single precision."""
        counts = collections.Counter(x.dtype for x in self.users)
        return counts[F32] > counts[F64]

    def varying(self, operands: Collection[int]) -> set[Scalar]:
        """The scalars that differ between points, if only these operands do."""
        todo = [own for own in self.users if own.op == "load" and own.detail in operands]
        found = set(todo)
        while todo:
            new = [user for user in self.users[todo.pop()] if user not in found]
            found.update(new)
            todo += new
        return found


def users_of(outputs: Iterable[Scalar]) -> dict[Scalar, list[Scalar]]:
    """Of every scalar that the outputs need."""
    users: dict[Scalar, list[Scalar]] = {own: [] for own in outputs}
    todo = list(users)
    while todo:
        user = todo.pop()
        for arg in user.args:
            if arg not in users:
                users[arg] = []
                todo.append(arg)
            users[arg].append(user)
        if user.op == "exit":  # a point that has left the loop keeps its value
            carried, flag = user.args
            users[flag].append(carried)
    return users


def _fuse(users: dict[Scalar, list[Scalar]], outputs: set[Scalar]) -> None:
    """a b ± c is rounded once, as in XLA. Chosen here, that is the same at every width."""
    for total in users:
        if total.op not in ("add", "sub") or total.dtype.kind != "f":
            continue
        for place in (1, 0):
            term, other = total.args[place], total.args[1 - place]
            is_own = len(users[term]) == 1 and term not in outputs and term.block is total.block
            if term.op == "mul" and is_own:
                # The detail is the argument to negate.
                total.detail = None if total.op == "add" else 0 if place else 2
                total.op, total.args = "fused", (*term.args, other)
                break


def _prune(block: Block, live: Collection[Scalar]) -> None:
    def is_needed(step: Scalar | Loop | Branch) -> bool:
        if isinstance(step, Scalar):
            return step in live
        for inner in (step.test, step.body) if isinstance(step, Loop) else step.sides:
            _prune(inner, live)
        if isinstance(step, Branch):
            step.merged = [own for own in step.merged if own in live]
            return bool(step.merged)
        step.carried = [own for own in step.carried if own in live]
        step.exits = [own for own in step.exits if own in live]
        return bool(step.exits)

    block.steps = list(filter(is_needed, block.steps))
