"""One call of a user's function, as its operations and its numbers."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from .digests import describe_function
from .lifting import Lifted, Lifter, evaluate
from .rewriting import needed_equations
from .scopes import CallScope
from .signatures import Signature, split


def traced(
    now: CallScope, fn: Callable[..., PyTree], arrays: Sequence[object]
) -> tuple[core.ClosedJaxpr, Signature]:
    """The operations of `fn(*arrays)` at this moment, and the signature of its result."""
    results = []

    def flat(*arrays: Array) -> list[Array]:
        with now.user_code():
            result = jax.tree.map(lambda a: jnp.asarray(a) if type(a) is float else a, fn(*arrays))
        outputs, signature = split(result)
        results.append(signature)
        return outputs

    return jax.make_jaxpr(flat)(*arrays), results[0]


@dataclasses.dataclass(eq=False)
class Version:
    """Tells whether a function is still the same. Comparing an array is quicker than hashing it."""

    digest: str
    numbers: Lifted

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Version) or self.digest != other.digest:
            return False
        pairs = zip(self.numbers.values(), other.numbers.values(), strict=True)
        return all(a is b or np.array_equal(a, b) or np.array_equal(a, b, True) for a, b in pairs)


class Trace:
    """`fn` on arguments of one signature. Equal traces differ only in their `numbers`."""

    def __init__(self, now: CallScope, fn: Callable[..., PyTree], arguments: Signature) -> None:
        def call(*arrays: Array) -> PyTree:
            args, kwargs = arguments.filled(arrays)
            return fn(*args, **kwargs)

        operations, self.result = traced(now, call, arguments.abstract())
        # Without what is not used, such as the checks in a function that builds a loop.
        jaxpr = operations.jaxpr.replace(eqns=needed_equations(operations.jaxpr))
        operations = core.ClosedJaxpr(jaxpr, operations.consts)
        constants = Lifter()
        with now.user_code(always=True):  # derivative rules are traced only now
            self.description = describe_function(operations, constants)
        self.operations, self.numbers = operations, constants.lifted()
        self.arguments, self._form = arguments, (arguments, self.description, self.result)

        @functools.partial(jax.jit, inline=True)  # evaluated once, for its many uses in a program
        def user_function(numbers: Lifted, arrays: Sequence[Array]) -> list[Array]:
            return evaluate(operations, constants, numbers, arrays)

        self._evaluate = user_function

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._form == other._form

    def __hash__(self) -> int:
        return hash(self._form)

    def __call__(self, numbers: Lifted, arrays: Sequence[Array]) -> PyTree:
        return self.result.filled(self._evaluate(numbers, arrays))

    def version(self) -> Version | None:
        """None if it cannot be compared with a later one."""
        is_known = not any(isinstance(a, jax.core.Tracer) for a in self.numbers.values())
        is_plain = self.description.is_complete and not self.description.callbacks
        return Version(self.description.digest, self.numbers) if is_known and is_plain else None
