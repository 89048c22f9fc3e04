"""Compiled programs: `jit` with a chosen effort, and with compilation that overlaps tracing.

Inside a user's own `jit`, `vmap` or `grad`, a program is a plain jitted function of that.
"""

import collections
import contextlib
import ctypes
import functools
import gc
import importlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .cache import keeping_programs
from .devices import HAS_OLDER_GENERATOR, Effort, device_plan
from .jax_internals import at_top_level

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DEBUGGING = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"  # these act on `jit` alone
_KEPT = 64  # compiled versions of each program

_to_import: dict[str, None] = {}
_rehearsing = ContextVar("rehearsing", default=False)
_on_compile: ContextVar[Callable[[], None] | None] = ContextVar("on_compile", default=None)


@contextmanager
def _setting(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def telling(listener: Callable[[], None]) -> contextlib.AbstractContextManager[None]:
    """Within this, `listener` is called whenever a program has to be built."""
    return _setting(_on_compile, listener)


def import_while_compiling(*modules: str) -> None:
    """Use the next wait for the compiler to import modules that will be needed afterwards."""
    _to_import.update(dict.fromkeys(name for name in modules if name not in sys.modules))


def rehearse(run: Callable[[], object]) -> None:
    """Start to compile the programs that `run` calls, each while the next is traced.

    None of them runs: each returns zeros.
    """
    if at_top_level():
        with _setting(_rehearsing, True):
            run()


def _split(tree: PyTree) -> tuple[list[Array], Hashable]:
    """The arrays, and all else that a trace depends on."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Array] = []
    others: list[tuple] = []
    for leaf in leaves:
        if eqx.is_array(leaf):
            arrays.append(leaf)
            place = leaf.sharding if getattr(leaf, "committed", False) else None
            others.append((None, leaf.shape, _dtype(leaf), place))
        else:
            others.append((type(leaf), leaf))
    return arrays, (
        structure,
        tuple(others),
        jax.enable_x64.value,
        jax.default_device.value,
        device_plan(),
    )


def _dtype(array: Array) -> Hashable:
    return jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)


def structure_of(tree: PyTree) -> Hashable:
    """Equal for two trees if and only if they share their compiled programs."""
    return _split(tree)[1]


class Recent(collections.OrderedDict[Hashable, Result]):
    """The results for the most recent keys."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.RLock()

    def lookup(self, key: Hashable, make: Callable[[], Result]) -> Result:
        with self._lock:
            if (result := self.get(key)) is not None:
                self.move_to_end(key)
                return result
        result = make()
        with self._lock:
            self[key] = result
            if len(self) > _KEPT:
                self.popitem(last=False)
        return result


def by_structure(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that needs only the shapes of arrays: those in its result become zeros."""
    known: Recent[tuple[Result]] = Recent()

    @functools.wraps(fn)
    def cached(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        def make() -> tuple[Result]:
            return (_zeros(eqx.filter_eval_shape(fn, *args, **kwargs)),)

        return (known.lookup(structure_of((args, kwargs)), make) if at_top_level() else make())[0]

    return cached


def _zeros(shapes: PyTree) -> PyTree:
    def zeros(leaf: object) -> object:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jnp.zeros(leaf.shape, leaf.dtype)
        return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape)

    return jax.tree.map(zeros, shapes)


def to_host(tree: Result) -> Result:
    """Each array as NumPy's, which can be sliced and joined without compiling anything."""

    def fetch(leaf: Array) -> Array | np.ndarray:
        return leaf if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key) else np.asarray(leaf)

    return jax.tree.map(fetch, tree) if at_top_level() else tree


def to_device(tree: Result) -> Result:
    return jax.device_put(tree) if at_top_level() else tree


class Build:
    """One version of a program: traced, and compiled on first use."""

    def __init__(
        self,
        trace: Callable[[], jax.stages.Traced],
        effort: Effort,
        inspect: Callable[[core.Jaxpr], object],
    ) -> None:
        self._effort, self._lock = effort, threading.Lock()
        self._compiled: Future[jax.stages.Compiled] | None = None
        with _tracing():
            self.traced = trace()
        self.findings = inspect(self.traced.jaxpr.jaxpr)
        self.zeros = _zeros(
            jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.traced.out_info)
        )

    def compiled(self) -> Future[jax.stages.Compiled]:
        """Starts the compilation on first use."""
        with self._lock:
            if self._compiled is None or self._compiled.done() and self._compiled.exception():
                with _tracing():
                    lowered = self.traced.lower()
                options = device_plan().compiler_options(self._effort)
                self._compiled = _compilers().submit(_compile, lowered, options)
            return self._compiled


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    # The newer code generator spreads over the cores itself, and takes a megabyte per kernel.
    return ThreadPoolExecutor(2 if HAS_OLDER_GENERATOR else 1, "fesjax-compiler")


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any] | None) -> jax.stages.Compiled:
    with keeping_programs():
        try:
            compiled = lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in options or ()):
                raise
            compiled = lowered.compile()  # this version of XLA has dropped one of the options
    # glibc would keep the compiler's freed memory in each of its threads, and so add up the peaks.
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
    return compiled


