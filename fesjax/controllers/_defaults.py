"""Gains that a controller has chosen itself, and that follow when a path changes its problem."""

from typing import NamedTuple, Protocol, TypeVar

from jaxtyping import Array

from .._arguments.paths import following
from .._compile.signatures import with_fields
from .._numerics.structure import namespace
from .._numerics.types import Flag, Numbers


class HasGains(Protocol):
    @property
    def gamma(self) -> Array: ...
    @property
    def gamma_c(self) -> Array | None: ...


Controller = TypeVar("Controller", bound=HasGains)


class Defaults(NamedTuple):
    """What was chosen, or None for a gain that was given. A gain that differs was replaced."""

    gamma: Array | None
    gamma_c: Array | None

    @classmethod
    def of(cls, controller: HasGains, gamma: Numbers, gamma_c: Numbers) -> "Defaults":
        """Given the arguments that it was built with."""
        return cls(
            controller.gamma if gamma is None else None,
            controller.gamma_c if gamma_c is None else None,
        )

    def in_use(self, controller: HasGains) -> list[Flag | bool]:
        return [
            default is not None
            and gain is not None
            and gain.shape == default.shape
            and namespace(gain, default).array_equal(gain, default)
            for gain, default in zip((controller.gamma, controller.gamma_c), self, strict=True)
        ]

    def followed(self, controller: Controller, new: "Defaults") -> Controller:
        """The controller with the `new` defaults wherever it still had these."""
        chosen = {
            name: value for name, value in new._asdict().items() if getattr(self, name) is not None
        }
        gains = {
            name: following(getattr(controller, name), getattr(self, name), value)
            for name, value in chosen.items()
        }
        return with_fields(controller, **gains, _defaults=self._replace(**chosen))
