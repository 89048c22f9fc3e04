"""The layout of XLA's interface, the kernels on disk, and a JAX that is newer than any tested."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import fesjax as fes
from fesjax._compile import programs
from fesjax._kernel import ffi

# Our names of structures and fields, where XLA's differ.
STRUCTURES = {
    "Buffer": ffi.Buffer,
    "Args": ffi.Buffers,
    "Rets": ffi.Buffers,
    "Api_Version": ffi.ApiVersion,
    "Metadata": ffi.Metadata,
    "Metadata_Extension": ffi.Extension,
    "Error_Create_Args": ffi.ErrorArguments,
    "Stream_Get_Args": ffi.StreamArguments,
    "Api": ffi.Api,
    "CallFrame": ffi.CallFrame,
}
FIELDS = {
    ("Args", "items"): "args",
    ("Rets", "items"): "rets",
    ("Api", "create_error"): "XLA_FFI_Error_Create",
    ("Api", "unused"): None,
    ("Api", "get_stream"): "XLA_FFI_Stream_Get",
} | {
    ("Metadata_Extension", own): f"extension_base.{own}" for own in ("struct_size", "type", "next")
}


@pytest.mark.skipif(not shutil.which("c++"), reason="it needs a compiler")
def test_the_layout_is_that_of_jaxlibs_header():
    claims = [
        f"XLA_FFI_API_MAJOR == {ffi.VERSION[0]} && XLA_FFI_API_MINOR >= {ffi.VERSION[1]}",
        f"XLA_FFI_Extension_Metadata == {ffi.METADATA_EXTENSION}",
        f"XLA_FFI_Error_Code_INTERNAL == {ffi.INTERNAL_ERROR}",
    ]
    for name, structure in STRUCTURES.items():
        for ours, *_ in structure._fields_:
            if theirs := FIELDS.get((name, ours), ours):
                field, kind = getattr(structure, ours), f"XLA_FFI_{name}"
                claims.append(f"offsetof({kind}, {theirs}) == {field.offset}")
                claims.append(f"sizeof({kind}{{}}.{theirs}) == {field.size}")

    def hold(claims):
        lines = ['#include "xla/ffi/api/c_api.h"', *(f"static_assert({own});" for own in claims)]
        command = ["c++", "-std=c++17", "-fsyntax-only", f"-I{jax.ffi.include_dir()}", "-xc++", "-"]
        return subprocess.run(command, input="\n".join(lines), text=True, capture_output=True)

    assert (done := hold(claims)).returncode == 0, done.stderr
    assert len(claims) > 80 and hold(["offsetof(XLA_FFI_Buffer, data) == 16"]).returncode


def test_a_jax_with_another_interface_gets_vmap_and_the_same_numbers(monkeypatch):
    arguments = fes.scenarios.siso(), {"tau": [1.0, 5.0]}, 7, "tracking_error"
    expected = fes.sweep(*arguments)
    monkeypatch.setattr(ffi, "VERSION", (99, 0))
    monkeypatch.setattr(ffi, "refusal", ffi.refusal.__wrapped__)
    programs.forget_programs()
    try:
        grid = fes.sweep(*arguments)
    finally:
        programs.forget_programs()
    assert "another interface" in grid.engine_reason
    np.testing.assert_allclose(grid.tracking_error, expected.tracking_error, rtol=1e-13)


def python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def test_a_jax_that_has_moved_a_private_name_gets_one_message():
    done = python("import jax._src.core as c, fesjax; del c.EvalTrace; fesjax.Box")
    assert done.stderr.count("Traceback") == 1
    assert (
        f"does not work with JAX {jax.__version__}" in done.stderr and "pip install" in done.stderr
    )


SWEEP = """
import sys, llvmlite.binding as llvm, fesjax as fes
fes.configure(cache={folder!r})
made, emit = [], llvm.TargetMachine.emit_object
llvm.TargetMachine.emit_object = lambda *args: made.append(1) or emit(*args)
grid = fes.sweep(fes.scenarios.siso(), {{"tau": [1.0, 5.0, 7.0]}}, 9, "cost")
print(len(made), grid.engine, grid.cost.values.tolist())
"""


@pytest.mark.slow
def test_kernels_are_kept_on_disk_need_no_compiler_and_outlast_damage(tmp_path):
    def run():
        done = python(SWEEP.format(folder=str(tmp_path)), PATH="")
        assert done.returncode == 0, done.stderr
        return done.stdout.split(maxsplit=1)

    (count, result), files = run(), list(tmp_path.glob("*/fesjax_*-cache"))
    assert int(count) == len(files) > 0 and result.startswith("kernel")
    assert run() == ["0", result]
    files[0].write_bytes(files[0].read_bytes()[:-9])
    assert run() == ["1", result]
