"""Where each point finds its operands. The points of a batch are laid out in rows and columns."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from .program import Program

_SPARE_LANES = 0.3  # the share of a row that may be wasted


class Batch(NamedTuple):
    """Each buffer has the shape (rows or 1, columns or 1, ...), and each result has both."""

    program: Program
    by_row: Collection[int]  # the numbers of the operands that differ between rows
    by_column: Collection[int]
    result_bytes: Sequence[int]  # of one point

    def call(self, point: str) -> str:
        """Lines that run `point` on the `%buffer`s, at `%row` and `%column` of `%columns`."""
        lines = ["%first = mul i64 %row, %columns", "%both = add i64 %first, %column"]
        places = {(0, 0): "0", (1, 0): "%row", (0, 1): "%column", (1, 1): "%both"}
        buffers = [
            (
                places[number in self.by_row, number in self.by_column],
                math.prod(shape) * kind.itemsize,
            )
            for number, (shape, kind) in self.program.operands.items()
        ]
        buffers += [("%both", size) for size in self.result_bytes]
        for i, (place, size) in enumerate(buffers):
            lines.append(f"%own{i} = getelementptr [{size} x i8], ptr %buffer{i}, i64 {place}")
        pointers = [f"ptr %own{i}" for i in range(len(buffers))]
        return "\n".join([*lines, f"call void {point}({', '.join([*pointers, 'i64 %last'])})"])


class Prepared(NamedTuple):
    """A kernel for a grid, with the work that is left."""

    name: str
    register: Callable[[], None]  # before XLA compiles a program that calls it
    finish: Callable[[], None] = lambda: None  # before that program runs


def outer_axes(batch: Sequence[int], lanes: int) -> int:
    """How many of the axes make up the rows. The fewer vary along a row, the more it shares."""
    for outer in reversed(range(1, len(batch))):
        columns = math.prod(batch[outer:])
        if -columns % lanes <= _SPARE_LANES * (columns + -columns % lanes):
            return outer
    return 0
