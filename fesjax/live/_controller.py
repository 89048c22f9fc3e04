"""A controller that keeps its own state, and meets the world in NumPy."""

import math
from typing import NamedTuple, Self, final

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import check_all, finite, nonnegative, positive
from .._arguments.convert import as_count, as_scalar, as_vector
from .._arguments.status import Status, succeeded
from .._compile.cache import keeping_programs
from .._compile.functions import freshly_traced
from .._compile.scopes import call_scope
from .._numerics.precision import float_type, require_chosen_precision
from .._numerics.types import Numbers
from ..controllers._base import AbstractController, AbstractSeeker, problem_of, seeker_in
from ..controllers._predicting import Predicting, predictors_in
from ..controllers._sensitivity import AbstractSensitivity, sensitivity_model
from ..controllers.governor._governor import Governor
from ..controllers.integers._controller import MixedInteger
from ..io._files import PathLike, naming
from ..problems._nlp import program_of
from ..signals._base import signals_in
from ..signals._timebase import aligned, keep_time
from ..simulation._capacity import check_rows, needed_rows, row_limit
from ._identity import Identity, Marks, require_same
from ._sample import can_follow, made_ready, trace_sample
from ._saved import Saved, read_saved, restored, stored, write_saved
from ._signals import as_signals

_STATUSES = {float(status): status for status in Status}


class _Now(NamedTuple):
    """Replaced as a whole, so that an interrupt cannot leave half a step behind."""

    leaves: list[Array]
    report: np.ndarray  # the input, and then the status
    t: float
    signals: np.ndarray | None  # of the last step


class _Timed(NamedTuple):
    controller: AbstractController
    tau: Array