@contextmanager
def _tracing() -> Iterator[None]:
    """Tracing makes many lasting objects, which the garbage collector would scan over and over."""
    if listener := _on_compile.get():
        listener()
    collecting = gc.isenabled()
    gc.disable()
    try:
        # A function that steps out of the trace to compute a constant must not get zeros for it.
        with _setting(_rehearsing, False):
            yield
    finally:
        if collecting:
            gc.enable()


class Executable(Generic[Arguments, Result]):
    """`fn`, compiled once for each structure of its arguments, whose arrays may change freely."""

    def __init__(
        self,
        fn: Callable[Arguments, Result],
        effort: Effort,
        inspect: Callable[[core.Jaxpr], object] = lambda jaxpr: None,
    ) -> None:
        self._fn, self._effort, self._inspect = fn, effort, inspect
        self._nested = eqx.filter_jit(fn)
        self._builds: Recent[Build] = Recent()

    def __call__(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not at_top_level() or any(getattr(jax.config, name) for name in _DEBUGGING):
            return self._nested(*args, **kwargs)
        arrays, build = self._prepare(args, kwargs)
        compiled = build.compiled()
        if _rehearsing.get():
            return build.zeros
        while _to_import and not compiled.done():
            importlib.import_module(_to_import.popitem()[0])
        return compiled.result()(*arrays)

    def findings(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        """What `inspect` says of the operations, whose inputs are the arrays in the arguments."""
        return self._prepare(args, kwargs)[1].findings

    def _prepare(self, args: tuple, kwargs: dict) -> tuple[list[Array], Build]:
        arrays, key = _split((args, kwargs))
        return arrays, self._builds.lookup(key, lambda: self._trace(arrays, (args, kwargs)))

    def _trace(self, arrays: list[Array], arguments: PyTree) -> Build:
        leaves, structure = jax.tree.flatten(arguments)
        static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

        def flat(*arrays: Array) -> Result:
            given = iter(arrays)
            args, kwargs = jax.tree.unflatten(
                structure, [next(given) if a is None else a for a in static]
            )
            return self._fn(*args, **kwargs)

        # Weak types are dropped, so that they need not be part of the key.
        shapes = [
            jax.ShapeDtypeStruct(
                a.shape,
                _dtype(a),
                sharding=a.sharding if getattr(a, "committed", False) else None,
            )
            for a in arrays
        ]
        flat.__name__ = self._fn.__name__.strip("_")
        return Build(lambda: jax.jit(flat).trace(*shapes), self._effort, self._inspect)


def executable(
    effort: Effort,
) -> Callable[[Callable[Arguments, Result]], Executable[Arguments, Result]]:
    return lambda fn: Executable(fn, effort)
