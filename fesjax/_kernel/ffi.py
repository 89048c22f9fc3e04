"""XLA's interface for foreign functions, as xla/ffi/api/c_api.h lays it out.

Only the fields up to the last one in use are here. A test holds them against jaxlib's header.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, Structure, c_char_p, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax

VERSION = 0, 3  # of the interface, which XLA checks as it takes a handler
METADATA_EXTENSION, INTERNAL_ERROR = 1, 13

_HEAD: list[Any] = [("struct_size", c_size_t), ("extension_start", c_void_p)]


class Buffer(Structure):
    _fields_ = [
        *_HEAD,
        ("dtype", c_int),
        ("data", c_void_p),
        ("rank", c_int64),
        ("dims", POINTER(c_int64)),
    ]


class Buffers(Structure):
    _fields_ = [*_HEAD, ("size", c_int64), ("types", c_void_p), ("items", POINTER(POINTER(Buffer)))]


class ApiVersion(Structure):
    _fields_ = [*_HEAD, ("major_version", c_int), ("minor_version", c_int)]


class Metadata(Structure):
    _fields_ = [("struct_size", c_size_t), ("api_version", ApiVersion), ("traits", ctypes.c_uint32)]


class Extension(Structure):
    _fields_ = [
        ("struct_size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(Metadata)),
    ]


class ErrorArguments(Structure):
    _fields_ = [*_HEAD, ("message", c_char_p), ("errc", c_int)]


class StreamArguments(Structure):
    _fields_ = [*_HEAD, ("ctx", c_void_p), ("stream", c_void_p)]


class Api(Structure):
    _fields_ = [
        *_HEAD,
        ("api_version", ApiVersion),
        ("internal_api", c_void_p),
        ("create_error", CFUNCTYPE(c_void_p, POINTER(ErrorArguments))),
        ("unused", c_void_p * 3),
        ("get_stream", CFUNCTYPE(c_void_p, POINTER(StreamArguments))),
    ]


class CallFrame(Structure):
    _fields_ = [
        ("struct_size", c_size_t),
        ("extension_start", POINTER(Extension)),
        ("api", POINTER(Api)),
        ("ctx", c_void_p),
        ("stage", c_int),
        ("args", Buffers),
        ("rets", Buffers),
    ]


Handler = CFUNCTYPE(c_void_p, POINTER(CallFrame))

_handlers: dict[str, Any] = {}  # XLA never lets go of one
_lock = threading.Lock()


def register(name: str, make: Callable[[], Any], platform: str) -> None:
    """Once for each name."""
    with _lock:
        if name not in _handlers:
            handler = make()
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform=platform)
            _handlers[name] = handler


def python_handler(run: Callable[[CallFrame], None]) -> Any:
    """What `run` raises becomes an error of the program that called it."""

    def handle(pointer: Any) -> int | None:
        frame = pointer.contents
        if frame.extension_start and frame.extension_start[0].type == METADATA_EXTENSION:
            metadata = frame.extension_start[0].metadata[0]
            metadata.api_version = ApiVersion(ctypes.sizeof(ApiVersion), None, *VERSION)
            metadata.traits = 0
            return None
        try:
            run(frame)
        except BaseException as error:  # or ctypes would print it, and report success
            message = f"{type(error).__name__}: {error}".encode()
            size = ctypes.sizeof(ErrorArguments)
            return frame.api[0].create_error(ErrorArguments(size, None, message, INTERNAL_ERROR))
        return None

    return Handler(handle)


@functools.cache
def refusal() -> str | None:
    """Why this XLA takes no handler of that version, if it does not."""
    jax.local_devices(backend="cpu")  # or the registration would wait for them
    try:
        register(f"fesjax_probe_{VERSION}", lambda: python_handler(lambda frame: None), "cpu")
    except jax.errors.JaxRuntimeError as error:
        return f"JAX {jax.__version__} has another interface for kernels ({error})"
    return None
