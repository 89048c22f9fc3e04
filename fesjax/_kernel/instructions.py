"""Single operations as LLVM's text, on one number or on one register of `lanes` numbers."""

import itertools
from collections.abc import Sequence

import numpy as np

from .arrays import LookUp
from .scalars import BOOL, INDEX, Scalar

_LONGEST_BLOCK = 1500  # lines
_BYTE = np.dtype(np.uint8)  # which holds a flag in memory
_INTRINSICS = {"abs": "fabs", "fused": "fmuladd"} | {
    name: name for name in ("sqrt", "floor", "ceil", "roundeven", "fma")
}
# For floats, for signed integers, and for unsigned ones or flags.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "", ""),
    "quotient": ("", "sdiv", "udiv"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shl": ("", "shl", "shl"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}
# Within a helper: lane %i holds the point %lane + %i, or else the %last one again.
_OWN_POINT = """%wanted = add i64 %lane, %i
    %is_spare = icmp ugt i64 %wanted, %last
    %point = select i1 %is_spare, i64 %last, i64 %wanted
    %start = mul i64 %point, %stride"""


def _element(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"


class Instructions:
    """The lines of one function, and what they refer to. `wide` says that it is for a register."""

    def __init__(self, lanes: int, library: str) -> None:
        self.lanes, self.library, self.flags = lanes, library, f"<{lanes} x i1>"
        self.lines: list[str] = []
        self.globals: dict[object, str] = {}  # declarations, tables and helpers
        self.numbers, self.label, self._first = itertools.count(), "entry", 0
        self._tables: dict[LookUp, str] = {}
        self._splats: dict[str, str] = {}  # of the present block. Kept longer, they take registers.

    def type(self, dtype: np.dtype, wide: bool) -> str:
        return f"<{self.lanes} x {_element(dtype)}>" if wide else _element(dtype)

    def line(self, text: str) -> str:
        self.lines.append(f"{(name := f'%v{next(self.numbers)}')} = {text}")
        return name

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label, self._splats, self._first = label, {}, len(self.lines)

    def break_long_block(self) -> None:
        """By a branch that is never taken. LLVM's time grows as the square of a block's length."""
        if len(self.lines) - self._first > _LONGEST_BLOCK:
            label, never = f"b{next(self.numbers)}", self.line("icmp slt i64 %last, 0")
            self.lines.append(f"br i1 {never}, label %{label}.never, label %{label}")
            self.start(f"{label}.never")
            self.lines += ['fence syncscope("singlethread") seq_cst', f"br label %{label}"]
            self.start(label)

    def literal(self, number: np.generic, wide: bool) -> str:
        if number.dtype.kind == "f":
            text = f"0x{int(np.float64(number).view(np.uint64)):016X}"
        else:
            text = str(int(number.view(f"i{number.dtype.itemsize}")))
        return f"splat ({_element(number.dtype)} {text})" if wide else text

    def splat(self, name: str, dtype: np.dtype) -> str:
        if name not in self._splats:
            kind, zeros = self.type(dtype, True), f"<{self.lanes} x i32> zeroinitializer"
            first = self.line(f"insertelement {kind} poison, {_element(dtype)} {name}, i32 0")
            self._splats[name] = self.line(f"shufflevector {kind} {first}, {kind} poison, {zeros}")
        return self._splats[name]

    def operation(self, x: Scalar, names: list[str], wide: bool) -> str:
        """Any but a load, with these names for its arguments."""
        op, kind, given = x.op, self.type(x.dtype, wide), x.args[0].dtype
        first = f"{self.type(given, wide)} {names[0]}"
        if op in _BINARY:
            return self.line(f"{_BINARY[op][_COLUMN[given.kind]]} {first}, {names[1]}")
        if op in _INTRINSICS:
            if x.detail is not None:
                names[x.detail] = self.line(f"fneg {kind} {names[x.detail]}")
            function = f"llvm.{_INTRINSICS[op]}.{self._suffix(x.dtype, wide)}"
            return self._call(kind, function, kind, names)
        if op == "select":
            return self.line(f"select {first}, {kind} {names[1]}, {kind} {names[2]}")
        if op == "convert":
            return self._converted(names[0], given, x.dtype, wide)
        if op == "library":
            return self._from_library(x, names, wide)
        return self.line({"neg": f"fneg {first}", "view": f"bitcast {first} to {kind}"}[op])

    def any(self, masks: Sequence[str]) -> str:
        either, *others = masks
        for mask in others:
            either = self.line(f"or {self.flags} {either}, {mask}")
        return self._call("i1", f"llvm.vector.reduce.or.v{self.lanes}i1", self.flags, [either])

    def _suffix(self, dtype: np.dtype, wide: bool) -> str:
        own = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else _element(dtype)
        return f"v{self.lanes}{own}" if wide else own

    def _call(self, result: str, function: str, kind: str, names: Sequence[str]) -> str:
        if function not in self.globals:
            kinds = ", ".join([kind] * len(names))
            self.globals[function] = f"declare {result} @{function}({kinds})"
        return self.line(f"call {result} @{function}({kind} {f', {kind} '.join(names)})")

    def _converted(self, name: str, old: np.dtype, new: np.dtype, wide: bool) -> str:
        source, target = self.type(old, wide), self.type(new, wide)
        if source == target:
            return name
        if old.kind == "f" and new.kind != "f":
            kinds = f"{self._suffix(new, wide)}.{self._suffix(old, wide)}"
            how = "fptosi" if new.kind == "i" else "fptoui"
            return self._call(target, f"llvm.{how}.sat.{kinds}", source, [name])
        if old.kind == "f":
            how = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif new.kind == "f":
            how = "sitofp" if old.kind == "i" else "uitofp"
        elif old == BOOL or new.itemsize > old.itemsize:
            how = "sext" if old.kind == "i" else "zext"
        else:
            how = "trunc"
        return self.line(f"{how} {source} {name} to {target}")

    def _helper(self, name: str, kind: str | None, parameters: str, lines: str) -> None:
        """A function that runs the `lines` for each lane `%i`, and collects their `%own`."""
        result, first, last = "void", "", "ret void"
        if kind:
            result = f"<{self.lanes} x {kind}>"
            first = f"%some = phi {result} [zeroinitializer, %entry], [%more, %each]"
            lines += f"\n%more = insertelement {result} %some, {kind} %own, i64 %i"
            last = f"ret {result} %more"
        self.globals[name] = f"""define internal {result} @{name}({parameters}) #0 {{
            entry: br label %each
            each: %i = phi i64 [0, %entry], [%next, %each]
                {first}
                {lines}
                %next = add i64 %i, 1
                %again = icmp ult i64 %next, {self.lanes}
                br i1 %again, label %each, label %end
            end: {last} }}"""

    def table(self, table: LookUp) -> str:
        if table not in self._tables:
            name = self._tables[table] = f"@table{len(self._tables)}"
            data = table.values.tobytes()
            text = "\\" + data.hex("\\")
            self.globals[name] = f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
        return self._tables[table]

    def load(
        self, dtype: np.dtype, pointer: str, offset: str, lane: int | None, stride: int
    ) -> str:
        """For the points from number `lane` on, which are `stride` apart, or else for all."""
        stored, offsets = _BYTE if dtype == BOOL else dtype, self.type(INDEX, True)
        kind = _element(stored)
        if lane is None:
            place = self.line(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
            return self._converted(self.line(f"load {kind}, ptr {place}"), stored, dtype, False)
        self._helper(
            f"gather.{kind}",
            kind,
            f"ptr %first, i64 %stride, i64 %lane, i64 %last, {offsets} %offsets",
            f"""{_OWN_POINT}
            %offset = extractelement {offsets} %offsets, i64 %i
            %sum = add i64 %start, %offset
            %place = getelementptr {kind}, ptr %first, i64 %sum
            %own = load {kind}, ptr %place""",
        )
        arguments = f"ptr {pointer}, i64 {stride}, i64 {lane}, i64 %last, {offsets} {offset}"
        loaded = self.line(f"call {self.type(stored, True)} @gather.{kind}({arguments})")
        return self._converted(loaded, stored, dtype, True)

    def store(
        self, name: str, dtype: np.dtype, pointer: str, offset: int, lane: int | None, stride: int
    ) -> None:
        """As `load`. A spare lane has computed the same as the last point's."""
        stored = _BYTE if dtype == BOOL else dtype
        kind, values = _element(stored), self.type(stored, True)
        name = self._converted(name, dtype, stored, lane is not None)
        place = self.line(f"getelementptr {kind}, ptr {pointer}, i64 {offset}")
        if lane is None:
            self.lines.append(f"store {kind} {name}, ptr {place}")
            return
        self._helper(
            f"scatter.{kind}",
            None,
            f"ptr %first, i64 %stride, i64 %lane, i64 %last, {values} %values",
            f"""{_OWN_POINT}
            %value = extractelement {values} %values, i64 %i
            %place = getelementptr {kind}, ptr %first, i64 %start
            store {kind} %value, ptr %place""",
        )
        arguments = f"ptr {place}, i64 {stride}, i64 {lane}, i64 %last, {values} {name}"
        self.lines.append(f"call void @scatter.{kind}({arguments})")

    def _from_library(self, x: Scalar, names: list[str], wide: bool) -> str:
        """C's function where the first argument is set, and elsewhere the second."""
        (wanted, usual, *args), kind = names, self.type(x.dtype, wide)
        function, numbers = self.library + x.detail, range(len(args))
        self.globals[function] = f"declare double @{function}({', '.join(['double'] * len(args))})"
        if wide:
            lines = [f"%a{n} = extractelement {kind} %all{n}, i64 %i" for n in numbers]
            own = ", ".join(f"double %a{n}" for n in numbers)
            lines.append(f"%own = call double @{function}({own})")
            function, parameters = f"each.{function}", ", ".join(f"{kind} %all{n}" for n in numbers)
            self._helper(function, "double", parameters, "\n".join(lines))
        if x.args[0].is_known and x.args[0].detail:
            return self._call(kind, function, kind, args)
        label, before, flags = f"b{next(self.numbers)}", self.label, self.type(BOOL, wide)
        anyone = self.any([wanted]) if wide else wanted
        self.lines.append(f"br i1 {anyone}, label %{label}, label %{label}.end, !prof !0")
        self.globals["rarely"] = '!0 = !{!"branch_weights", i32 1, i32 1000}'
        self.start(label)
        called = self._call(kind, function, kind, args)
        rare = self.line(f"select {flags} {wanted}, {kind} {called}, {kind} {usual}")
        self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")
        return self.line(f"phi {kind} [{usual}, %{before}], [{rare}, %{label}]")
