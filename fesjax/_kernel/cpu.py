"""The kernel on a CPU: a handler for XLA, in the same LLVM module, with a point in each lane."""

import collections
import ctypes
import functools
import hashlib
import math
import statistics
import threading
from collections.abc import Callable

import llvmlite.binding as llvm

from .._compile.cache import kept_on_disk
from . import ffi
from .grid import Batch, Prepared
from .program import Program
from .writer import Writer

# Wide vectors are to stay whole, and to spill to aligned places.
TRAITS = """attributes #0 = { nounwind noinline alignstack=64 "frame-pointer"="all"
    "min-legal-vector-width"="512" }"""

_MOST_LINES = 8000  # that further registers may lead to
_lock = threading.Lock()


@functools.cache
def _host() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system. The processor's name then tells.
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine(level: int) -> llvm.TargetMachine:
    triple, *processor = _host()
    return llvm.Target.from_triple(triple).create_target_machine(*processor, opt=level, jit=True)


@functools.cache
def _engine() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))


def lanes_for(program: Program) -> int:
    """Those of one register."""
    return 4 * _scale() * (2 if program.is_single else 1)


def _scale() -> int:
    return 2 if "+avx512f" in _host()[2] else 1  # twice the lanes, and twice the registers


def vectors_for(grid: Batch, columns: int) -> tuple[int, int]:
    """The lanes of a register, and the registers for each number.

    Several registers hide the latency of a short loop, and in a long one they only spill. Many
    spread the work that a row shares, such as its noise, over more points.
    """
    program, lanes = grid.program, lanes_for(grid.program)
    if columns == 1:
        return 1, 1
    varying = program.varying(grid.by_column)
    own = collections.Counter(x.block for x in varying if x.block.depth)
    typical = statistics.median([own[x.block] for x in varying if x.block.depth] or [len(varying)])
    for_latency = 1 + sum(typical <= most * _scale() for most in (24, 100, 300))
    # Within the outermost loop, shared loops are searches and rarely run. The others are steps.
    shared = (x for x in program.users if x.block.depth and x not in varying)
    shared_work = sum(1 if x.block.depth <= 2 else 0.3 for x in shared)
    own_work = sum(count * (1 if block.depth <= 2 else 8) for block, count in own.items())
    wanted = min(max(for_latency, 4 * shared_work // max(own_work, 1)), 32)
    registers = max(min(wanted, _MOST_LINES // max(len(varying), 1)), 1)
    groups = math.ceil(columns / lanes / registers)
    return lanes, math.ceil(columns / lanes / groups)


def _field(name: str, kind: str, pointer: str, *offsets: int) -> str:
    """Lines that load `name`, by following a pointer at each offset but the last."""
    lines = []
    for number, offset in enumerate(offsets, 1):
        own, loaded = (name, kind) if number == len(offsets) else (f"{name}.{number}", "ptr")
        lines.append(f"{own}.at = getelementptr i8, ptr {pointer}, i64 {offset}")
        lines.append(f"{own} = load {loaded}, ptr {own}.at")
        pointer = own
    return "\n".join(lines)


def _handler(grid: Batch, width: int) -> str:
    """It answers XLA's question for its version, or else goes through the grid, row by row."""
    frame, items = ffi.CallFrame, ffi.Buffers.items.offset
    args, rets = frame.args.offset + items, frame.rets.offset + items
    places = [(args, i) for i in range(len(grid.program.operands))]
    places += [(rets, i) for i in range(len(grid.program.results))]
    buffers = "\n".join(
        _field(f"%buffer{number}", "ptr", "%frame", array, 8 * i, ffi.Buffer.data.offset)
        for number, (array, i) in enumerate(places)
    )
    version = ffi.Metadata.api_version.offset + ffi.ApiVersion.major_version.offset
    return f"""@ENTRY.point = global ptr null
        define ptr @ENTRY(ptr %frame) #0 {{
        entry: {_field("%extension", "ptr", "%frame", frame.extension_start.offset)}
            %is_plain = icmp eq ptr %extension, null
            br i1 %is_plain, label %run, label %extended
        extended: {_field("%type", "i32", "%extension", ffi.Extension.type.offset)}
            %asks = icmp eq i32 %type, {ffi.METADATA_EXTENSION}
            br i1 %asks, label %answer, label %run
        answer: {_field("%metadata", "ptr", "%extension", ffi.Extension.metadata.offset)}
            %version = getelementptr i8, ptr %metadata, i64 {version}
            store [2 x i32] [i32 {ffi.VERSION[0]}, i32 {ffi.VERSION[1]}], ptr %version
            %traits = getelementptr i8, ptr %metadata, i64 {ffi.Metadata.traits.offset}
            store i32 0, ptr %traits
            ret ptr null
        run: {buffers}
            %point = load ptr, ptr @ENTRY.point
            {_field("%rows", "i64", "%frame", rets, 0, ffi.Buffer.dims.offset, 0)}
            {_field("%columns", "i64", "%frame", rets, 0, ffi.Buffer.dims.offset, 8)}
            br label %points
        points: %row = phi i64 [0, %run], [%next_row, %points]
            %column = phi i64 [0, %run], [%next_column, %points]
            %left = sub i64 %columns, %column
            %last = sub i64 %left, 1
            {grid.call("%point")}
            %goes_on = icmp sgt i64 %left, {width}
            %further = add i64 %column, {width}
            %below = add i64 %row, 1
            %next_column = select i1 %goes_on, i64 %further, i64 0
            %next_row = select i1 %goes_on, i64 %row, i64 %below
            %again = icmp slt i64 %next_row, %rows
            br i1 %again, label %points, label %end
        end: ret ptr null }}"""


def loaded(text: str, level: int) -> tuple[str, Callable[[], int]]:
    """A name for the module's function `@ENTRY`, and a way to get its address.

    The name follows from the code, so XLA's own cache on disk stays valid.
    """
    described = repr((_host(), llvm.llvm_version_info, level)) + text
    name = f"fesjax_{hashlib.sha256(described.encode()).hexdigest()[:40]}"

    def compiled() -> bytes:
        machine, named = _machine(level), text.replace("@ENTRY", f"@{name}")
        with llvm.create_context() as context, llvm.parse_assembly(named, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            return machine.emit_object(module)

    def address() -> int:
        with _lock:
            if not _engine().get_function_address(name):
                code = llvm.ObjectFileRef.from_data(kept_on_disk(name, compiled))
                _engine().add_object_file(code)
                _engine().finalize_object()
            return _engine().get_function_address(name)

    return name, address


def prepare(grid: Batch, columns: int, is_hot: bool) -> Prepared:
    """The handler calls the point through a pointer, so that XLA need not wait for LLVM."""
    vectors = vectors_for(grid, columns)
    text = Writer(grid.program, grid.by_column, *vectors).text("@ENTRY")
    point_name, point = loaded(f"{text}\n{TRAITS}", int(is_hot))
    name, handler = loaded(f"; {point_name}\n{_handler(grid, math.prod(vectors))}\n{TRAITS}", 0)

    def finish() -> None:
        address = point()
        with _lock:
            cell = _engine().get_global_value_address(f"{name}.point")
        ctypes.c_void_p.from_address(cell).value = address

    return Prepared(name, lambda: ffi.register(name, lambda: ffi.Handler(handler()), "cpu"), finish)
