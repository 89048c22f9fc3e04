"""The controller protocol."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arguments.checks import Checked, modules_in
from .._arguments.convert import as_vector
from .._arguments.status import Outcome, Status, fail_if, first_failure
from .._compile.watching import is_library
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Input, Output, Time
from ..plants._base import AbstractPlant
from ..problems._base import AbstractProblem, Solution
from ._sensitivity import Sensitivity, sensitivity_model


class AbstractController(Checked):
    """A pure map from a state and a measurement to the next state, and from a state to an input.

    It needs no simulator: call `init` once, then `step` and `input` at every sample. The state is
    any pytree of arrays. Keep counters and switches in it as integers or booleans, because its
    floating-point entries are what `spectral_radius` linearises. If the controller has an
    attribute `problem`, that defines its equilibrium, its cost and its constraints. One that wraps
    a built-in controller is analysed near the equilibrium of that.

    >>> class Integral(fes.AbstractController):
    ...     gain: jax.Array
    ...     def init(self, u0): return u0
    ...     def step(self, state, y, t=0.0): return state - self.gain * (y - 1)
    ...     def input(self, state): return state
    >>> controller = Integral(jnp.array(0.5))
    >>> controller.input(controller.step(controller.init(jnp.zeros(1)), jnp.zeros(1))).tolist()
    [0.5]
    """

    @abc.abstractmethod
    def init(self, u0: Input) -> PyTree:
        """The state in which the input is `u0`, shape (nu,), or the nearest feasible one."""

    @abc.abstractmethod
    def step(self, state: PyTree, y: Output, t: Time = 0.0) -> PyTree:
        """The state after measuring `y`, shape (ny,), at time `t`."""

    @abc.abstractmethod
    def input(self, state: PyTree) -> Input:
        """The input to hold until the next sample, shape (nu,)."""

    def with_input(self, state: PyTree, u: Input) -> PyTree:
        """The state as if the controller had asked for `u`, since that is what was applied.

        The default serves a controller whose `input` returns one array of its state as it is.
        """
        leaves, structure = jax.tree.flatten(state)
        traced = jax.make_jaxpr(lambda state: self.input(state))(state).jaxpr
        places = [i for i, leaf in enumerate(traced.invars) if leaf is traced.outvars[0]]
        if not places or not jnp.issubdtype(jnp.result_type(leaves[places[0]]), jnp.floating):
            raise TypeError(
                f"{type(self).__name__} computes its input from its state, so it must define "
                "with_input(state, u) to be told of another one."
            )
        leaves[places[0]] = jnp.reshape(as_vector("u", u), jnp.shape(leaves[places[0]]))
        return jax.tree.unflatten(structure, leaves)

    def status(self, state: PyTree) -> Outcome:
        """The `Status` of the step that led to `state`.

        By default it is that of any built-in controller whose state this one holds, and else
        whether the input is finite.
        """
        xp = namespace(u := self.input(state))
        is_lost = ~xp.isfinite(xp.asarray(u)).all()
        code = first_failure(_status_within(state), fail_if(is_lost, Status.NONFINITE))
        return code if is_traced(code) else Status(int(code))

    @property
    def has_radius(self) -> bool:
        """False if no linearisation describes its stability. By default, as for those it wraps."""
        inner = modules_in(list(vars(self).values()))
        return all(part.has_radius for part in inner if isinstance(part, AbstractController))


class AbstractSeeker(AbstractController):
    """A controller whose fixed points are the solutions of `problem` under `sensitivity`.

    Saying so spares the analysis a search through its `step`: one equilibrium then serves all
    gains. The built-in optimising controllers are seekers.
    """

    problem: eqx.AbstractVar[AbstractProblem]
    sensitivity: eqx.AbstractVar[Sensitivity | None]

    @property
    def rests_at_solutions(self) -> bool:
        """False if some setting moves its fixed points, so that they must be searched for."""
        return True

    @abc.abstractmethod
    def at_rest(self, solution: Solution, t: Time) -> tuple[AbstractController, PyTree]:
        """The controller, and its state at a solution.

        Instead of itself, it may return a simpler controller whose step has the same first
        derivatives there. It is called with `sensitivity` replaced by its tangent at the solution.
        """


def status_in_loop(controller: AbstractController, state: PyTree) -> Outcome:
    """A run is checked for NaN once, at its end, and so does without the default."""
    has_own = type(controller).status is not AbstractController.status
    return controller.status(state) if has_own else _status_within(state)


def _status_within(state: PyTree) -> Outcome:
    def has_status(node: object) -> bool:
        return isinstance(node, tuple) and is_library(type(node)) and hasattr(node, "status")

    def of(node: PyTree) -> Outcome:
        return first_failure(_status_within(getattr(node, "inner", None)), node.status)

    return first_failure(*map(of, filter(has_status, jax.tree.leaves(state, has_status))))


def problem_of(controller: AbstractController) -> AbstractProblem | None:
    problem = getattr(controller, "problem", None)
    return problem if isinstance(problem, AbstractProblem) else None


def seeker_in(controller: AbstractController) -> AbstractSeeker | None:
    """The controller if it is a seeker, or else the one seeker that it wraps."""
    if isinstance(controller, AbstractSeeker):
        return controller
    inner = [module for module in modules_in(controller) if isinstance(module, AbstractSeeker)]
    return inner[0] if len(inner) == 1 else None


def problem_within(controller: AbstractController) -> AbstractProblem | None:
    """Its own, or else that of the one seeker that it wraps."""
    seeker = seeker_in(controller)
    return problem_of(controller) or (seeker.problem if seeker else None)


def in_charge(controller: AbstractController, plant: AbstractPlant) -> AbstractController:
    """The one by whose problem a loop is judged. A wrapper without one has its seeker's."""
    seeker = None if problem_of(controller) else seeker_in(controller)
    return seeker if seeker and fitting_problem(seeker, plant) else controller


def fitting_problem(seeker: AbstractSeeker | None, plant: AbstractPlant) -> AbstractProblem | None:
    """The problem of a wrapped controller, unless the wrapper changes the sizes."""
    if seeker is None:
        return None
    try:
        seeker.problem.check_sizes(plant.nu, plant.ny)
        if seeker.sensitivity is not None:
            sensitivity_model(seeker.sensitivity).check_sizes(plant.nu, plant.ny)
    except ValueError:
        return None
    return seeker.problem
