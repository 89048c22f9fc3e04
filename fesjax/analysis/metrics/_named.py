"""The metrics that have names."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._arguments.convert import as_choice
from ..._numerics.linalg import norm
from ._base import AbstractMetric, Sample
from ._reductions import Final, Max, Mean, RootMeanSquare
from ._settling import SettlingTime
from ._switches import LastSwitch, Reversals, Switches
from ._verdict import Convergence


def _output_error(sample: Sample) -> Array:
    return sample.y - sample.reference.y


def _violation(sample: Sample) -> Array:
    return sample.problem.violation(sample.y, sample.u)


def _regret(sample: Sample) -> Array:
    problem, best = sample.problem, sample.reference
    return problem.objective(sample.y, sample.u) - problem.objective(best.y, best.u)


def _disagreement(sample: Sample) -> Array:
    """Each player's multipliers less their mean, over the root of the number of players."""
    if (dual := getattr(sample.state, "dual", None)) is None:
        kind = type(sample.loop.controller).__name__
        raise ValueError(f"This metric needs the players' multipliers, but {kind} has none.")
    duals = jnp.atleast_2d(dual)  # under a coordinator, all have the same
    return (duals - duals.mean(axis=0)).ravel() / len(duals) ** 0.5


NAMED_METRICS: dict[str, AbstractMetric] = {
    "tracking_error": RootMeanSquare(_output_error),
    "input_error": RootMeanSquare(lambda sample: sample.u - sample.reference.u),
    "final_error": Final(lambda sample: norm(_output_error(sample))),
    "settling_time": SettlingTime(),
    "cost": Mean(lambda sample: sample.problem.objective(sample.y, sample.u)),
    "regret": Mean(_regret),
    "constraint_violation": Max(_violation),
    "mean_violation": Mean(_violation),
    "final_violation": Final(_violation),
    "disagreement": RootMeanSquare(_disagreement),
    "final_disagreement": Final(lambda sample: norm(_disagreement(sample))),
    "switches": Switches(),
    "reversals": Reversals(),
    "last_switch": LastSwitch(),
    "verdict": Convergence(),
}


def as_fold(metric: object) -> AbstractMetric:
    """The metric, as a fold over the samples. See `as_metric` for the times that it sees."""
    if isinstance(metric, AbstractMetric):
        return metric
    if not isinstance(metric, str):
        raise TypeError(f"metric must be a name or one of fesjax.metrics, but is {metric!r:.80}.")
    return NAMED_METRICS[as_choice("metric", metric, NAMED_METRICS)]
