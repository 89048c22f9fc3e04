"""The interface that all plants share."""

import abc
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from .._arguments.checks import Checked
from .._arguments.convert import as_choice, as_vector
from .._arguments.status import Status
from .._numerics.types import Disturbance, Gain, Input, Numbers, Output, State


class Names(NamedTuple):
    """Labels for a plant's signals and its time axis. A unit may follow in brackets."""

    x: tuple[str, ...]
    u: tuple[str, ...]
    y: tuple[str, ...]
    w: tuple[str, ...]
    t: str


UNKNOWN_UNIT = "plant's unit"


def common_unit(labels: Iterable[str]) -> str | None:
    """The unit in brackets that all the labels end in, if there is one."""
    units = {
        label.rpartition("[")[2][:-1] if label.endswith("]") and " [" in label else None
        for label in labels
    }
    return units.pop() if len(units) == 1 else None


def as_names(names: Mapping[str, Any] | Names | None, **sizes: int) -> Names:
    given = names._asdict() if isinstance(names, Names) else dict(names or {})
    labels: dict[str, Any] = {"t": str(given.pop("t", "time"))}
    for key in given:
        as_choice("signal in names", key, Names._fields)
    for key, size in sizes.items():
        own: Sequence[str] = given.get(
            key, [key] if size == 1 else [f"{key}{i}" for i in range(size)]
        )
        labels[key] = (own,) if isinstance(own, str) else tuple(map(str, own))
        if len(labels[key]) != size or len(set(labels[key])) != size:
            raise ValueError(
                f"names[{key!r}] must hold {size} different names, but is {own!r:.80}."
            )
    return Names(**labels)


class AbstractSteadyMap(eqx.Module):
    """A plant at rest, with the work that depends on neither u nor w done beforehand."""

    @abc.abstractmethod
    def state(self, u: Input, w: Disturbance) -> State:
        """p(u, w), or NaN if it was not found."""

    @abc.abstractmethod
    def output(self, u: Input, w: Disturbance) -> Output:
        """h(u, w)."""

    def sensitivity(self, u: Input, w: Disturbance) -> Gain:
        return jax.jacfwd(self.output)(u, w)

    def linearised(self, u: Input, w: Disturbance) -> tuple[Output, Gain]:
        return self.output(u, w), self.sensitivity(u, w)


class AbstractPlant(Checked):
    """x' = f(x, u, w), y = g(x, w), with sizes `nx`, `nu`, `nw` and `ny`, and labels `names`."""

    names: eqx.AbstractVar[Names]

    @abc.abstractmethod
    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        """f(x, u, w)."""

    @abc.abstractmethod
    def output(self, x: State, w: Disturbance) -> Output:
        """g(x, w)."""

    @abc.abstractmethod
    def _steady_map(self) -> AbstractSteadyMap: ...

    def _held(self, u: Input) -> Callable[[State, Disturbance], State]:
        """f for one period, with the work that depends on u alone done once."""
        return lambda x, w: self.dynamics(x, u, w)

    def _check_stable(self) -> Any:
        """Check what can be told about stability without an operating point."""
        return Status.OK

    @property
    def nx(self) -> int:
        return len(self.names.x)

    @property
    def nu(self) -> int:
        return len(self.names.u)

    @property
    def ny(self) -> int:
        return len(self.names.y)

    @property
    def nw(self) -> int:
        return len(self.names.w)

    @property
    def term(self) -> diffrax.ODETerm:
        """The dynamics for `diffrax.diffeqsolve`, with `args=(u, w)`.

        `w` is a vector, a function of time, or None for zero.
        """
        return diffrax.ODETerm(_VectorField(self))

    def steady_state(self, u: Numbers, w: Numbers = None) -> State:
        """The x with f(x, u, w) = 0, shape (nx,); NaN if there is none. `w` defaults to zero."""
        return _at_rest(self, "state", *self._point(u, w))

    def steady_output(self, u: Numbers, w: Numbers = None) -> Output:
        """h(u, w) = g(steady_state(u, w), w), shape (ny,)."""
        return _at_rest(self, "output", *self._point(u, w))

    def sensitivity(self, u: Numbers, w: Numbers = None) -> Gain:
        """∇ᵤh(u, w) = -gₓ fₓ⁻¹ fᵤ at the steady state, shape (ny, nu). It is differentiable."""
        return _at_rest(self, "sensitivity", *self._point(u, w))

    def _point(self, u: Numbers, w: Numbers) -> tuple[Input, Disturbance]:
        return as_vector("u", u, self.nu), as_vector("w", 0.0 if w is None else w, self.nw)


@eqx.filter_jit
def _at_rest(plant: AbstractPlant, quantity: str, u: Input, w: Disturbance) -> Any:
    return getattr(plant._steady_map(), quantity)(u, w)


class _VectorField(eqx.Module):
    plant: AbstractPlant

    def __call__(self, t: Any, x: State, args: tuple[Input, Any]) -> State:
        u, w = args
        value = w(t) if callable(w) else 0.0 if w is None else w
        return self.plant.dynamics(x, u, jnp.broadcast_to(value, (self.plant.nw,)))
