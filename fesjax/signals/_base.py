"""What a signal is, and how signals combine."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments.checks import Checked, finite, map_parts, modules_in
from .._arguments.convert import as_scalar_or_vector, as_vector, common_shape, refuse_time_series
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._arguments.status import Outcome, Status
from .._numerics.precision import by_precision, just_after
from .._numerics.types import Numbers, Scalar, Time, Vector
from ._events import Events
from ._piece import Piece, add_pieces
from ._timebase import aligned

Tree = TypeVar("Tree")


class AbstractSignal(Checked):
    """A function of time, a number or a vector, that is continuous from the right.

    A time that equals a jump's in decimals, as 3 * 0.3 does 0.9, has reached it.

    Signals add, subtract and scale with `+`, `-` and `*`. For a signal of your own, wrap a
    function in `Function`.
    """

    __array_ufunc__ = None  # so that `array * signal` reaches __rmul__

    @abc.abstractmethod
    def piece(self, t: Time) -> Piece | Callable[[Time], Array]:
        """The smooth function that the signal follows from `t` up to and including its next jump.

        It is a `Piece` about `t` if `has_formula`.
        """

    def __call__(self, t: Time) -> Array:
        """The value at one time."""
        t = jnp.asarray(t, dtype=float)
        return self.piece(t)(t)

    def next_jump(self, t: Time) -> Scalar:
        """The first time after `t` at which the value or the slope jumps; infinity if none."""
        return jnp.asarray(jnp.inf, dtype=float)

    @property
    def shape(self) -> tuple[int, ...]:
        """() for a number, (n,) for a vector."""
        return result_shape("the signal", self, t=-1)

    @property
    def jump_count(self) -> float:
        """An upper bound on the number of jumps; may be infinite."""
        return 0

    @property
    def has_formula(self) -> bool:
        """Whether it solves a linear ODE between its jumps, so that it integrates exactly."""
        return True

    @property
    def is_constant(self) -> bool:
        """Whether the value is the same at all times, by construction."""
        return False

    @property
    def constant_value(self) -> Array | None:
        """The value, if the signal simply holds it; else None."""
        return None

    @property
    def step_times(self) -> tuple[Scalar, ...]:
        """The times of its one-off changes. A verdict judges the run after the last of these."""
        return ()

    def check_horizon(self, end: Time) -> Outcome:
        """Check that the signal is defined up to the time `end`."""
        return Status.OK

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> "Sum":
        return Sum(other, self)

    def __sub__(self, other: Any) -> "Sum":
        return Sum(self, -as_signal("the subtrahend", other))

    def __rsub__(self, other: Any) -> "Sum":
        return Sum(other, -self)

    def __mul__(self, factor: Numbers) -> "AbstractSignal":
        return Scaled((self,), as_scalar_or_vector("factor", factor))

    def __rmul__(self, factor: Numbers) -> "AbstractSignal":
        return self * factor

    def __neg__(self) -> "AbstractSignal":
        return self * -1.0


@final
class Function(AbstractSignal):
    """Any JAX-traceable function of t.

    Integrators stop wherever it changes its formula, so that they miss no pulse. Those times are
    found from its comparisons, `floor`, `%`, `abs` and the like, if these act on a monotone
    function of t or on one sine. The middle of a bell or of a `tanh` counts too, and so does each
    turn of any other operand of `maximum`, `exp` and the like. As a disturbance, a function that
    may jump at other times is refused until `jumps` lists them.

    >>> pulse = fes.signals.Function(lambda t: jnp.where((t >= 1) & (t < 2), t, 0))
    >>> float(pulse(1.5)), float(pulse.next_jump(1.5))
    (1.5, 2.0)
    """

    fn: Callable[[Scalar], Any]
    jumps: Vector

    def __init__(self, fn: Callable[[Scalar], Any], jumps: Numbers = ()) -> None:
        self.fn = as_function("fn", fn)
        self.jumps = as_vector("jumps", jumps)
        if len(self.shape) > 1:
            raise ValueError(f"A signal must be a number or a vector, but has shape {self.shape}.")

    def check_values(self) -> Outcome:
        return finite(jumps=self.jumps)

    def _at(self, t: Time) -> Array:
        return jnp.asarray(self.fn(jnp.asarray(t, dtype=float)), dtype=float)

    def __call__(self, t: Time) -> Array:
        # A time that rounding has left short of a jump, or of a round number, stands for that.
        t = jnp.asarray(t, dtype=float)
        jumps, now = lax.stop_gradient((self.jumps, t))
        marks = jnp.append(jumps, _round_number_near(now))
        return self._at(
            t + (jnp.max(jnp.where(marks <= just_after(now), marks, now)).clip(now) - now)
        )

    def piece(self, t: Time) -> Callable[[Time], Array]:
        # Stay strictly between the jumps, whichever side the function assigns them to.
        jumps, now = lax.stop_gradient((self.jumps, just_after(t)))
        first = jnp.nextafter(jnp.max(jumps, where=jumps <= now, initial=-jnp.inf), jnp.inf)
        last = jnp.nextafter(jnp.min(jumps, where=jumps > now, initial=jnp.inf), -jnp.inf)
        if events := Events(self._at):
            start, end, _ = events.around(t)
            first, last = jnp.maximum(first, start), jnp.minimum(last, end)
        return lambda s: self._at(s + lax.stop_gradient(jnp.clip(s, first, last) - s))

    def next_jump(self, t: Time) -> Scalar:
        jump = jnp.min(jnp.where(self.jumps > just_after(t), self.jumps, jnp.inf), initial=jnp.inf)
        if not (events := Events(self._at)):
            return jump
        found = events.next_after(t)
        return jnp.where(just_after(found) < jump, found, jump)

    @property
    def jump_count(self) -> float:
        return math.inf if Events(self._at) else self.jumps.size

    @property
    def has_formula(self) -> bool:
        return False


def require_known_jumps(name: str, signal: AbstractSignal) -> None:
    for part in signals_in(signal):
        if not isinstance(part, Function) or part.jumps.size:
            continue
        if operation := Events(part._at).unfound:
            raise ValueError(
                f"{name} may jump at times that fesjax cannot find, since the operand of its "
                f"'{operation}' is not monotone in t. An integrator could step over a pulse. "
                "List those times, as in signals.Function(fn, jumps=[...]); [0] says none."
            )


def _round_number_near(t: Scalar) -> Scalar:
    """t in twelve digits, or five in float32, as Python reads them."""
    powers = jnp.asarray([float(10**n) for n in range(int(by_precision(23, 11)))], t.dtype)
    fits = powers * jnp.abs(t) < by_precision(1e12, 1e5)
    power = jnp.max(jnp.where(fits, powers, 1.0))
    return jnp.round(t * power) / power


class _AbstractCombination(AbstractSignal):
    """A sum of linear images of other signals."""

    parts: eqx.AbstractVar[tuple[AbstractSignal, ...]]

    @abc.abstractmethod
    def _place(self, index: int, value: Array) -> Array:
        """The contribution of part `index` when it has this value."""

    def _combine(self, values: list[Array]) -> Array:
        return functools.reduce(jnp.add, (self._place(i, v) for i, v in enumerate(values)))

    def __call__(self, t: Time) -> Array:
        return self._combine([part(t) for part in self.parts])

    def piece(self, t: Time) -> Piece | Callable[[Time], Array]:
        pieces = [part.piece(t) for part in self.parts]
        if not self.has_formula:
            return lambda s: self._combine([piece(s) for piece in pieces])
        formulas = enumerate(cast(list[Piece], pieces))
        return add_pieces([p.map(functools.partial(self._place, i)) for i, p in formulas])

    def next_jump(self, t: Time) -> Scalar:
        return functools.reduce(jnp.minimum, (part.next_jump(t) for part in self.parts))

    @property
    def jump_count(self) -> float:
        return sum(part.jump_count for part in self.parts)

    @property
    def has_formula(self) -> bool:
        return all(part.has_formula for part in self.parts)

    @property
    def is_constant(self) -> bool:
        return all(part.is_constant for part in self.parts)


def _as_parts(parts: tuple[Any, ...]) -> tuple[AbstractSignal, ...]:
    if len(parts) == 1 and isinstance(parts[0], list | tuple):
        parts = tuple(parts[0])
    if not parts:
        raise ValueError("parts must hold at least one signal.")
    return aligned(tuple(as_signal(f"parts[{i}]", part) for i, part in enumerate(parts)))


@final
class Sum(_AbstractCombination):
    """The sum of signals or numbers; the same as `a + b`.

    >>> float(fes.signals.Sum(fes.signals.Ramp(2.0), 1.0)(3.0))
    7.0
    """

    parts: tuple[AbstractSignal, ...]

    def __init__(self, *parts: Any) -> None:
        self.parts = _as_parts(parts)
        common_shape(**{f"parts[{i}]": part for i, part in enumerate(self.parts)})

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.shape for part in self.parts))

    def _place(self, index: int, value: Array) -> Array:
        return value


@final
class Stack(_AbstractCombination):
    """One vector made of signals or numbers, in order.

    >>> fes.signals.Stack(fes.signals.Ramp(2.0), 1.0)(3.0).tolist()
    [6.0, 1.0]
    """

    parts: tuple[AbstractSignal, ...]
    _sizes: tuple[int, ...] = eqx.field(static=True, repr=False)

    def __init__(self, *parts: Any) -> None:
        self.parts = _as_parts(parts)
        self._sizes = tuple(math.prod(part.shape) for part in self.parts)

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum(self._sizes),)

    def _place(self, index: int, value: Array) -> Array:
        sizes = self._sizes
        padding = sum(sizes[:index]), sum(sizes[index + 1 :])
        return jnp.pad(jnp.broadcast_to(value, (sizes[index],)), padding)


@final
class Scaled(_AbstractCombination):
    parts: tuple[AbstractSignal]
    factor: Array

    def check_values(self) -> Outcome:
        common_shape(signal=self.parts[0], factor=self.factor)
        return finite(factor=self.factor)

    def _place(self, index: int, value: Array) -> Array:
        return self.factor * value


@final
class Constant(AbstractSignal):
    """The same number or vector at all times.

    >>> fes.signals.Constant([1, 2])(5.0).tolist()
    [1.0, 2.0]
    """

    value: Array

    def __init__(self, value: Numbers) -> None:
        self.value = as_scalar_or_vector("value", value)

    def check_values(self) -> Outcome:
        return finite(value=self.value)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def piece(self, t: Time) -> Piece:
        return Piece(t, self.value)

    @property
    def constant_value(self) -> Array:
        return self.value

    @property
    def is_constant(self) -> bool:
        return True


def as_signal(name: str, value: Any) -> AbstractSignal:
    if isinstance(value, AbstractSignal):
        return value
    if callable(value):
        return Function(value)
    refuse_time_series(name, value)
    array = as_scalar_or_vector(name, value)
    finite(**{name: array})
    return Constant(array)


def at_time(tree: Tree, t: Time) -> Tree:
    """`tree` with each signal in it replaced by its value at `t`."""
    return map_parts(AbstractSignal, lambda signal: signal(t), tree)


def signals_in(tree: Any) -> list[AbstractSignal]:
    return [module for module in modules_in(tree) if isinstance(module, AbstractSignal)]


def formula_at(signal: AbstractSignal, t: Time) -> Piece:
    """The piece of a signal that `has_formula`."""
    return cast(Piece, signal.piece(t))


def is_stepwise(signal: AbstractSignal) -> bool:
    """Whether it stands still between its jumps."""
    if signal.is_constant or not signal.has_formula:
        return signal.is_constant
    piece = jax.eval_shape(lambda: formula_at(signal, jnp.zeros(())))
    return isinstance(piece, Piece) and piece.slope is None and not piece.waves
