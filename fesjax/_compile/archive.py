"""Compiled programs on disk, found without tracing them.

JAX's own cache is keyed by the lowered program, so a second process would still trace and lower
everything. This key is made of the arguments' structure and of fesjax's source. It exists only if
all of the user's code is in functions of arrays; each of those is traced again, alone, and counts
by its operations and constants. Any other program is left to JAX's cache.
"""

import contextlib
import functools
import importlib.metadata
import os
import pickle
import platform
import threading
import types
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import Mesh
from jaxtyping import PyTree

from .code import UserCode
from .digests import digest
from .snapshots import Opaque, Walk, is_library

_PACKAGES = "jax", "jaxlib", "numpy", "equinox", "diffrax", "optimistix", "optax", "jaxopt"
_TRUSTED = {*_PACKAGES, "fesjax", "builtins", "functools", "operator"}

folder: Path | None = None  # set by `configure`


class Archived(NamedTuple):
    compiled: jax.stages.Compiled
    shapes: PyTree  # of its results
    findings: object


class _Key(Walk):
    def __init__(self) -> None:
        super().__init__()
        self.functions: list[tuple[UserCode, int]] = []

    def parts(self, value: object) -> Iterable[object]:
        if isinstance(value, Mesh):
            return value.axis_names, value.device_ids
        if isinstance(value, UserCode):
            if _package(value.fn) == "fesjax":
                return [value.fn]
            self.functions.append((value, len(value.calls)))
            return [value.traced_digest()]
        if _package(value) not in _TRUSTED:
            raise Opaque
        return super().parts(value)


def _package(value: object) -> str:
    if isinstance(value, types.FunctionType):
        module = value.__globals__.get("__name__", "")
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    return module.partition(".")[0] if is_library(module) else ""


@functools.cache
def source_digest() -> str:
    return digest(*(file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py"))))


@functools.cache
def _machine() -> tuple[object, ...]:
    """Machine code suits one kind of processor, and a home folder may be shared by several."""
    processor = platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    device = jax.local_devices()[0]
    versions = [importlib.metadata.version(name) for name in _PACKAGES]
    hardware = processor, device.device_kind, device.client.platform_version, jax.device_count()
    return source_digest(), versions, platform.python_version(), hardware


class Entry:
    """The place of one program, which is to be compiled under `name`."""

    def __init__(self, folder: Path, name: str, functions: list[tuple[UserCode, int]]) -> None:
        self.name, self._file, self._functions = name, folder / f"fesjax-{name}-cache", functions

    @classmethod
    def of(cls, name: str, description: object) -> "Entry | None":
        if folder is None or not jax.config.values["jax_enable_compilation_cache"]:
            return None
        settings = [item for item in sorted(jax.config.values.items()) if not _is_cosmetic(item[0])]
        key = _Key()
        key.note(_machine(), settings, os.environ.get("XLA_FLAGS"))
        try:
            return cls(folder, f"{name}_{key.digest(description)}", key.functions)
        except (Opaque, RecursionError):
            return None

    def is_faithful(self) -> bool:
        """After tracing: whether the key covers all that the user's functions did."""
        return all(len(own.calls) == calls and own.is_current() for own, calls in self._functions)

    def load(self) -> Archived | None:
        try:
            content = pickle.loads(zlib.decompress(self._file.read_bytes()))
            code, inputs, devices, shapes, findings = content
            _start_lapack()
            by_id = {device.id: device for device in jax.devices()}
            compiled = serialize_executable.deserialize_and_load(
                code,
                inputs,
                jax.tree.structure(shapes),
                execution_devices=[by_id[i] for i in devices],
            )
        except Exception:  # missing or damaged in any way; it will be written again
            return None
        return Archived(compiled, shapes, findings)

    def save(self, built: Archived) -> None:
        with contextlib.suppress(Exception):  # an entry that cannot be written only costs time
            code, inputs, _ = serialize_executable.serialize(built.compiled)
            devices = [own.id for own in built.compiled.runtime_executable().local_devices()]  # type: ignore[union-attr]
            content = pickle.dumps((code, inputs, devices, built.shapes, built.findings))
            draft = self._file.with_name(f"{os.getpid()}-{threading.get_ident()}-cache")
            draft.write_bytes(zlib.compress(content, 1))
            draft.replace(self._file)
            self.drop_copies()

    def drop_copies(self) -> None:
        """Those in JAX's own cache. A program that was loaded from there cannot be saved again."""
        with contextlib.suppress(OSError):
            for file in self._file.parent.glob(f"jit_{self.name}-*"):
                file.unlink()


@functools.cache
def _start_lapack() -> None:
    """jaxlib looks LAPACK's routines up when it first lowers one, and crashes if it never has."""
    jax.jit(jnp.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


def _is_cosmetic(setting: str) -> bool:
    return any(word in setting for word in ("cache", "log", "traceback", "explain"))
