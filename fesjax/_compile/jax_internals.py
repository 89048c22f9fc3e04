"""All that fesjax takes from JAX's private modules. A test fails when one of them changes."""

import contextlib
import os
from collections.abc import Hashable
from typing import TypeAlias, cast

import jax
from jax.extend import core

NEWEST_TESTED = "0.12"

# All at once, so that a release which has moved one gives this one message, before any work.
try:
    from jax._src import hijax
    from jax._src.config import persistent_cache_min_compile_time_secs, trace_context
    from jax._src.core import EvalTrace
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    _clear_traces = trace_to_jaxpr.cache_clear
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"This fesjax does not work with JAX {jax.__version__}, which has changed a part that it "
        f"relies on ({error}). Upgrade fesjax, or install the newest JAX that it was tested with: "
        f'pip install "jax=={NEWEST_TESTED}.*"'
    ) from None

# JAX 0.10 has two classes for a traced function, with and without its constants.
Operations: TypeAlias = core.Jaxpr | core.ClosedJaxpr

# The derivative rules in these read nothing but their arguments.
_FIXED_RULES = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", *place.split("/"))
    for place in ("lax/other.py", "numpy/", "scipy/special.py")
)


def at_top_level() -> bool:
    """Whether results will be numbers, and not tracers of some transformation."""
    with core.take_current_trace() as trace:
        return isinstance(trace, EvalTrace)


def trace_settings() -> Hashable:
    """Every setting under which `jax.jit` would trace a function again."""
    return trace_context()


def opened(operations: Operations) -> tuple[core.Jaxpr, list]:
    """The equations, and the values of their constants."""
    return getattr(operations, "jaxpr", cast(core.Jaxpr, operations)), list(
        getattr(operations, "consts", ())
    )


def type_of(variable: core.Var | core.Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def scan_counts(scan: core.JaxprEqn) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    body = opened(scan.params["jaxpr"])[0]

    def whole(outer: list, inner: list) -> int:  # rows have one axis more outside
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = whole(scan.outvars, body.outvars)
    return whole(scan.invars, body.invars) - carried, carried


def derivative_rule(call: core.JaxprEqn) -> tuple[core.Jaxpr, list] | str:
    """The traced rule of a `custom_jvp_call` and its constants, or the name of one of JAX's own."""
    rule = call.params["jvp_jaxpr_fun"]
    name, _, place = rule.debug_info.func_src_info.partition(" at ")
    if place.startswith(_FIXED_RULES):
        return f"{name} {os.path.basename(place)}"
    jaxpr, constants, _ = rule.call_wrapped(
        *[False] * (len(call.invars) - call.params["num_consts"])
    )
    return jaxpr, list(constants)


def name_of_rule(equation: core.JaxprEqn) -> str | None:
    """That of the function, if this is a call of one with a `custom_jvp`."""
    if equation.primitive.name != "custom_jvp_call":
        return None
    return opened(equation.params["call_jaxpr"])[0].debug_info.func_name


def users_rule(equation: core.JaxprEqn) -> str | None:
    """The name of the function, if this calls one to which a user has given a derivative rule."""
    if equation.primitive.name not in ("custom_jvp_call", "custom_vjp_call"):
        return None
    name, _, place = opened(equation.params["call_jaxpr"])[0].debug_info.func_src_info.partition(
        " at "
    )
    libraries = os.path.dirname(jax.__file__), os.path.dirname(os.path.dirname(__file__))
    return None if place.startswith(tuple(own + os.sep for own in libraries)) else name


def callback_of(equation: core.JaxprEqn) -> object:
    """The Python function that an operation calls as it runs, or None."""
    callback = equation.params.get("callback")
    return getattr(callback, "callback_func", callback)


def composite_operation(value: object) -> tuple[str, list, bool] | None:
    """For one that JAX 0.12 expands later: its name, its parameters, and whether they tell all."""
    if not isinstance(value, getattr(hijax, "HiPrim", ())):
        return None
    kind, params = type(value), sorted(value.params.items())  # type: ignore[attr-defined]
    return kind.__name__, params, kind.__module__.startswith("jax._src.numpy.")


def drop_traces() -> None:
    """Empty the one cache of JAX that grows without a limit. Compiled programs stay."""
    _clear_traces()


def caching_from(seconds: float) -> contextlib.AbstractContextManager[None]:
    """In this thread alone, keep on disk what takes at least so long to compile."""
    return persistent_cache_min_compile_time_secs(seconds)
