"""The kernel's own program: pure operations on single numbers, in nested loops and branches.

Arithmetic on a `Scalar` adds to the program that is being built. As it does, known numbers are
folded, nothing is computed twice, and what a loop does not change is moved before it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
F32, F64 = np.dtype(np.float32), np.dtype(np.float64)

# Beyond this, XLA's loops over arrays run as fast, and compile sooner.
MOST_OPERATIONS = 40_000
TOO_MANY = f"it takes over {MOST_OPERATIONS:,} operations on single numbers"
_BUDGET = 3 * MOST_OPERATIONS  # for the work of writing it out, of which much is dropped again

FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "quotient": lambda a, b: (a - np.fmod(a, b)) // b,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
_COMPARISONS = frozenset({"lt", "le", "eq", "ne"})
_COMMUTING = frozenset({"add", "mul", "and", "or", "xor"})
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "quotient": 1, "or": 0, "xor": 0}
_NEUTRAL |= {"shl": 0, "shr": 0}


class Unsupported(Exception):
    """The function is left to XLA. The message completes "because ..."."""


@dataclasses.dataclass(eq=False)
class Block:
    depth: int
    repeats: bool = False
    is_open: bool = True  # whether its results can still be used
    steps: "list[Scalar | Loop | Branch]" = dataclasses.field(default_factory=list)


@dataclasses.dataclass(eq=False)
class Loop:
    """Each `carried` has its first and its next value as arguments, and each exit its `carried`."""

    test: Block
    goes_on: "Scalar"
    body: Block
    carried: "list[Scalar]"
    exits: "list[Scalar]"


@dataclasses.dataclass(eq=False)
class Branch:
    """Each of the `merged` has as its arguments the flag, and its value from either side."""

    flag: "Scalar"
    sides: tuple[Block, Block]
    merged: "list[Scalar]"


def _operator(op: str, reflected: bool = False) -> Callable[["Scalar", Any], "Scalar"]:
    def method(self: "Scalar", other: Any) -> "Scalar":
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = like(other, self)
        return apply(op, other, self) if reflected else apply(op, self, other)

    return method


class Scalar:
    """One number of one point. `==` tells whether it is the same one, and `eq` compares values."""

    __slots__ = "op", "dtype", "args", "detail", "block"

    def __init__(
        self, op: str, dtype: np.dtype, args: tuple["Scalar", ...], detail: Any, block: Block
    ) -> None:
        self.op, self.dtype, self.args, self.detail, self.block = op, dtype, args, detail, block

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")  # by fewer bits than there are
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    eq, ne = _operator("eq"), _operator("ne")
    quotient = _operator("quotient")  # of integers, towards zero, by neither 0 nor -1

    def __neg__(self) -> "Scalar":
        return apply("neg", self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Scalar":
        return apply("abs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __invert__(self) -> "Scalar":
        return self ^ ~self.dtype.type(0)

    def __bool__(self) -> bool:
        raise TypeError("A Scalar has no value yet. Use select or branch.")

    @property
    def is_known(self) -> bool:
        return self.op == "constant"

    @property
    def is_nan(self) -> "Scalar":
        return self.ne(self) if self.dtype.kind == "f" else constant(False, BOOL)

    def to(self, dtype: np.dtype) -> "Scalar":
        """As in XLA, a float saturates at the range of an integer, and NaN becomes zero."""
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        if self.is_known and (self.dtype.kind != "f" or dtype.kind == "f"):
            return constant(self.detail.astype(dtype), dtype)
        return emit("convert", dtype, self)

    def view(self, dtype: np.dtype) -> "Scalar":
        if self.is_known:
            return constant(self.detail.view(dtype), dtype)
        return self if dtype == self.dtype else emit("view", dtype, self)


class _Builder:
    def __init__(self, as_formula: bool) -> None:
        self.budget, self.blocks, self.as_formula = _BUDGET, [Block(0)], as_formula
        self.seen: dict[Hashable, Scalar] = {}
        self.homes = self.blocks[:]  # for an operation whose deepest argument has that depth

    @contextlib.contextmanager
    def block(self, repeats: bool = False) -> Iterator[Block]:
        block, homes = Block(len(self.blocks), repeats), self.homes
        last = self.blocks[-1]
        self.homes = [block if home is last and not repeats else home for home in homes] + [block]
        self.blocks.append(block)
        yield block
        self.blocks.pop().is_open, self.homes = False, homes


_builder: ContextVar[_Builder] = ContextVar("builder")


@contextlib.contextmanager
def building(as_formula: bool = False) -> Iterator[Block]:
    """A new program's outermost block. A formula has no other, and keeps its functions' names."""
    token = _builder.set(builder := _Builder(as_formula))
    try:
        with np.errstate(all="ignore"):
            yield builder.blocks[0]
    finally:
        _builder.reset(token)


def in_formula() -> bool:
    return _builder.get().as_formula


def spend(operations: int) -> None:
    """Before work that grows with an array, so that a large function is refused quickly."""
    builder = _builder.get()
    builder.budget -= operations
    if builder.budget < len(builder.seen):
        raise Unsupported(TOO_MANY)


def constant(value: Any, dtype: np.dtype) -> Scalar:
    builder, number = _builder.get(), dtype.type(value)
    key = dtype, number.tobytes()
    if (known := builder.seen.get(key)) is None:
        known = builder.seen[key] = Scalar("constant", dtype, (), number, builder.blocks[0])
    return known


def like(value: Any, other: Scalar) -> Scalar:
    return value if type(value) is Scalar else constant(value, other.dtype)


def emit(op: str, dtype: np.dtype, *args: Scalar, detail: Hashable = None) -> Scalar:
    """The operation may run where its result is not needed, so it must never trap."""
    builder, key = _builder.get(), (op, dtype, detail, args)
    known = builder.seen.get(key)
    if known is None or not known.block.is_open:
        home = builder.homes[max([arg.block.depth for arg in args])]
        known = builder.seen[key] = Scalar(op, dtype, args, detail, home)
        home.steps.append(known)
    return known


def apply(op: str, *args: Scalar) -> Scalar:
    first, last = args[0], args[-1]
    dtype = BOOL if op in _COMPARISONS else first.dtype
    if first.op == "constant":
        if last.op == "constant" and op in FOLDED:
            return constant(FOLDED[op](*(arg.detail for arg in args)), dtype)
        if op in _COMMUTING:
            args = first, last = last, first
    if last.op == "constant" and len(args) == 2:
        if last.detail == _NEUTRAL.get(op):
            return first
        if dtype == BOOL and op in ("and", "or"):
            return first if op == "and" and last.detail else last
        if op == "mul" and dtype.kind != "f" and last.detail == 0:  # not a float: 0 · inf is NaN
            return last
        if op == first.op == "mul" and _is_scaling(last) and _is_scaling(first.args[1]):
            return first.args[0] * (first.args[1] * last)  # as in the slope of ½ x²
    return emit(op, dtype, *args)


def _is_scaling(x: Scalar) -> bool:
    return x.is_known and x.detail in (0.5, 2)


def select(flag: Scalar, if_true: Any, if_false: Any) -> Scalar:
    """One of the two may be a Python number."""
    if_false = like(if_false, if_true)
    if_true = like(if_true, if_false)
    if flag.op == "constant" or if_true is if_false:
        return if_true if flag.detail else if_false
    return emit("select", if_true.dtype, flag, if_true, if_false)


def maximum(a: Scalar, b: Any) -> Scalar:
    """A NaN wins."""
    b = like(b, a)
    a, b = (b, a) if b.is_known else (a, b)
    larger = select(b <= a, a, b) if a.is_known and a.detail == 0 else select(a > b, a, b)
    return select(a.is_nan, a, larger)


def minimum(a: Scalar, b: Any) -> Scalar:
    b = like(b, a)
    a, b = (b, a) if b.is_known else (a, b)
    return select(a.is_nan, a, select(a < b, a, b))


def loop(
    start: Sequence[Scalar],
    goes_on: Callable[[list[Scalar]], Scalar],
    step: Callable[[list[Scalar]], Sequence[Scalar]],
) -> list[Scalar]:
    """`while goes_on(carried): carried = step(carried)`."""
    builder = _builder.get()
    if builder.as_formula:
        return _unrolled(list(start), goes_on, step)
    outer = builder.blocks[-1]
    with builder.block(repeats=True) as test:
        carried = [Scalar("carried", first.dtype, (), None, test) for first in start]
        flag = goes_on(carried)
        with builder.block() as body:
            for own, first, later in zip(carried, start, step(carried), strict=True):
                own.args = first, later
    exits = [Scalar("exit", own.dtype, (own, flag), None, outer) for own in carried]
    outer.steps.append(Loop(test, flag, body, carried, exits))
    pairs = zip(carried, exits, strict=True)
    return [own.args[0] if own.args[1] is own else last for own, last in pairs]


def _unrolled(
    carried: list[Scalar],
    goes_on: Callable[[list[Scalar]], Scalar],
    step: Callable[[list[Scalar]], Sequence[Scalar]],
) -> list[Scalar]:
    while (flag := goes_on(carried)).is_known and flag.detail:
        carried = list(step(carried))
        spend(1)
    if not flag.is_known:
        raise Unsupported("it has a while loop whose length is not fixed")
    return carried


def branch(
    flag: Scalar, if_true: Callable[[], list[Scalar]], if_false: Callable[[], list[Scalar]]
) -> list[Scalar]:
    """A side runs only if some point takes it, where `vmap` would run both."""
    if flag.is_known:
        return if_true() if flag.detail else if_false()
    builder = _builder.get()
    if builder.as_formula:
        return [select(flag, *pair) for pair in zip(if_true(), if_false(), strict=True)]
    outer = builder.blocks[-1]
    with builder.block() as taken:
        these = if_true()
    with builder.block() as other:
        those = if_false()
    merged = [
        Scalar("merged", a.dtype, (flag, a, b), None, outer)
        for a, b in zip(these, those, strict=True)
    ]
    outer.steps.append(Branch(flag, (taken, other), merged))
    return [own.args[1] if own.args[1] is own.args[2] else own for own in merged]
