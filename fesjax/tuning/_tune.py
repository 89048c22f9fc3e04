"""Projected gradient descent from several starts at once."""

import dataclasses
import functools
import importlib
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arguments.convert import as_count
from .._compile.devices import Effort
from .._compile.functions import at_this_moment
from .._compile.moments import moment
from .._compile.outlines import split, to_host
from .._compile.programs import Executable, by_outline, executable
from .._numerics.loops import select
from .._numerics.types import Matrix, Numbers, Scalar, Vector
from .._warn import warn
from ..analysis._linearisation import spectral_radius
from ..simulation._loop import ClosedLoop
from ..simulation._stamp import stamp
from ..studies._progress import progress_line
from ..studies._ranges import sobol, values_at
from ..studies._target import calling_builder_if_needed
from ._objective import Objective, Setup, with_room_for

if TYPE_CHECKING:
    import optax
    import xarray as xr
    from matplotlib.figure import Figure

_FIRST_RATE, _LAST_RATE = 0.08, 2e-4


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The best point that `tune` saw.

    Attributes:
        params: Its parameters by name, as floats or NumPy arrays.
        loop: The loop with them.
        loss: Its loss. For `"decay_rate"` it is the rate itself, which was maximised.
        radius: Its spectral radius, or NaN if `margin` was None or it has none.
        margin_reached: Whether radius < 1 - margin. If no point had that, this is the most stable.
        history: `loss`, `radius` and each parameter by `iteration` and `start`, and `seconds`.
    """

    params: dict[str, Any]
    loop: ClosedLoop = dataclasses.field(repr=False)
    loss: float
    radius: float
    margin_reached: bool
    history: "xr.Dataset" = dataclasses.field(repr=False)

    def plot(
        self,
        grid: "xr.Dataset | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
        size: tuple[float, float] | None = None,
    ) -> "Figure":
        """Draw the search; see `fesjax.plot.tuning`."""
        from ..plot import tuning

        return tuning(self.history, grid, labels=labels, size=size)


@calling_builder_if_needed
@moment()
def tune(
    target: ClosedLoop | Callable[..., ClosedLoop],
    bounds: Mapping[str, Any],
    loss: Any = spectral_radius,
    *,
    steps: int | None = None,
    duration: Numbers = None,
    over: Mapping[Any, Any] | None = None,
    reduce: Literal["mean", "worst"] = "mean",
    margin: float | None = 0.0,
    start: Mapping[str, Any] | None = None,
    starts: int = 8,
    iterations: int = 150,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """Minimise a loss over numbers in a loop, within bounds, by its gradient.

    One start is the target's own values, and the others are spread over the bounds. Only the
    gradient's direction is used, with shrinking steps, so kinks and steep walls do no harm. A start
    that lacks the margin descends on the spectral radius until it has it, and one that fails moves
    halfway to the best point so far.

    Args:
        target: A loop or a function that builds one, as in `sweep`.
        bounds: `(lower, upper)` or `(lower, upper, "log")` by path or keyword. An array is tuned
            entry by entry, within bounds that are numbers or arrays.
        loss: A function from the loop to a number, or any metric that `sweep` takes.
            `"decay_rate"` is maximised. Use it if τ is tuned, since ρ favours long periods.
        steps, duration: The horizon of a metric.
        over: Values by name, such as disturbances or plant parameters, paired into one batch.
        reduce: The `"mean"` of the batch's losses, or the `"worst"`.
        margin: Require ρ < 1 - margin for the whole batch, with a warning if no point has it. None
            leaves ρ out, which saves its compilation.
            It does not apply to a loop without a radius.
        start: Other values for the first start.
        optimizer: An optax optimiser, which acts on the bounds scaled to the unit cube. The default
            is Adam with a rate that falls geometrically. One with a line search, such as
            `optax.lbfgs()`, is refused: it needs a smooth loss without bounds.

    >>> best = fes.tune(fes.scenarios.siso(gamma=1.4), {"controller.gamma": (0.05, 1.5)})
    >>> round(best.params["controller.gamma"], 3), round(best.loss, 3)
    (0.736, 0.435)
    """
    starts, iterations = as_count("starts", starts), as_count("iterations", iterations)
    if margin is not None and not 0 <= margin < 1:
        raise ValueError(f"margin must be from 0 to below 1, or None, but is {margin}.")
    if optimizer is not None:
        _check_optimizer(optimizer)
    with progress_line(iterations, 0, "it", shown=progress) as advance:
        horizon = steps, duration
        setup = Setup(target, bounds, loss, horizon, over, reduce, start or {}, margin is not None)
        limit = 1 - margin if margin is not None and setup.with_radius else np.inf
        objective = setup.objective()
        _start_compiling(setup, objective, np.zeros((starts, len(setup.first))), limit)
        spread = sobol(setup.ranges, starts + iterations, seed)
        points = np.concatenate([setup.first[None], spread[: starts - 1]])
        optimizer = optimizer or _default_optimizer(iterations)
        best, record = _search(setup, objective, optimizer, points, spread[starts:], limit, advance)
    return _result(setup, best, record, limit)


def _search(
    setup: Setup,
    objective: Objective,
    optimizer: "optax.GradientTransformation",
    points: np.ndarray,
    spare_points: np.ndarray,
    limit: float,
    advance: Callable[[int], None],
) -> tuple[tuple, list[tuple]]:
    """The best loss, radius and point, and those of each iteration: one per spare point."""
    state = _blank_state(optimizer, points)
    _descend.later(optimizer, state, np.array(True), points, points)
    importlib.import_module("xarray")  # while the programs compile
    objective, record, best, began = _on_device(objective), [], None, time.perf_counter()
    for iteration, spare in enumerate(spare_points):
        objective = with_room_for(objective, points)
        losses, radii, directions = _evaluate(setup, objective, points, limit)
        record.append((points, losses, radii, time.perf_counter() - began))
        for point, loss, radius in zip(points, losses, radii, strict=True):
            candidate = (*_rank(loss, radius, limit), loss, radius, point)
            if best is None or candidate[:2] < best[:2]:
                best = candidate
        assert best is not None
        lost = ~np.isfinite(directions).all(axis=1, keepdims=True)
        directions = np.where(lost, 0.0, directions).astype(float)
        moved, state = _descend(optimizer, state, np.array(iteration == 0), points, directions)
        points = np.where(lost, (points + (best[-1] if np.isfinite(best[2]) else spare)) / 2, moved)
        advance(1)
    assert best is not None
    return best[2:], record


def _on_device(objective: Objective) -> Objective:
    """So that its arrays are not copied there again at each iteration."""
    arrays, outline = split(at_this_moment(objective))
    return outline.filled(jax.device_put(to_host(arrays)))


def _rank(loss: float, radius: float, limit: float) -> tuple[int, float]:
    """Points with the margin come first, then those without it, then those that failed."""
    if not np.isfinite(loss):
        return 3, 0.0
    if radius < limit or limit == np.inf:
        return 0, loss
    return (1, radius) if np.isfinite(radius) else (2, loss)


def _start_compiling(setup: Setup, objective: Objective, points: np.ndarray, limit: float) -> None:
    _gradients_of(objective).later(Objective.loss, objective, points)
    if limit < np.inf and not _loss_is_radius(setup, objective):
        _radii.later(objective, points)


def _gradients_of(objective: Objective) -> Executable:
    return _LONG_GRADIENTS if objective.study.simulated else _SHORT_GRADIENTS


def _loss_is_radius(setup: Setup, objective: Objective) -> bool:
    return setup.loss_is_radius and (objective.worst or not objective.batch)


def _evaluate(
    setup: Setup, objective: Objective, points: np.ndarray, limit: float
) -> tuple[Numbers, Numbers, Numbers]:
    losses, slopes = to_host(_gradients_of(objective)(Objective.loss, objective, points))
    gradients = np.where(np.isfinite(losses)[:, None], slopes, np.nan)
    if _loss_is_radius(setup, objective):
        return losses, losses, gradients
    if limit == np.inf:
        return losses, np.full_like(losses, np.nan), gradients
    radii = np.asarray(_radii(objective, points))
    if np.any(radii >= limit):  # compiled only if it comes to this
        stabilising = _SHORT_GRADIENTS(Objective.radius, objective, points)[1]
        gradients = np.where((radii >= limit)[:, None], stabilising, gradients)
    return losses, radii, gradients


def _with_gradients(
    fn: Callable[[Objective, Vector], Scalar], objective: Objective, points: Numbers
) -> tuple[Vector, Matrix]:
    return jax.vmap(jax.value_and_grad(lambda point: fn(objective, point)))(points)


_SHORT_GRADIENTS = Executable(_with_gradients, Effort.LEAST)
_LONG_GRADIENTS = Executable(_with_gradients, Effort.FULL)


@executable(Effort.LEAST)
def _radii(objective: Objective, points: Numbers) -> Vector:
    return jax.vmap(objective.radius)(points)


@functools.cache
def _default_optimizer(iterations: int) -> "optax.GradientTransformation":
    import optax

    rate = optax.exponential_decay(_FIRST_RATE, iterations, _LAST_RATE / _FIRST_RATE)
    return optax.adam(rate, b1=0.7, b2=0.95)


def _check_optimizer(optimizer: "optax.GradientTransformation") -> None:
    def first_step(point: Vector) -> PyTree:
        return optimizer.update(point, optimizer.init(point), point)

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.05), but is {optimizer!r:.80}.")
    try:
        jax.eval_shape(first_step, np.zeros(2))
    except TypeError as error:
        if "value" not in str(error) or "missing" not in str(error):
            raise
        raise TypeError(
            "optimizer needs the loss itself, as optax.lbfgs() does for its line search, and tune "
            "cannot serve that. Its losses have kinks and walls where the loop turns unstable, so "
            "it passes on only the gradient's direction, and keeps within the bounds. Use the "
            "default, or an optimiser such as optax.adam or optax.sgd."
        ) from None


@by_outline
def _blank_state(optimizer: "optax.GradientTransformation", points: Numbers) -> PyTree:
    return jax.vmap(optimizer.init)(points)


@executable(Effort.LEAST)
def _descend(
    optimizer: "optax.GradientTransformation",
    state: PyTree,
    first: Numbers,
    points: Numbers,
    gradients: Numbers,
) -> tuple[Matrix, PyTree]:
    def member(state: PyTree, point: Vector, gradient: Vector) -> tuple[Vector, PyTree]:
        state = select(first, optimizer.init(point), state)
        blocked = (point <= 0) & (gradient > 0) | (point >= 1) & (gradient < 0)
        gradient = jnp.where(blocked, 0.0, gradient)
        size = jnp.abs(gradient).max()
        update, state = optimizer.update(gradient / jnp.where(size > 0, size, 1.0), state, point)
        return jnp.clip(point + update, 0.0, 1.0), state

    return jax.vmap(member)(state, points, gradients)


def _result(setup: Setup, best: tuple, record: list[tuple], limit: float) -> Tuned:
    import xarray as xr

    loss, radius, point = best
    if not np.isfinite(loss):
        raise ValueError(
            "The loss was NaN or infinite at every point tried. Sweep the same bounds to see the "
            "status of the runs."
        )
    reached = bool(radius < limit or limit == np.inf)
    if not reached:
        found = f"the least was {radius:.4g}" if np.isfinite(radius) else "the loop has none"
        warn(f"No point had a spectral radius below {limit:g}: {found}.")
    points, losses, radii, seconds = map(np.array, zip(*record, strict=True))
    dims = "iteration", "start"
    if setup.loss_is_rate:
        loss, losses = -loss, -losses
    variables = {"loss": (dims, losses), "radius": (dims, radii), "seconds": ("iteration", seconds)}
    for name, values in values_at(setup.ranges, points).items():
        variables[name] = (*dims, *(f"{name}_{i}" for i in range(values.ndim - 2))), values
    where = np.argwhere((points == point).all(axis=-1))[0].tolist()
    attrs = stamp("tuning") | dict(zip(("best_iteration", "best_start"), where, strict=True))
    params = {n: v if np.ndim(v) else float(v) for n, v in values_at(setup.ranges, point).items()}
    history = xr.Dataset(variables, attrs=attrs)
    return Tuned(params, setup.loop_with(params), float(loss), float(radius), reached, history)
