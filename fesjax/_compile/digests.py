"""Hashes of values and of traced functions, which are the same in every process."""

import enum
import hashlib
import weakref
from collections.abc import Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core, random
from jaxtyping import Array

from .jax_internals import Operations, callback_of, composite_operation, derivative_rule, opened
from .lifting import Lifter, can_enter, exponents_in

# Derivative rules count up to this order: that of tuning a radius under an exact Hessian.
RULE_ORDER = 4

_PLAIN = type(None), bool, int, float, complex, str, type, np.dtype, enum.Enum
_GENERATORS = random.threefry_prng_impl, random.rbg_prng_impl, random.unsafe_rbg_prng_impl
# Parameters that say nothing about the values that an operation gives.
_LABELS = frozenset({"name", "computation", "policy"})
_RULES = frozenset("jvp_jaxpr_fun fwd_jaxpr_thunk bwd out_trees rule in_tree out_tree".split())

# The traces of fesjax's own programs. Each is checked whenever it is used, so it stands for itself.
checked_programs: weakref.WeakSet[Operations] = weakref.WeakSet()


def digest(*parts: object) -> str:
    """Stores hold these hashes, so they never change."""
    hashed = hashlib.sha256()
    for part in parts:
        if eqx.is_array(part):
            is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)  # type: ignore[attr-defined]
            array = np.asarray(jax.random.key_data(part) if is_key else part)  # type: ignore[arg-type]
            hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()[:32]


class Description(NamedTuple):
    """A traced function. Two that are complete and equal compute the same."""

    digest: str  # of its operations and constants, without names or addresses
    objects: tuple[Hashable, ...]  # what only this process can compare
    callbacks: tuple[Hashable, ...]
    is_complete: bool

    @property
    def is_all_in_digest(self) -> bool:
        return self.is_complete and not self.objects and not self.callbacks


def describe_function(operations: Operations, constants: Lifter | None = None) -> Description:
    """With its derivative rules. The numbers that `constants` takes over are left out."""
    return _Reader(with_rules=True).describe(operations, constants)


def describe_program(operations: Operations) -> Description:
    """For a whole program, whose derivatives have been taken already."""
    return _Reader(with_rules=False).describe(operations, None)


class _Reader:
    def __init__(self, with_rules: bool) -> None:
        self.with_rules, self.is_complete = with_rules, True
        self.objects: list[Hashable] = []
        self.callbacks: list[Hashable] = []
        self.seen: dict[Hashable, tuple[str, object]] = {}  # with each object, to keep its id

    def describe(self, operations: Operations, constants: Lifter | None) -> Description:
        text = self.function(*opened(operations), constants, RULE_ORDER)
        return Description(text, tuple(self.objects), tuple(self.callbacks), self.is_complete)

    def function(self, jaxpr: core.Jaxpr, values: list, lifted: Lifter | None, order: int) -> str:
        key = id(jaxpr), *map(id, values), lifted is None, order
        if key not in self.seen:
            self.seen[key] = self._function(jaxpr, values, lifted, order), (jaxpr, values)
        return self.seen[key][0]

    def _function(self, jaxpr: core.Jaxpr, values: list, lifted: Lifter | None, order: int) -> str:
        numbers: dict[core.Var, int] = {}
        exponents = exponents_in(jaxpr) if lifted else set()

        def constant(site: Hashable, variable: core.Var | core.Literal, value: Array) -> object:
            if lifted and (place := lifted.take(site, value, variable.aval, site in exponents)):
                return place, str(variable.aval)
            self.is_complete &= not isinstance(value, jax.core.Tracer)
            if isinstance(value, jax.Array):
                return digest(value) if self.is_complete else None, str(variable.aval)
            return digest(np.asarray(value)), str(variable.aval)

        def used(user: object, variables: list) -> list[object]:
            return [
                constant((id(user), i), v, v.val) if isinstance(v, core.Literal) else numbers[v]
                for i, v in enumerate(variables)
            ]

        def made(variables: list) -> list[str]:
            for variable in variables:
                numbers.setdefault(variable, len(numbers))
            return [str(variable.aval) for variable in variables]

        pairs = zip(jaxpr.constvars, values, strict=True)
        parts = [[constant(id(v), v, value) for v, value in pairs]]
        parts.append(list(made([*jaxpr.constvars, *jaxpr.invars])))
        for equation in jaxpr.eqns:
            params = self.parameters(equation, lifted if can_enter(equation) else None, order)
            operands, results = used(equation, equation.invars), made(equation.outvars)
            parts.append([equation.primitive.name, equation.ctx, params, operands, results])
        return digest(parts, used(jaxpr, jaxpr.outvars))

    def parameters(self, equation: core.JaxprEqn, lifted: Lifter | None, order: int) -> list:
        params, described = equation.params, []
        if callback := callback_of(equation):
            # Equinox's raise an error or do nothing, and are made anew in each trace.
            if getattr(callback, "__module__", None) != "equinox._errors":
                self.callbacks.append(params["callback"])
            params = {name: value for name, value in params.items() if name != "callback"}
        if self.with_rules and equation.primitive.name == "custom_jvp_call":
            described.append(self.rule(equation, order))
            params = {"call_jaxpr": params["call_jaxpr"], "num_consts": params["num_consts"]}
        is_custom = equation.primitive.name.startswith("custom_")
        for name, value in sorted(params.items()):
            if not (name in _LABELS or name in _RULES and is_custom and not self.with_rules):
                described.append((name, self.value(value, lifted, order)))
        return described

    def rule(self, call: core.JaxprEqn, order: int) -> object:
        if call.params["symbolic_zeros"]:  # it is another rule for each set of moving arguments
            self.is_complete = False
        if order == 0 or not self.is_complete:
            return None
        try:
            rule = derivative_rule(call)
        except Exception:  # it will raise again, for the caller who needs that derivative
            self.is_complete = False
            return None
        return rule if isinstance(rule, str) else self.function(*rule, None, order - 1)

    def value(self, value: object, lifted: Lifter | None, order: int) -> object:
        if isinstance(value, _PLAIN):
            return value
        if any(value is generator for generator in _GENERATORS):
            return value.name  # type: ignore[attr-defined]
        if composite := composite_operation(value):
            name, params, is_fixed = composite
            self.is_complete &= is_fixed
            return name, self.value(params, None, order)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if not (self.with_rules and value in checked_programs):
                return self.function(*opened(value), lifted, order)
        elif eqx.is_array(value):
            return digest(value)
        elif _is_told_by_repr(value):
            return repr(value)
        elif isinstance(value, tuple | list):
            return [self.value(item, lifted, order) for item in value]
        elif callable(value) or not isinstance(value, Hashable):
            self.is_complete = False
        self.objects.append(value if self.is_complete else None)
        return type(value).__name__


def _is_told_by_repr(value: object) -> bool:
    """JAX's plain records, such as a sharding or a shape."""
    if isinstance(value, jax.sharding.Mesh):
        return True
    is_record = type(value).__module__.startswith("jax") and not isinstance(value, tuple)
    is_code = callable(value) or isinstance(value, jax.tree_util.PyTreeDef)
    return is_record and not is_code and " at 0x" not in repr(value)
