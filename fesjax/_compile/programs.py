"""Compiled programs: `jit` that follows a user's edits, with compilation that overlaps tracing.

Inside a user's own `jit`, `vmap` or `grad`, a program is a plain jitted function of that.
"""

import collections
import contextlib
import ctypes
import functools
import gc
import importlib
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .._kernel.call import in_kernel
from .._kernel.grid import Prepared
from .._kernel.lowering import deferring
from .cache import keeping_programs
from .devices import HAS_OLDER_GENERATOR, compiler_options, device_plan, using
from .digests import checked_programs, describe_program, digest
from .functions import freshly_traced
from .jax_internals import Operations, at_top_level, trace_settings
from .scopes import CallScope, call_scope
from .signatures import Pending, Signature, Slot, is_on_users_mesh, split, to_host
from .watching import Call, Unknown, meet_parts, outcome_of, warn_of_changes

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LONG_RUN = 20_000  # periods, beyond which optimised code repays its compilation
_DEBUGGING = "jax_debug_nans", "jax_debug_infs"  # these act on `jit` alone


class Recent(collections.OrderedDict[Hashable, Result]):
    """The values for the most recent keys."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size, self._lock = size, threading.RLock()

    def find(self, key: Hashable) -> Result | None:
        with self._lock:
            if (value := self.get(key)) is not None:
                self.move_to_end(key)
            return value

    def keep(self, key: Hashable, value: Result) -> Result:
        with self._lock:
            self.pop(key, None)  # the old key may hold on to an old function
            self[key] = value
            if len(self) > self._size:
                self.popitem(last=False)
        return value


class Build:
    """One version of a program: its trace, and what the user's code gave in it."""

    def __init__(
        self,
        now: CallScope,
        fn: Callable[..., PyTree],
        signature: Signature,
        arrays: list[Array] | None,
    ) -> None:
        """It is traced on the `arrays` for use within another trace, or else on the signature."""

        def flat(*arrays: Array) -> list[Array]:
            args, kwargs = signature.filled(arrays)
            outputs, self.result = split(fn(*args, **kwargs))
            return outputs

        flat.__name__ = fn.__name__.strip("_")
        calls: dict[Call, None] = {}
        with now.having(calls=calls, is_trial=False), _tracing(now):
            if arrays is None:
                self.traced = jax.jit(flat).trace(*signature.abstract())
                self.operations = self.traced.jaxpr
                if len(self.operations.in_avals) != len(signature.abstract()):
                    raise jax.errors.UnexpectedTracerError(
                        "A function of the loop holds a traced number from a jit, vmap or grad "
                        "that has ended. Build the loop again outside of that."
                    )
            else:
                self.operations = jax.make_jaxpr(jax.jit(flat))(*arrays)
                checked_programs.update(
                    e.params["jaxpr"] for e in self.operations.eqns if "jaxpr" in e.params
                )
            self.outcomes = {call: outcome_of(call, now) for call in calls}
        self._lock = threading.Lock()
        self._compiled: Future[jax.stages.Compiled] | None = None
        # For a program that is traced in every call: the last code that it came to, compiled.
        self.earlier: dict[Hashable, Future[jax.stages.Compiled]] = {}
        self.memory: int | None = None  # kept, since XLA takes milliseconds to tell it

    def is_current(self, now: CallScope) -> bool:
        return all(outcome_of(call, now) == outcome for call, outcome in self.outcomes.items())

    def compiled(self, now: CallScope, optimised: bool) -> Future[jax.stages.Compiled]:
        """Starts the compilation on first use."""
        with self._lock:
            if self._compiled is None or _has_failed(self._compiled):
                with _tracing(now), deferring(is_hot=optimised) as kernels:
                    lowered = self.traced.lower()
                code = None
                if any(isinstance(outcome, Unknown) for outcome in self.outcomes.values()):
                    described = describe_program(self.operations)
                    code = digest(lowered.as_text()), described.digest, described.callbacks
                self._compiled = self.earlier.get(code)
                if self._compiled is None or _has_failed(self._compiled):
                    options = compiler_options(optimised)
                    self._compiled = _compilers().submit(_compile, lowered, options, kernels)
                self.earlier = {} if code is None else {code: self._compiled}
            return self._compiled


# A compiled program takes some 20 MiB, and 200 of the 65,530 memory mappings that Linux allows.
_compiled_builds: Recent[Build] = Recent(48)
_traced_builds: Recent[Build] = Recent(128)


def forget_programs() -> None:
    _compiled_builds.clear()
    _traced_builds.clear()


