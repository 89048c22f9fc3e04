"""The kernel on an NVIDIA GPU, with a thread per point. The driver compiles its PTX."""

import contextlib
import ctypes
import functools
import hashlib
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int64, c_void_p
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from .._compile.cache import kept_on_disk
from . import ffi
from .grid import Batch, Prepared
from .program import Program
from .writer import Writer

THREADS = (
    64  # per block. Few, since each takes many registers, and a small grid is to fill the GPU.
)
# The oldest that CUDA 13 serves. The driver compiles it for any newer one.
_PROCESSOR = "nvptx64-nvidia-cuda", "sm_75", "+ptx70"


def lanes_for(program: Program) -> int:
    return 1


def thread_text(grid: Batch, library: str) -> str:
    """`@thread(number, buffers)`, where those are the pointers, and then the rows and columns."""
    count = len(grid.program.operands) + len(grid.result_bytes)
    loads = "\n".join(
        f"%at{i} = getelementptr i64, ptr %buffers, i64 {i}\n%{name} = load {kind}, ptr %at{i}"
        for i, (name, kind) in enumerate(
            [*((f"buffer{i}", "ptr") for i in range(count)), ("rows", "i64"), ("columns", "i64")]
        )
    )
    return f"""{Writer(grid.program, library=library).text("@point")}
        define void @thread(i64 %number, ptr %buffers) #0 {{
        entry: {loads}
            %row = udiv i64 %number, %columns
            %column = urem i64 %number, %columns
            %last = add i64 0, 0
            %is_wanted = icmp ult i64 %row, %rows
            br i1 %is_wanted, label %run, label %end
        run: {grid.call("@point")}
            br label %end
        end: ret void }}
        attributes #0 = {{ nounwind alwaysinline }}"""


def _text(grid: Batch) -> str:
    count = len(grid.program.operands) + len(grid.result_bytes) + 2
    return f"""{thread_text(grid, "__nv_")}
        declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
        declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
        define ptx_kernel void @kernel(ptr byval([{count} x i64]) align 8 %buffers) {{
            %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
            %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
            %blocks = zext i32 %block to i64
            %threads = zext i32 %thread to i64
            %first = mul i64 %blocks, {THREADS}
            %number = add i64 %first, %threads
            call void @thread(i64 %number, ptr %buffers)
            ret void }}"""


def ptx(grid: Batch) -> bytes:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple, *processor = _PROCESSOR
    machine = llvm.Target.from_triple(triple).create_target_machine(*processor)
    with llvm.create_context() as context, llvm.parse_assembly(_text(grid), context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if any(own.name.startswith("__nv_") for own in module.functions):
            from cuda.pathfinder import find_bitcode_lib

            library = llvm.parse_bitcode(Path(find_bitcode_lib("device")).read_bytes(), context)
            library.triple, library.data_layout = module.triple, module.data_layout
            module.link_in(library)
        for own in module.functions:
            if not own.is_declaration and own.name != "kernel":
                own.linkage = "internal"  # so that what is not used is dropped
        module.verify()
        passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        passes.getModulePassManager().run(module, passes)
        return machine.emit_assembly(module).encode()


@functools.cache
def _driver() -> Any:
    return ctypes.CDLL("libcuda.so.1")


def _call(name: str, *args: object) -> None:
    if code := getattr(_driver(), name)(*args):
        _driver().cuGetErrorString(code, byref(message := c_char_p()))
        raise RuntimeError(f"{name} failed with code {code}: {(message.value or b'').decode()}")


def _stream(frame: ffi.CallFrame) -> c_void_p:
    request = ffi.StreamArguments(ctypes.sizeof(ffi.StreamArguments), None, frame.ctx, None)
    if frame.api[0].get_stream(byref(request)):
        raise RuntimeError("XLA gave the kernel no stream")
    return c_void_p(request.stream)


@contextlib.contextmanager
def _on_device_of(stream: c_void_p) -> Iterator[int | None]:
    _call("cuStreamGetCtx", stream, byref(context := c_void_p()))
    _call("cuCtxPushCurrent_v2", context)
    try:
        yield context.value
    finally:
        _call("cuCtxPopCurrent_v2", byref(context))


def launcher(code: bytes) -> Any:
    """A handler for XLA that queues the kernel on XLA's own stream."""
    functions: dict[int | None, c_void_p] = {}  # for each device's context

    def launch(frame: ffi.CallFrame) -> None:
        stream, (rows, columns) = _stream(frame), frame.rets.items[0][0].dims[:2]
        data = [own.items[i][0].data for own in (frame.args, frame.rets) for i in range(own.size)]
        buffers = (c_int64 * (len(data) + 2))(*(own or 0 for own in data), rows, columns)
        with _on_device_of(stream) as context:
            if context not in functions:
                _call("cuModuleLoadData", byref(module := c_void_p()), c_char_p(code))
                _call("cuModuleGetFunction", byref(function := c_void_p()), module, b"kernel")
                functions[context] = function
            shape = -(-rows * columns // THREADS), 1, 1, THREADS, 1, 1
            parameters = (c_void_p * 1)(ctypes.addressof(buffers))
            _call("cuLaunchKernel", functions[context], *shape, 0, stream, parameters, None)

    return ffi.python_handler(launch)


def prepare(grid: Batch, columns: int, is_hot: bool) -> Prepared:
    """As for a CPU."""
    described = repr((_PROCESSOR, llvm.llvm_version_info)) + _text(grid)
    name = f"fesjax_{hashlib.sha256(described.encode()).hexdigest()[:40]}"
    code = functools.partial(kept_on_disk, name, lambda: ptx(grid))
    return Prepared(name, lambda: ffi.register(name, lambda: launcher(code()), "CUDA"))
