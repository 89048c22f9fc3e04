"""What a controller searches for, stated as unknowns and the equations that they solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..._kernel.arrays import Value, each
from ..._kernel.rules.table import Equation, rule
from ..._kernel.scalars import apply
from ..._numerics.linalg import clip, matmul
from ..._numerics.scaling import or_else
from ..._numerics.types import Gain, Input, Matrix, Output, State, Vector
from ...controllers._model_sensitivity import ModelSensitivity, assumed
from ...qp._program import QP
from ..certificates._reading import Unprovable

MOST_UNKNOWNS = 512

# In a formula it is the constant that its operand is at rest. It is never run.
_at_rest_p = core.Primitive("at_rest")
_at_rest_p.def_abstract_eval(lambda x: x)


@rule("at_rest")
def _at_rest(equation: Equation, x: Value) -> Value:
    return each(lambda entry: apply("at_rest", entry), x)  # type: ignore[arg-type]


class Unknowns:
    """Hands out the entries of v in turn, and keeps each system's residuals."""

    def __init__(self, v: Vector) -> None:
        self._v = v
        self.systems: list[Vector] = []

    def root(self, residual: Callable[[PyTree], PyTree], like: PyTree) -> PyTree:
        example, rebuild = ravel_pytree(like)
        first = sum(map(len, self.systems))
        if first + len(example) > MOST_UNKNOWNS:
            raise Unprovable(f"the controller solves for over {MOST_UNKNOWNS} numbers in each step")
        own = rebuild(self._v[first : first + len(example)])
        self.systems.append(ravel_pytree(residual(own))[0])
        return own

    def minimiser(self, program: QP, caps: Vector | float = np.inf) -> tuple[Vector, Vector]:
        """The solution of a convex QP and its multipliers, from the KKT conditions.

        One number per row stands for both its value, if clipped, and its multiplier, by what the
        clipping takes off. Any positive weight will do for that. A row whose multiplier has a cap
        may be broken at that price, as under a penalty.
        """
        Q, c, A, lower, upper = program
        at_rest = QP(*map(_at_rest_p.bind, program))
        weights, guess = _weights_and_guess(at_rest, caps)

        def nearest(rows: Vector) -> Vector:
            kept = jnp.where(at_rest.lower == at_rest.upper, lower, clip(rows, lower, upper))
            return clip(kept, rows - caps / weights, rows + caps / weights)

        def multipliers(rows: Vector) -> Vector:
            return weights * (rows - nearest(rows))

        def conditions(both: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, rows = both[0], guess + both[1]
            stationary = matmul(Q, x) + c + matmul(multipliers(rows), A)
            return stationary, matmul(A, x) - nearest(rows)

        x, rows = self.root(conditions, (c, lower))
        return x, multipliers(guess + rows)

    def sensitivity(
        self, model: ModelSensitivity, u: Input, y: Output
    ) -> tuple[Gain, Callable[[], Array]]:
        """S = gᵤ + gₓ X, where f(x, u) = 0 and fₓ X + fᵤ = 0.

        The function returned gives how S changes with each input, as y follows, along a last axis.
        """
        plant, searches = model.plant, model.state is None

        def equations(roots: tuple[State, Matrix], u: Input, y: Output) -> tuple[PyTree, Gain]:
            w = assumed(model.w, y)
            x = roots[0] if model.state is None else assumed(model.state, y)
            (rates, _), linear = jax.linearize(
                lambda x, u: (plant.dynamics(x, u, w), plant.readout(x, u, w)), x, u
            )
            changes, columns = jax.vmap(linear)(roots[1], jnp.eye(len(u)))
            return (rates[: len(roots[0])], changes), columns.T

        like = jnp.zeros(plant.nx * searches), jnp.zeros((len(u), plant.nx))
        roots = self.root(lambda roots: equations(roots, u, y)[0], like)
        S = equations(roots, u, y)[1]

        def along(move: Input) -> Gain:
            def moved(changes: PyTree) -> tuple[PyTree, Gain]:
                return jax.jvp(equations, (roots, u, y), (changes, move, matmul(S, move)))[1]

            return moved(self.root(lambda changes: moved(changes)[0], like))[1]

        return S, lambda: jnp.stack(list(map(along, jnp.eye(len(u)))), axis=-1)


def _weights_and_guess(at_rest: QP, caps: Vector | float) -> tuple[Vector, Vector]:
    """In the rows' own units. The search for the rows starts beyond the bounds that they touch."""
    Q, c, A, lower, upper = at_rest
    curvatures = or_else(jnp.abs(jnp.diag(Q)), jnp.inf)
    weights = or_else(1 / (A**2 / curvatures).sum(axis=1), 1.0)
    move = jnp.minimum(jnp.sqrt((c**2 / curvatures).sum() / weights), caps / weights / 2)
    return weights, jnp.where(
        upper <= 1e-6 * move, move, jnp.where(lower >= -1e-6 * move, -move, 0.0)
    )
