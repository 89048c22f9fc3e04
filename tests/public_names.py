"""Every public name, and its signature."""

import inspect
from collections.abc import Iterator
from typing import Any

import fesjax


def public_objects() -> Iterator[tuple[str, Any]]:
    """The package's own names, then each public submodule followed by its names."""
    members = {name: getattr(fesjax, name) for name in sorted(fesjax.__all__, key=str.lower)}
    yield from ((name, own) for name, own in members.items() if not inspect.ismodule(own))
    for prefix, module in members.items():
        if inspect.ismodule(module):
            yield prefix, module
            yield from ((f"{prefix}.{name}", getattr(module, name)) for name in module.__all__)


def public_members(cls: type) -> Iterator[tuple[str, Any]]:
    """Methods and properties, with those that it inherits from fesjax's own classes."""
    seen = set()
    for base in cls.__mro__:
        for name, member in vars(base).items() if base.__module__.startswith("fesjax") else ():
            if name[0] != "_" and name not in seen:
                seen.add(name)
                if inspect.isfunction(member) or isinstance(member, property):
                    yield name, member


class _Text(str):
    __repr__ = str.__str__


def signature(thing: Any) -> str:
    """Without annotations, whose text differs between versions of Python."""
    if not callable(thing) or hasattr(thing, "__members__") or inspect.isabstract(thing):
        return ""
    is_module = inspect.isclass(thing) and hasattr(thing, "__dataclass_fields__")
    parameters = []
    for own in inspect.signature(thing.__init__ if is_module else thing).parameters.values():
        named = own.default is not own.empty and inspect.isfunction(own.default)
        default = _Text(own.default.__name__) if named else own.default
        if own.name != "self":
            parameters.append(own.replace(annotation=own.empty, default=default))
    return str(inspect.Signature(parameters))
