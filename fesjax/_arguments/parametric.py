"""Functions with named numbers."""

import inspect
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax

from .._compile.functions import TracedFunction, UserFunction
from .checks import Checked, not_nan
from .convert import as_array, refuse_time_series, unknown_name
from .status import Outcome


class Parametric(Checked, TracedFunction):
    """A function with named numbers, which reach it as keywords.

    The numbers are leaves of the loop, so they can be swept and tuned by path, such as
    `"plant.f.damping"`. In a problem or a sensitivity, a value may also be a signal: the function
    then gets its value at the controller's present time. Whatever else the function reads, such as
    a global or an attribute, has the value of the moment at which the loop is run.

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
            refuse_time_series(name, values[name])
            if name in ("fn", "values"):
                raise ValueError(f"Parametric uses the name {name!r} itself; choose another.")
            if keywords is not None and name not in keywords:
                raise unknown_name("keyword", name, keywords)
        self._code, self._numbers = UserFunction(fn), ()
        self.values = {
            name: value if isinstance(value, eqx.Module) else as_array(name, value)
            for name, value in values.items()
        }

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
        return not_nan(**self.values)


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
