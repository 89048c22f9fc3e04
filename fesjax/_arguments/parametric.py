"""Functions with named numbers."""

import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._compile.functions import TracedFunction, UserFunction
from .._numerics.structure import namespace
from .checks import Checked, not_nan
from .convert import as_array, is_sparse, refuse_time_series, unknown_name
from .paths import spelled
from .status import Outcome


class Parametric(Checked, TracedFunction):
    """A function with named numbers, which reach it as keywords.

    The numbers are leaves of the loop, so they can be swept and tuned by path, such as
    `"plant.f.damping"`. In a problem or a sensitivity, a value may also be a signal: the function
    then gets its value at the controller's present time. Whatever else the function reads, such as
    a global or an attribute, has the value of the moment at which the loop is run.

    A value may be any PyTree, such as a dict, whose leaves then have paths like
    `"plant.f.params.mass"`. A list or a plain tuple of numbers becomes one array. A sparse matrix
    of SciPy's or JAX's arrives as JAX's `BCOO`, and its entries are at `"plant.f.L.data"`.

    >>> cost = fes.Parametric(lambda y, u, target: ((y - target) ** 2).sum(), target=2.0)
    >>> float(cost(jnp.array([5.0]), None))
    9.0
    """

    values: dict[str, Any]

    def __init__(self, fn: Callable[..., Any], /, **values: Any) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, but is {fn!r:.80}.")
        keywords = keywords_of(fn) if values else None
        for name in values:
            if name in ("fn", "values"):
                raise ValueError(f"Parametric uses the name {name!r} itself; choose another.")
            if keywords is not None and name not in keywords:
                raise unknown_name("keyword", name, keywords)
        self._code, self._numbers = UserFunction(fn), ()
        self.values = {name: _as_value(name, value) for name, value in values.items()}

    @property
    def fn(self) -> Callable[..., Any]:
        """The function itself."""
        return self._code.fn

    def __call__(self, *args: Any) -> Any:
        return self._call(*args, **self.values)

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["values"][name]
        except KeyError:
            raise AttributeError(name) from None

    def check_values(self) -> Outcome:
        # Modules check themselves.
        leaves = jax.tree.leaves_with_path(self.values, lambda node: isinstance(node, eqx.Module))
        return not_nan(**{spelled(keys): leaf for keys, leaf in leaves})


@jax.tree_util.register_static
class _Text(str):
    """A string that is part of a tree's structure."""


def _as_value(name: str, value: PyTree, is_nested: bool = False) -> PyTree:
    """The tree with its numbers as arrays. Within it, indices, flags and text keep their kind."""
    refuse_time_series(name, value)
    if isinstance(value, eqx.Module):
        return value
    if is_sparse(value):
        from .sparse import as_sparse

        return as_sparse(name, value)
    if type(value) in (list, tuple) and _is_table(value, is_nested):
        return as_array(name, value)
    if not jax.tree_util.all_leaves([value]) and (is_nested or value is not None):
        return jax.tree.map_with_path(
            lambda keys, child: _as_value(f"{name}.{spelled(keys)}", child, is_nested=True),
            value,
            is_leaf=lambda node: node is not value,
        )
    if not is_nested or type(value) in (int, float):
        return as_array(name, value)
    # Without leaves, so that plain `jax.jit` accepts the loop.
    if isinstance(value, str):
        return _Text(value)
    if callable(value) and hasattr(value, "__name__") and not isinstance(value, type):
        return jax.tree_util.Partial(value)
    if not hasattr(value, "__array__"):
        return value
    dtype = (value if eqx.is_array(value) else np.asarray(value)).dtype
    if not jnp.issubdtype(dtype, jnp.number) and dtype != np.bool_:
        return value
    return as_array(name, value, float if jnp.issubdtype(dtype, jnp.inexact) else dtype)


def _is_table(rows: list | tuple, is_nested: bool) -> bool:
    """Whether it holds numbers in rows of equal length. Arrays within a tree stay apart."""
    leaves = jax.tree.leaves(rows, lambda node: type(node) not in (list, tuple))
    if not all(isinstance(a, Number) or hasattr(a, "__array__") and not is_nested for a in leaves):
        return False
    try:
        namespace(rows).asarray(rows)
    except (TypeError, ValueError):
        return False
    return True


def keywords_of(fn: Callable[..., Any]) -> list[str] | None:
    """The keywords that `fn` takes, or None if it takes any or does not say."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return None
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return [parameter.name for parameter in parameters]


def as_function(name: str, fn: Any) -> Callable[..., Any]:
    """A callable whose only leaves are numbers, so that plain `jax.jit` accepts the loop."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, but is {fn!r:.80}.")
    if isinstance(fn, jax.tree_util.Partial):
        return jax.tree_util.Partial(UserFunction(fn.func), *fn.args, **fn.keywords)
    return cast(Callable[..., Any], fn if isinstance(fn, eqx.Module) else Parametric(fn))