class Executable(Generic[Arguments, Result]):
    """`fn`, compiled once for each signature of its arguments, whose arrays may change freely."""

    def __init__(
        self, fn: Callable[Arguments, Result], optimised: bool | None, as_kernel: bool = False
    ) -> None:
        """`optimised` is for what runs longer than it compiles. With None, it is only ever traced.

        `as_kernel` puts all of it `in_kernel`, unless it is part of another program.
        """
        self._fn, self._optimised, self._as_kernel = fn, optimised, as_kernel

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return self._start((args, kwargs), waits=True)

    def for_steps(self, steps: float) -> "Executable[Arguments, Result]":
        """For a program that runs a loop: the one that suits so many steps."""
        return self._for_long_runs if steps > _LONG_RUN else self

    @functools.cached_property
    def _for_long_runs(self) -> "Executable[Arguments, Result]":
        return Executable(self._fn, True, self._as_kernel)

    def later(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """Starts the compilation. The arrays are `Pending`, for `to_host` or another program."""
        return self._start((args, kwargs), waits=False)

    def operations(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Operations:
        with call_scope() as now:
            return self._build(now, (args, kwargs), not at_top_level())[1].operations

    def memory(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> int:
        """The bytes that the compiled program needs on one device, as far as XLA tells."""
        with call_scope() as now:
            build = self._build(now, (args, kwargs), False)[1]
            if build.memory is None:
                sizes = build.compiled(now, bool(self._optimised)).result().memory_analysis()
                kinds = "temp", "output", "argument"
                build.memory = sum(getattr(sizes, f"{kind}_size_in_bytes", 0) for kind in kinds)
        return build.memory

    def blank(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        """The result with zeros for its arrays. Nothing is compiled."""
        with call_scope() as now:
            result = self._build(now, (args, kwargs), not at_top_level())[1].result
        return result.filled(map(_zeros, result.abstract()))

    def _start(self, arguments: tuple[tuple, dict], waits: bool) -> Result:
        if jax.config.values["jax_disable_jit"]:
            return self._fn(*arguments[0], **arguments[1])
        is_inner = not at_top_level() or any(jax.config.values[name] for name in _DEBUGGING)
        with call_scope() as now:
            arrays, build = self._build(now, arguments, is_inner)
            if is_inner:
                return build.result.filled(core.jaxpr_as_fun(build.operations)(*arrays))
            compiled = build.compiled(now, bool(self._optimised))

        def run() -> list[Array]:
            ready = [
                to_host(a) if isinstance(a, Pending) or is_on_users_mesh(a) else a for a in arrays
            ]
            return compiled.result()(*ready)

        if waits:
            return build.result.filled(run())
        once = functools.cache(run)
        return build.result.filled(
            Pending(a.shape, a.dtype, lambda i=i: once()[i])  # type: ignore[misc]
            for i, a in enumerate(build.result.abstract())
        )

    def _build(self, now: CallScope, given: PyTree, is_inner: bool) -> tuple[list[Array], Build]:
        # A user's own program may be differentiated, split over devices or exported. A kernel not.
        with using("vmap" if is_inner and now.calls is None else None):
            return self._found(now, given, is_inner)

    def _found(self, now: CallScope, given: PyTree, is_inner: bool) -> tuple[list[Array], Build]:
        builds = _traced_builds if is_inner or self._optimised is None else _compiled_builds
        setting = self, is_inner, trace_settings(), device_plan()
        describe = _abstract_value if is_inner else Slot.of
        arrays, signature = split(given, describe)
        # Only trees that need nothing more are keys, and so is all within another program.
        build = builds.find((setting, signature))
        if build is None and now.calls is None:
            arrays, signature = split(freshly_traced(given), describe)
            build = builds.find((setting, signature))
        if build is None or build not in now.known and not build.is_current(now):
            abstract = [_abstract_value(a) for a in arrays] if is_inner else None
            fn = _as_kernel(self._fn) if self._as_kernel and not is_inner else self._fn
            stale, build = build, Build(now, fn, signature, abstract)  # type: ignore[arg-type]
            build.earlier = stale.earlier if stale else {}
            builds.keep((setting, signature), build)
        if now.calls is not None:
            now.calls.update(dict.fromkeys(build.outcomes))
        elif build.outcomes and build not in now.known:
            meet_parts(now, given)
            warn_of_changes(now, build.outcomes)
            now.known[build] = None
        return arrays, build


def executable(
    *, optimised: bool = False, as_kernel: bool = False
) -> Callable[[Callable[Arguments, Result]], Executable[Arguments, Result]]:
    return lambda fn: Executable(fn, optimised, as_kernel)


def _as_kernel(fn: Callable[..., Result]) -> Callable[..., Result]:
    return functools.wraps(fn)(lambda *args, **kwargs: in_kernel(lambda: fn(*args, **kwargs)))


def by_signature(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that needs only the shapes of arrays: those in its result become zeros."""
    return Executable(fn, None).blank


def _abstract_value(array: Array) -> jax.core.AbstractValue:
    if isinstance(array, Pending | jax.ShapeDtypeStruct):
        return jax.core.ShapedArray(array.shape, array.dtype)
    return jax.typeof(array)


def _zeros(shape: jax.ShapeDtypeStruct) -> Array | np.ndarray:
    if jax.dtypes.issubdtype(shape.dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape.shape, shape.dtype)
    return np.broadcast_to(np.zeros((), shape.dtype), shape.shape)


def _has_failed(compiled: Future[jax.stages.Compiled]) -> bool:
    return compiled.done() and compiled.exception() is not None


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    # The newer code generator spreads over the cores itself, and takes a megabyte per kernel.
    return ThreadPoolExecutor(2 if HAS_OLDER_GENERATOR else 1, "fesjax-compiler")


def _compile(
    lowered: jax.stages.Lowered, options: dict[str, Any], kernels: Sequence[Prepared]
) -> jax.stages.Compiled:
    for kernel in kernels:
        kernel.register()
    with keeping_programs(), ThreadPoolExecutor(1, "fesjax-llvm") as meanwhile:
        finished = meanwhile.map(lambda kernel: kernel.finish(), kernels)
        try:
            compiled = lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in options):
                raise
            compiled = lowered.compile()  # this version of XLA has dropped one of the options
        list(finished)  # which raises what they have
    # glibc would keep the compiler's freed memory in each of its threads, and so add up the peaks.
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    return compiled


def import_quickly(name: str) -> None:
    with _without_collection():
        importlib.import_module(name)


def _tracing(now: CallScope) -> contextlib.AbstractContextManager[None]:
    if now.on_compile:
        now.on_compile()
    return _without_collection()


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """For making many lasting objects, which the garbage collector would scan over and over."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
