"""What tells one controller from another, in this process and in a later one.

The trace of its step decides, if the same versions of fesjax and JAX have made both. Its numbers,
the values of the user's functions and a few trial steps mean the same in any version.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import keystr
from jaxtyping import Array, PyTree

from .._arguments.checks import modules_in
from .._arguments.paths import numbers_in, paths_in
from .._arguments.status import Status
from .._compile.digests import describe_program, digest
from .._compile.functions import TracedFunction, traces_in
from .._compile.jax_internals import Operations, opened
from .._compile.lifting import Lifted
from .._compile.traces import Trace
from .._numerics.precision import float_type
from ..controllers._base import AbstractController
from ..sweeps._fingerprint import environment

_SIZES = 10.0 ** np.arange(-3, 7)  # of the arguments at which a function is tried


class Identity(NamedTuple):
    kinds: list[str]  # of the controller and of those that it wraps
    numbers: dict[str, np.ndarray]  # by their paths
    values: dict[str, np.ndarray]  # of each of the user's functions, at fixed arguments
    build: str | None
    trace: str | None  # a hash of the step's operations
    sums: np.ndarray  # of each constant in those: a weighted sum, and its size
    probes: np.ndarray
    answers: np.ndarray  # the input and the status after each probe

    def require_kind(self, controller: AbstractController) -> None:
        if (kinds := _kinds(controller)) != self.kinds:
            was, now = (" around a ".join(names) for names in (self.kinds, kinds))
            raise ValueError(f"It holds the state of a {was}, and not of a {now}.")


class Marks:
    """Of a controller as it was compiled. They are worked out when they are first needed."""

    def __init__(self, controller: AbstractController, step: core.ClosedJaxpr | None) -> None:
        self.controller, self.step = controller, step

    def identity(self, probes: np.ndarray, answers: np.ndarray) -> Identity:
        return Identity(*self._lasting, probes, answers)  # type: ignore[call-arg]

    @functools.cached_property
    def _lasting(self) -> tuple:
        numbers = numbers_in(self.controller)
        free = {path: as_plain(numbers[path]) for path in paths_in(self.controller)}
        parts = jax.tree.leaves_with_path(self.controller, lambda a: isinstance(a, TracedFunction))
        values = {}
        for at, part in parts:
            for function, lifted in traces_in(part):
                shapes = [list(slot.shape) for slot in function.arguments.abstract()]
                values[f"{keystr(at)} {shapes}"] = _tried(function, lifted)
        build, trace, sums = None, None, np.zeros((0, 2))
        if self.step is not None:
            operations, constants = _in_use(self.step)
            build = digest(environment()["build"], str(float_type()))
            trace = describe_program(operations).digest
            sums = np.reshape([_summed(as_plain(constant)) for constant in constants], (-1, 2))
        return _kinds(self.controller), free, values, build, trace, sums


def _kinds(controller: AbstractController) -> list[str]:
    parts = (part for part in modules_in(controller) if isinstance(part, AbstractController))
    return [type(part).__name__ for part in parts] or [type(controller).__name__]


def _in_use(step: core.ClosedJaxpr) -> tuple[Operations, list[Array]]:
    """Without what cannot reach a result, and with the constants that are left as arguments."""
    jaxpr, constants = opened(step)
    blanks = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in step.in_avals]  # type: ignore[attr-defined]
    traced = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr))(constants, *blanks)
    used, is_used = dce_jaxpr(opened(traced)[0], [True] * len(jaxpr.outvars))
    return used, list(itertools.compress(constants, is_used))


def _weights(count: int) -> np.ndarray:
    return 0.5 + 0.6180339887 * np.arange(1, count + 1) % 1


def _summed(constant: np.ndarray) -> tuple[float, float]:
    """Another processor may round it otherwise, so a hash will not do."""
    parts = np.stack([np.real(constant), np.imag(constant)]).astype(float).ravel()
    terms = np.nan_to_num(parts, nan=0.3, posinf=0.7, neginf=-0.9) * _weights(len(parts)) / 2**30
    return terms.sum(), np.abs(terms).sum()


def _tried(trace: Trace, lifted: Lifted) -> np.ndarray:
    """A row for each size and sign of the arguments."""
    sizes, slots = np.r_[_SIZES, -_SIZES], trace.arguments.abstract()
    if not slots or not all(jnp.issubdtype(slot.dtype, jnp.number) for slot in slots):
        return np.zeros((0, 0))

    def argument(i: int, slot: jax.ShapeDtypeStruct) -> np.ndarray:
        entries = _weights(slot.size + i)[i:].reshape(slot.shape)
        is_float = jnp.issubdtype(slot.dtype, jnp.inexact)
        return np.multiply.outer(sizes * is_float, entries).astype(slot.dtype)

    def results(*arrays: Array) -> list[Array]:
        return [leaf for leaf in jax.tree.leaves(trace(lifted, arrays)) if hasattr(leaf, "dtype")]

    rows = jax.jit(jax.vmap(results))(*(argument(i, slot) for i, slot in enumerate(slots)))
    columns = (np.real(as_plain(row)).reshape(len(sizes), -1) for row in rows)
    return np.hstack([np.zeros((len(sizes), 0)), *columns])


def require_same(saved: Identity, given: Identity) -> None:
    if cause := _difference(saved, given):
        raise ValueError(
            f"It holds another controller's state: {cause}. If you mean it, pass retuned=True."
        )


def _difference(saved: Identity, given: Identity) -> str | None:
    is_single = np.float32 in (saved.answers.dtype, given.answers.dtype)
    exact, close = (1e-5, 1e-3) if is_single else (1e-9, 1e-7)

    def differ(one: np.ndarray, other: np.ndarray, allowed: np.ndarray) -> bool:
        with np.errstate(invalid="ignore"):
            return one.shape != other.shape or bool(np.any(np.abs(one - other) > allowed))

    # A later release may give a part more numbers or functions, so only those in both count.
    for path, number in saved.numbers.items():
        other = given.numbers.get(path, number)
        if number.shape != other.shape or not np.allclose(number, other, exact, 0, True):
            return f"its {path} differs"
    answers = saved.answers, given.answers
    if saved.build != given.build and saved.answers.shape == given.answers.shape:
        # The probes contradict a governor's model, and what it does then may change with a release.
        is_promised = np.all(saved.answers[..., -1:] != Status.UNGUARDED, axis=-1)
        answers = saved.answers[is_promised], given.answers[is_promised]
    if differ(*answers, close * abs(answers[0]).max(axis=0, initial=0)):
        return "it takes other steps, so its cost, its limits or its model differ"
    for key, values in saved.values.items():
        sizes = abs(np.nan_to_num(values)).max(axis=1, initial=0, keepdims=True)
        if not is_single and differ(values, given.values.get(key, values), close * sizes):
            return "one of its functions, such as its cost, has other values"
    if saved.build is None or saved.build != given.build:
        return None
    if saved.trace != given.trace or differ(saved.sums, given.sums, exact * saved.sums[:, 1:]):
        return "its step computes something else"
    return None


def as_plain(tree: PyTree) -> PyTree:
    """In NumPy's arrays, with the numbers of any random key."""
    return jax.tree.map(lambda a: np.array(jax.random.key_data(a) if is_key(a) else a), tree)


def is_key(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
