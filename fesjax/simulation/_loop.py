"""A plant and a controller, joined by a sampler and a hold."""

import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import Checked, check_all, differs, finite, modules_in, positive
from .._arguments.convert import as_count, as_scalar, as_scalar_or_vector, as_vector, unknown_name
from .._arguments.layout import joined
from .._arguments.paths import (
    Place,
    absent,
    derived_again,
    entries_at,
    following,
    has_changed,
    locate,
    numbers_in,
    place_by_alias,
    with_values,
)
from .._arguments.status import Outcome, Status, first_failure
from .._compile.signatures import with_fields
from .._compile.watching import is_library
from .._numerics.precision import float_type, require_chosen_precision
from .._numerics.types import Input, Numbers, Scalar, State
from ..controllers._base import (
    AbstractController,
    AbstractSeeker,
    fitting_problem,
    problem_of,
    seeker_in,
)
from ..controllers._sensitivity import sensitivity_model
from ..plants._base import AbstractPlant, or_nominal
from ..plants._term import layout_of
from ..signals._base import AbstractSignal, Constant, as_signal, require_known_jumps
from ..signals._timebase import aligned, keep_time
from ._assumed_disturbance import check_assumed_disturbance
from ._capacity import (
    check_delay,
    check_rows,
    needed_history,
    needed_rows,
    resized,
    row_limit,
)
from ._gain import check_gain
from ._multiples import check_multiples
from .integrators._base import AbstractIntegrator
from .integrators._explicit import Adaptive
from .integrators._exponential import Exponential
from .integrators._ticks import Ticks

if TYPE_CHECKING:
    import diffrax


