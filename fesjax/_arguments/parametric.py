"""Functions with named numbers."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .checks import Checked, not_nan
from .convert import as_array, unknown_name
from .status import Outcome


class Parametric(Checked):
    """A function with named numbers, which reach it as keywords.

    The numbers are leaves of the loop, so they can be swept and tuned by path, such as
    `"plant.f.damping"`. In a problem or a sensitivity, a value may also be a signal: the function
    then gets its value at the controller's present time.

    >>> cost = fes.Parametric(lambda y, u, target: ((y - target) ** 2).sum(), target=2.0)
    >>> float(cost(jnp.array([5.0]), None))
    9.0
    """

    fn: Callable[..., Any] = eqx.field(static=True)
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
        self.fn = fn
        self.values = {
            name: value if isinstance(value, eqx.Module) else as_array(name, value)
            for name, value in values.items()
        }

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args, **self.values)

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
    is_pytree = isinstance(fn, eqx.Module | jax.tree_util.Partial)
    return fn if is_pytree else Parametric(fn)
