"""A program as LLVM's text, for several points at once.

What differs between those points takes `registers` vectors, with a point in each of their `lanes`.
All else is computed once, and its loops and branches are plain ones. Where lanes part ways, a mask
tells which of them count.
"""

import itertools
import math
from collections.abc import Collection, Sequence

from .arrays import LookUp
from .instructions import Instructions
from .program import Program
from .scalars import Block, Branch, Loop, Scalar

_EVERYONE = "splat (i1 1)"


class Writer:
    """Writes the function `void (ptr operands..., ptr results..., i64 last)`.

    The pointers are to the first point's entries. The operands `by_lane`, and all results, have the
    next point's right behind them. The lanes after the `last` repeat that one. `library` starts the
    names of C's functions.
    """

    def __init__(
        self,
        program: Program,
        by_lane: Collection[int] = (),
        lanes: int = 1,
        registers: int = 1,
        library: str = "",
    ) -> None:
        self.program, self.by_lane, self.parts = program, by_lane, range(registers)
        self.out = Instructions(lanes, library)
        self.varying = program.varying(by_lane) if lanes > 1 else set()
        self.names: dict[Scalar, list[str]] = {}  # one for each register, if it is varying
        # The lanes that count. No other may keep a loop running.
        self.active = [_EVERYONE] * registers

    def text(self, name: str) -> str:
        out, program = self.out, self.program
        self.block(program.block)
        for number, result in enumerate(program.results):
            for (offset, x), part in itertools.product(enumerate(result), self.parts):
                value = self.name(x, part if out.lanes > 1 else None)
                lane = part * out.lanes if out.lanes > 1 else None
                out.store(value, x.dtype, f"%result{number}", offset, lane, len(result))
        pointers = [f"ptr noalias %operand{number}" for number in program.operands]
        pointers += [f"ptr noalias %result{number}" for number in range(len(program.results))]
        head = f"define void {name}({', '.join([*pointers, 'i64 %last'])}) #0 {{"
        return "\n".join([*out.globals.values(), head, "entry:", *out.lines, "ret void }"])

    def name(self, x: Scalar, part: int | None) -> str:
        """As that one of the registers, or as a single number."""
        if x.op == "constant":
            return self.out.literal(x.detail, part is not None)
        if part is None or x in self.varying:
            return self.names[x][part or 0]
        return self.out.splat(self.names[x][0], x.dtype)

    def parts_of(self, x: Scalar) -> Sequence[int | None]:
        return self.parts if x in self.varying else [None]

    def names_for(self, x: Scalar, value: Scalar) -> list[str]:
        return [self.name(value, part) for part in self.parts_of(x)]

    def type(self, x: Scalar) -> str:
        return self.out.type(x.dtype, x in self.varying)

    def block(self, block: Block) -> None:
        for step in block.steps:
            if isinstance(step, Scalar):
                self.names[step] = [self.operation(step, part) for part in self.parts_of(step)]
                self.out.break_long_block()
            elif isinstance(step, Loop):
                self.loop(step)
            else:
                (self.both_sides if step.flag in self.varying else self.one_side)(step)

    def operation(self, x: Scalar, part: int | None) -> str:
        if x.op == "select" and x.args[0] not in self.varying:  # a jump is cheaper than a blend
            options = (f"{self.type(x)} {self.name(arg, part)}" for arg in x.args[1:])
            return self.out.line(f"select i1 {self.name(x.args[0], None)}, {', '.join(options)}")
        names, source = [self.name(arg, part) for arg in x.args], x.detail
        if x.op != "load":
            return self.out.operation(x, names, part is not None)
        pointer = self.out.table(source) if isinstance(source, LookUp) else f"%operand{source}"
        stride = math.prod(self.program.operands[source][0]) if source in self.by_lane else 0
        lane = None if part is None else part * self.out.lanes
        return self.out.load(x.dtype, pointer, names[0], lane, stride)

    def masked(self, flags: Sequence[str]) -> list[str]:
        return [
            own if mask == _EVERYONE else self.out.line(f"and {self.out.flags} {mask}, {own}")
            for mask, own in zip(self.active, flags, strict=True)
        ]

    def loop(self, loop: Loop) -> None:
        """It runs while any lane needs it. The others keep those values that are used after it."""
        out, outer, diverges = self.out, self.active, loop.goes_on in self.varying
        label = f"b{next(out.numbers)}"
        firsts = [self.names_for(x, x.args[0]) for x in loop.carried]
        before = out.label
        out.lines.append(f"br label %{label}")
        out.start(label)
        place = len(out.lines)
        out.lines.append("")  # for the carried values, whose next ones have no names yet
        for x in loop.carried:
            self.names[x] = [f"%v{next(out.numbers)}" for _ in self.parts_of(x)]
        entering = self.active = [f"%{label}.{part}" for part in self.parts] if diverges else outer
        self.block(loop.test)
        if diverges:
            self.active = self.masked(self.names[loop.goes_on])
        goes_on = out.any(self.active) if diverges else self.name(loop.goes_on, None)
        out.lines.append(f"br i1 {goes_on}, label %{label}.body, label %{label}.end")
        out.start(f"{label}.body")
        self.block(loop.body)
        kept = {x.args[0] for x in loop.exits if diverges}
        ways = [(out.flags, entering, outer, self.active)] if diverges else []
        for x, first in zip(loop.carried, firsts, strict=True):
            later = self.names_for(x, x.args[1])
            if x in kept:
                later = self.selected(x, self.active, later, self.names[x])
            ways.append((self.type(x), self.names[x], first, later))
        out.lines[place] = "\n".join(
            f"{name} = phi {kind} [{first}, %{before}], [{later}, %{out.label}]"
            for kind, *columns in ways
            for name, first, later in zip(*columns, strict=True)
        )
        out.lines.append(f"br label %{label}")
        out.start(f"{label}.end")
        self.names |= {x: self.names[x.args[0]] for x in loop.exits}
        self.active = outer

    def selected(self, x: Scalar, *flags_and_options: Sequence[str]) -> list[str]:
        kind = self.type(x)
        return [
            self.out.line(f"select {self.out.flags} {flag}, {kind} {this}, {kind} {that}")
            for flag, this, that in zip(*flags_and_options, strict=True)
        ]

    def merge(self, x: Scalar, *ways: tuple[str, Sequence[str]]) -> None:
        """From the names that it has at the end of each of those blocks."""
        columns = ([f"[{name}, %{label}]" for name in names] for label, names in ways)
        self.names[x] = [
            self.out.line(f"phi {self.type(x)} {', '.join(row)}")
            for row in zip(*columns, strict=True)
        ]

    def one_side(self, branch: Branch) -> None:
        out, label, ends = self.out, f"b{next(self.out.numbers)}", []
        flag = self.name(branch.flag, None)
        out.lines.append(f"br i1 {flag}, label %{label}.1, label %{label}.2")
        for number, side in enumerate(branch.sides, 1):
            out.start(f"{label}.{number}")
            self.block(side)
            ends.append([(out.label, self.names_for(x, x.args[number])) for x in branch.merged])
            out.lines.append(f"br label %{label}.end")
        out.start(f"{label}.end")
        for x, *ways in zip(branch.merged, *ends, strict=True):
            self.merge(x, *ways)

    def both_sides(self, branch: Branch) -> None:
        """One after the other, and each only if some lane takes it."""
        out, outer, flags = self.out, self.active, self.names[branch.flag]
        others = [out.line(f"xor {out.flags} {own}, {_EVERYONE}") for own in flags]
        for number, (side, taken) in enumerate(zip(branch.sides, (flags, others), strict=True), 1):
            if not side.steps:
                continue
            self.active, label, before = self.masked(taken), f"b{next(out.numbers)}", out.label
            out.lines.append(f"br i1 {out.any(self.active)}, label %{label}, label %{label}.end")
            out.start(label)
            self.block(side)
            out.lines.append(f"br label %{label}.end")
            self.active, last = outer, out.label
            out.start(f"{label}.end")
            for x in dict.fromkeys(own.args[number] for own in branch.merged):
                if x.block is side:
                    zeros = ["zeroinitializer"] * len(self.names[x])
                    self.merge(x, (before, zeros), (last, self.names[x]))
        for x in branch.merged:
            self.names[x] = self.selected(x, *(self.names_for(x, arg) for arg in x.args))