@final
class ClosedLoop(Checked):
    """The sampled-data loop. With t[k] = k τ and u[k] = q(z[k]) held between samples,

        x[k+1] = the flow of x' = f(x, u[k], w(t)) from t[k] to t[k+1],
        z[k+1] = T(z[k], g(x[k+1], u[k], w(t[k+1]))).

    So the measurement is taken just before the input is updated.

    Args:
        tau: The sampling period, in the plant's unit of time. For a discrete plant it is a whole
            multiple of `dt`, and so is any dead time.
        disturbance: w, as a signal, a function of t, or a constant. Its shape is (nw,), or () to
            drive every channel. The default is zero, or a grid's own loads.
        x0: The initial state, shape (nx,). The default is zero, or an `AlgebraicPlant`'s guess.
            For a diffrax term it may be a tree like the state, and has paths like `"x0.angle[0]"`.
        u0: The first input, shape (nu,), which the controller makes feasible. The default is zero.
        integrator: One of `fesjax.integrators`, or a diffrax solver. The default is `Exponential`
            for a linear plant and `Adaptive` for any other. A discrete plant takes none.
        noise: A signal of shape (ny,) or (), added to the measurement that the controller gets.
        delay: The dead time of the inputs: any number from zero up, or one per input. The plant
            gets u(t - delay), exactly, and u[0] for the time before the start.
        max_delay_periods: The most periods that a dead time may span. It is also how many past
            inputs are kept if the loop is built under your own `jit`, `vmap` or `grad`.

    Attributes:
        history: How many past inputs are kept for the dead times. It is 0 without any.
        rows: How many times a `Governor` predicts y at each step. It is 0 without one.

    >>> plant = fes.LinearPlant(A=[[-1]], B=[[1]], C=[[1]])
    >>> problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum())
    >>> loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1]], gamma=0.5), tau=2.0)
    >>> round(float(fes.simulate(loop, steps=40).y[-1, 0]), 6)
    1.0
    """

    plant: AbstractPlant
    controller: AbstractController
    tau: Scalar
    disturbance: AbstractSignal
    x0: State
    u0: Input
    integrator: AbstractIntegrator
    noise: AbstractSignal | None
    max_delay_periods: int = eqx.field(static=True, repr=False)
    history: int = eqx.field(static=True, repr=False)
    rows: int = eqx.field(static=True, repr=False)
    delay: Array | None = absent(0.0)

    def __init__(
        self,
        plant: AbstractPlant,
        controller: AbstractController,
        tau: Numbers,
        disturbance: Any = None,
        x0: Numbers = None,
        u0: Numbers = None,
        integrator: "AbstractIntegrator | diffrax.AbstractSolver | None" = None,
        *,
        noise: Any = None,
        delay: Numbers = None,
        max_delay_periods: int = 1000,
    ) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(
                f"plant must be a fesjax plant, but is a {type(plant).__name__}. See as_plant."
            )
        if not isinstance(controller, AbstractController):
            kind = type(controller).__name__
            raise TypeError(f"controller must be an AbstractController, but is a {kind}.")
        if disturbance is not None and plant.nw == 0:
            raise ValueError("disturbance is given, but the plant has none. Give it Bw or nw.")
        require_chosen_precision()
        self.plant, self.tau = plant, as_scalar("tau", tau)
        disturbance = _sized("disturbance", or_nominal(plant, disturbance), plant.nw)
        noise = None if noise is None else _sized("noise", noise, plant.ny)
        controller, disturbance, noise = aligned((controller, disturbance, noise), plant.names.t)
        self.controller, self.disturbance, self.noise = controller, disturbance, noise
        self.x0 = plant.first_state() if x0 is None else _as_start(plant, x0)
        self.u0 = as_vector("u0", 0.0 if u0 is None else u0, plant.nu)
        self.delay = None if delay is None else as_scalar_or_vector("delay", delay)
        self.max_delay_periods = as_count("max_delay_periods", max_delay_periods, least=0)
        self.history = needed_history(self, self.max_delay_periods + 1)
        self.rows = needed_rows(self, row_limit(self))
        self.integrator = _as_integrator(integrator, integrated_plant(self))
        if (problem := problem_of(controller)) is not None:
            problem.check_sizes(plant.nu, plant.ny)
        if isinstance(controller, AbstractSeeker) and controller.sensitivity is not None:
            sensitivity_model(controller.sensitivity).check_sizes(plant.nu, plant.ny)
        if problem is None:
            fitting_problem(seeker_in(controller), plant)  # which tries its functions

    def __check_init__(self) -> None:
        _check_plant(self)
        if integrated_plant(self) is not None and self.plant.sample_time() is None:
            require_known_jumps("disturbance", self.disturbance)
        check_assumed_disturbance(self.controller, self.disturbance, self.u0, self.tau)

    def check_values(self) -> Outcome:
        numbers = positive(tau=self.tau), finite(x0=self.x0, u0=self.u0)
        return first_failure(*numbers, check_delay(self), check_multiples(self), check_rows(self))

    def replace(self, changes: dict[str, Any]) -> "ClosedLoop":
        """A copy with the numbers at the given attribute paths replaced.

        >>> float(fes.scenarios.siso().replace({"controller.gamma": 0.5}).controller.gamma)
        0.5
        """
        if "x0" in changes and layout_of(self.plant):
            changes = {**changes, "x0": _as_start(self.plant, changes["x0"])}
        loop = with_values(self, changes)
        check_loop(loop, checked=self)
        if has_changed((loop.disturbance, loop.controller), (self.disturbance, self.controller)):
            check_assumed_disturbance(loop.controller, loop.disturbance, loop.u0, loop.tau)
        if has_changed((loop.tau, loop.controller), (self.tau, self.controller)):
            loop = resized(loop, rows=needed_rows(loop, row_limit(loop)))
        if not has_changed(_dead_time_parts(loop), _dead_time_parts(self)):
            return loop
        return resized(loop, history=needed_history(loop, loop.max_delay_periods + 1))


def _as_start(plant: AbstractPlant, x0: PyTree) -> State:
    layout = layout_of(plant)
    return layout.as_vector("x0", x0) if layout else as_vector("x0", x0, plant.nx)


@place_by_alias.register
def _in_the_states_tree(loop: ClosedLoop, path: str) -> Place | None:
    if not path.startswith(("x0.", "x0[")) or not (layout := layout_of(loop.plant)):
        return None
    named = {joined("x0", name): own for name, own in layout.positions().items()}
    entries = entries_at(named, path)
    if entries is not None:
        entry = entries if entries.shape else int(entries)
        return locate(loop, "x0")._replace(entry=(entry,), shape=entries.shape)
    # Where the state is a tuple, an index is never one into the vector.
    if path.startswith("x0.") or any(name.startswith("x0[") for name in named):
        raise unknown_name("state", path, named)
    return None


@derived_again.register
def _with_the_plants_defaults(loop: ClosedLoop, before: ClosedLoop) -> ClosedLoop:
    if not has_changed(loop.plant, before.plant):
        return loop
    x0, disturbance = loop.x0, loop.disturbance
    if x0 is before.x0:
        x0 = following(x0, before.plant.first_state(), loop.plant.first_state())
    old, new = before.plant.nominal_disturbance(), loop.plant.nominal_disturbance()
    w = None if has_changed(disturbance, before.disturbance) else disturbance.constant_value
    if w is not None and old is not None and new is not None and new is not old:
        disturbance = Constant(following(w, old, new))
    return with_fields(loop, x0=x0, disturbance=disturbance)