@final
class Controller:
    """Runs any fesjax controller sample by sample, and keeps its state.

    It is compiled once, with the values that its functions read at that moment. The input that it
    returns is always finite, and `status` says how it came about.

    Args:
        u0: The first input, shape (nu,), which the controller makes feasible.
        tau: The period, if the samples should be that far apart. Then `step` needs no time, and a
            `Governor` works out its predictions only once.
        ny: The number of measurements, for a controller that has no sensitivity to tell it by.
            Without it, such a controller is compiled in its first step.
        tolerance: How far an applied input may be from the returned one without counting as an
            override, such as an actuator's resolution: a number, or shape (nu,).

    >>> live = fes.live.Controller(fes.scenarios.siso(gamma=0.5).controller, [0.0])
    >>> live.step([0.0]).tolist(), live.step([np.nan]).tolist(), live.status.name
    ([0.5], [0.5], 'MISSED')
    """

    def __init__(
        self,
        controller: AbstractController,
        u0: Numbers,
        *,
        tau: float | None = None,
        ny: int | None = None,
        tolerance: Numbers = 0.0,
    ) -> None:
        if not isinstance(controller, AbstractController):
            kind = type(controller).__name__
            raise TypeError(f"controller must be an AbstractController, but is a {kind}.")
        controller = aligned(controller, "time")
        with call_scope():
            keep_time(controller, "time")
            u0 = as_vector("u0", u0, _count_inputs(controller))
            period = None if tau is None else as_scalar("tau", tau)
            require_chosen_precision()
            check_all(controller), finite(u0=u0), positive(tau=period)
            rows = 0 if period is None else _rows(_Timed(controller, period))
            self._ready, state, report = made_ready(controller, u0, period, rows)
            if not succeeded(status := Status(int(report[-1]))):
                raise ValueError(f"The controller cannot start. {status.message}")
            leaves, self._structure = jax.tree.flatten(state)
            self._now = _Now(leaves, np.asarray(report), 0.0, None)
            self._controller, self._nu = controller, len(report) - 1
            self._marks = Marks(controller, None)
            self._tau = None if tau is None else float(tau)
            self._tolerance = as_vector("tolerance", tolerance, self._nu)
            nonnegative(tolerance=self._tolerance)
            self._predicts = bool(predictors_in(controller))
            is_constant = all(signal.is_constant for signal in signals_in(controller))
            self._is_timed = self._predicts or not is_constant
            self._follows, self._ny = can_follow(self._ready, state), 0
            if ny is not None:
                self._compile(as_count("ny", ny))
            elif isinstance(controller, Governor):
                self._compile(controller.model.ny)
            elif model := _sensitivity_of(controller):
                self._compile(model.count_outputs(self._nu))

    def _compile(self, ny: int) -> None:
        if seeker := _sizing_seeker(self._controller):
            seeker.problem.check_sizes(self._nu, ny)
        traced = trace_sample(self._ready, self.state, self._tolerance, ny, self._follows)
        with keeping_programs():
            self._sample = traced.lower().compile()
        self._marks = Marks(freshly_traced(self._controller), traced.jaxpr)
        self._blank = np.full(self._nu + ny + 2, np.nan, float_type())
        self._sample(self._now.leaves, self._blank)  # the first call is slow
        self._ny = ny

    def step(self, y: Numbers, t: float | None = None, applied: Numbers = None) -> np.ndarray:
        """The input to hold until the next sample, shape (nu,).

        Args:
            y: The measurement, shape (ny,). If it is None, or any entry is NaN, masked or so
                large that its square overflows, the plant's input and the state are held, with the
                status `MISSED`. They are also held if the step fails, and the status then says why.
            t: The time of the measurement. The default is `tau` after the last one. A controller
                whose problem is constant needs neither. A governor follows the true time.
            applied: The input that the plant has really had since the last sample. If it is not
                the returned one, the step starts from it, and changes nothing but the input, so
                that no multiplier winds up. The status is then `OVERRIDDEN`, or `UNGUARDED` if a
                governor cannot vouch for that input.
        """
        now, nu = self._now, self._nu
        if not self._ny:
            if y is None:
                return self._miss_first(t, applied)
            self._compile(as_signals("y", y, None).size)
        signals = self._blank.copy()
        signals[-2] = t = self._time(t)
        signals[-1] = t - now.t  # here, since float32 is too coarse for a clock
        if y is not None:
            signals[nu:-2] = as_signals("y", y, self._ny)
        if applied is not None:
            signals[:nu] = self._as_applied(applied)
        leaves, report = self._sample(now.leaves, signals)
        self._now = now = _Now(leaves, np.asarray(report), t, signals)
        return now.report[:-1].astype(float)

    def _as_applied(self, applied: Numbers) -> np.ndarray:
        if not self._follows:
            kind = type(self._controller).__name__
            raise TypeError(f"{kind} must define with_input(state, u) to take applied=.")
        return as_signals("applied", applied, self._nu)

    def _miss_first(self, t: float | None, applied: Numbers) -> np.ndarray:
        """Nothing is compiled until the size of y is known."""
        u, state, t = self.input, self.state, self._time(t)
        if applied is not None:
            real = self._as_applied(applied)
            u = np.where(abs(real - u) > np.asarray(self._tolerance), real, u)
            state = self._ready.with_input(state, as_vector("applied", u))
        self._now = _Now(jax.tree.leaves(state), np.r_[u, Status.MISSED], t, None)
        return self.input

    def _time(self, given: float | None) -> float:
        last = self._now.t
        if given is None:
            if self._tau is not None:
                periods = round(last / self._tau)  # a sum of periods would drift
                is_on_time = periods * self._tau == last
                return (periods + 1) * self._tau if is_on_time else last + self._tau
            if self._is_timed:
                raise ValueError("This controller depends on the time. Pass t=, or give it tau=.")
            return last
        if not math.isfinite(t := float(given)):
            raise ValueError(f"t must be finite, but is {t}.")
        if self._predicts and t <= last:
            raise ValueError(f"A governor needs a time after {last:g}, but t is {t:g}.")
        return t

    @property
    def status(self) -> Status:
        """What the last step did."""
        return _STATUSES[self._now.report[-1]]

    @property
    def input(self) -> np.ndarray:
        """The input to hold now, shape (nu,). Before the first step, it is the feasible u0."""
        return self._now.report[:-1].astype(float)

    @property
    def state(self) -> PyTree:
        """The controller's state, as `Trajectory.state` has it in each row."""
        return jax.tree.unflatten(self._structure, self._now.leaves)

    @property
    def t(self) -> float:
        """The time of the last step, or 0."""
        return self._now.t

    @property
    def tau(self) -> float | None:
        """The period, if one was given."""
        return self._tau

    @property
    def controller(self) -> AbstractController:
        """The controller that it runs."""
        return self._controller

    def save(self, path: PathLike) -> None:
        """Write the state to an NPZ file. If the process dies meanwhile, the old file stays."""
        now, options = self._now, (self._tau, self._ny, np.asarray(self._tolerance))
        identity = self._identity(now.leaves, self._probes(), now.t)
        state = stored(jax.tree.unflatten(self._structure, now.leaves))
        write_saved(path, Saved(state, now.report, now.t, *options, identity))

    @classmethod
    def load(cls, controller: AbstractController, path: PathLike, *, retuned: bool = False) -> Self:
        """Go on from a saved state, with its time, `tau` and `tolerance`.

        The file holds no code, so build the controller as before. Another kind of controller is
        refused, and so is one with other numbers or other functions, unless it is `retuned`.
        """
        saved = read_saved(path)
        with naming(str(path)):
            saved.identity.require_kind(controller)
            options = {"tau": saved.tau, "ny": saved.ny or None, "tolerance": saved.tolerance}
            live = cls(controller, saved.report[:-1], **options)  # type: ignore[arg-type]
            leaves, probes = restored(saved.state, live.state), saved.identity.probes
            if not retuned:
                require_same(saved.identity, live._identity(leaves, probes, saved.t))
        live._now = _Now(leaves, saved.report, saved.t, None)
        return live

    def _probes(self) -> np.ndarray:
        """Rows [applied, y, t] near the last ones."""
        if not self._ny:
            return np.zeros((0, 0))
        last = self._blank if self._now.signals is None else self._now.signals
        y = np.where(abs(last) < 1e18, last, 0.0)[self._nu : -2]
        spread = np.cos(np.arange(1, 4)[:, None] * np.arange(1, self._ny + 1))
        probes = np.tile(self._blank[:-1], (3, 1))
        probes[:, self._nu : -1] = y + spread * np.c_[[0.01, 0.3, 3]] * np.where(y, abs(y), 1.0)
        probes[:, -1] = self.t + (self._tau or 1.0) * np.arange(1, 4)
        return probes

    def _identity(self, leaves: list[Array], probes: np.ndarray, t: float) -> Identity:
        """The probes follow each other, since some parts reach u only by the state."""
        reports = []
        for row in probes:
            signals = np.append(row, row[-1] - t).astype(float_type())
            (leaves, report), t = self._sample(leaves, signals), row[-1]
            reports.append(report)
        return self._marks.identity(probes, np.array(reports))


def _sizing_seeker(controller: AbstractController) -> AbstractSeeker | None:
    """A wrapper of the user's may change the sizes of what it wraps."""
    is_known = isinstance(controller, AbstractSeeker | Predicting | MixedInteger)
    return seeker_in(controller) if is_known else None


def _sensitivity_of(controller: AbstractController) -> AbstractSensitivity | None:
    given = seeker.sensitivity if (seeker := _sizing_seeker(controller)) else None
    return None if given is None else sensitivity_model(given)


def _count_inputs(controller: AbstractController) -> int | None:
    model, problem = _sensitivity_of(controller), problem_of(controller)
    program = program_of(problem) if problem else None
    return (model.count_inputs() if model else None) or (program.inputs.size if program else None)


def _rows(timed: _Timed) -> int:
    check_rows(timed)
    return needed_rows(timed, row_limit(timed))