def _dead_time_parts(loop: ClosedLoop) -> PyTree:
    return loop.tau, loop.delay, loop.plant.dead_times() and loop.plant


def check_loop(loop: Any, *, checked: ClosedLoop | None = None) -> Outcome:
    """Raise for a known bad number, and return the status of the traced ones.

    Parts that are the very same in the loop `checked` are passed over.
    """
    if not isinstance(loop, ClosedLoop):
        raise TypeError(f"loop must be a ClosedLoop, but is a {type(loop).__name__}.")
    keep_time(loop, loop.plant.names.t)
    if _other_floats(jax.tree.leaves(loop)) and (
        # A function's own constants may be of any precision.
        stale := _other_floats(v for path, v in numbers_in(loop).items() if "._numbers" not in path)
    ):
        raise ValueError(
            f"The loop holds {stale[0]} numbers, but JAX now computes in {float_type()}. "
            "Call configure(), or set jax_enable_x64, before you build any part of it."
        )
    if id(loop) in _valid:
        return Status.OK
    if any(map(np.ma.is_masked, jax.tree.leaves(loop))):  # in a module of the user's own
        path = next(path for path, leaf in numbers_in(loop).items() if np.ma.is_masked(leaf))
        raise ValueError(f"{path} has masked entries, which are missing values. Fill them in.")
    status = check_all(loop, checked=checked)
    if checked is None or differs(loop.plant, checked.plant):
        status = first_failure(status, _check_plant(loop))
    if status is Status.OK and checked is None and _is_frozen(loop):
        _valid[id(loop)] = loop
    return status


# The loops that have passed all checks, and those of their plant, by identity. The checks can take
# longer than a run.
_valid: weakref.WeakValueDictionary[int, ClosedLoop] = weakref.WeakValueDictionary()
_passed: weakref.WeakValueDictionary[int, ClosedLoop] = weakref.WeakValueDictionary()


def _other_floats(leaves: Iterable[object]) -> list[np.dtype]:
    kinds = {leaf.dtype for leaf in leaves if isinstance(leaf, jax.Array)}
    return [kind for kind in kinds if kind.kind == "f" and kind != float_type()]


def _is_frozen(tree: PyTree) -> bool:
    """NumPy's arrays can be changed in place, and so can whatever a user's own class reads."""
    parts = (module for module in modules_in(tree) if isinstance(module, Checked))
    has_numpy = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree))
    return not has_numpy and all(is_library(type(part)) for part in parts)


def _check_plant(loop: ClosedLoop) -> Outcome:
    if id(loop) in _passed:
        return Status.OK
    stable = loop.plant.check_stable()
    status = first_failure(stable, check_gain(loop.plant, problem_of(loop.controller), loop.u0))
    if status is Status.OK and _is_frozen((loop.plant, problem_of(loop.controller))):
        _passed[id(loop)] = loop
    return status


def _sized(name: str, value: Any, size: int) -> AbstractSignal:
    signal = as_signal(name, value)
    if signal.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must have shape ({size},) to match the plant, but has {signal.shape}."
        )
    return signal


def integrated_plant(loop: ClosedLoop) -> AbstractPlant | None:
    """The plant that the loop's integrator gets, or None if it has nothing to do."""
    dead = loop.plant.dead_times()
    moving = (dead.plant if dead else loop.plant).moving_part(loop.disturbance.is_constant)
    return moving.plant if moving else None


def _as_integrator(integrator: Any, plant: AbstractPlant | None) -> AbstractIntegrator:
    if plant is not None and plant.sample_time() is not None:
        if not isinstance(integrator, Ticks | None):
            raise ValueError("A discrete plant needs no integrator. Leave it out.")
        return Ticks()
    if integrator is None:
        if plant is None:
            return Exponential()
        part = plant.linear_part()
        nearly_linear = part and (not part.products or len(part.products.rows) <= plant.nx // 4)
        return Exponential() if nearly_linear else Adaptive()
    if not isinstance(integrator, AbstractIntegrator):
        import diffrax  # slow to import, and a linear plant does without it

        from .integrators._diffrax import Diffrax

        if isinstance(integrator, diffrax.AbstractSolver):
            return Diffrax(integrator)
        raise TypeError(
            "integrator must be like fesjax.integrators.FixedStep(16) or diffrax.Kvaerno5(), "
            f"but is {integrator!r:.80}."
        )
    if plant is not None:
        integrator.check_plant(plant)
    return integrator
