"""Plants in which the input multiplies the state and the disturbance."""

from collections.abc import Callable, Mapping
from typing import Any, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import finite
from .._arguments.convert import as_array
from .._arguments.paths import derived_again
from .._arguments.status import Outcome
from .._compile.signatures import with_fields
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.precision import epsilon
from .._numerics.solve import solve
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Disturbance, Gain, Input, Matrix, Numbers, Output, State, Vector
from ._base import AbstractPlant, LinearPart, Products
from ._matrices import as_state_space
from ._names import Names, as_names
from ._settling import Settled
from ._steady import AbstractSteadyModel


@final
class BilinearPlant(AbstractPlant):
    """x' = A x + B u + Bw w + Σᵢ uᵢ (Bxu[i] x + Bwu[i] w), y = C x + Dw w.

    The shapes are those of `LinearPlant`, with Bxu (nu, nx, nx) and Bwu (nu, nx, nw): the input's
    index comes first. Only the states that the products touch are stored. If they are r, a steady
    state or a sensitivity costs one r × r solve.

    >>> plant = fes.BilinearPlant(A=[[-1]], B=[[1]], C=[[1]], Bxu=[[[-1]]])  # h = u / (1 + u)
    >>> plant.steady_output(1.0).tolist(), plant.sensitivity(1.0).tolist()
    ([0.5], [[0.25]])
    """

    A: Float[Array, "nx nx"]
    B: Float[Array, "nx nu"]
    C: Float[Array, "ny nx"]
    Bw: Float[Array, "nx nw"]
    Dw: Float[Array, "ny nw"]
    names: Names = eqx.field(static=True, repr=False)
    # [Bxu, Bwu] on the touched states, for the inputs that multiply anything.
    _products: Float[Array, "factors r r+nw"]
    _touched: tuple[int, ...] = eqx.field(static=True, repr=False)
    _factors: tuple[int, ...] = eqx.field(static=True, repr=False)
    _low_rank: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        Bw: Numbers = None,
        Dw: Numbers = None,
        *,
        Bxu: Numbers = None,
        Bwu: Numbers = None,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        Bwu = None if Bwu is None else as_array("Bwu", Bwu)
        nw = Bwu.shape[-1] if Bwu is not None and Bwu.ndim == 3 else 0
        self.A, self.B, self.C, self.Bw, self.Dw = as_state_space(A, B, C, Bw, Dw, nw)
        (nx, nu), (ny, nw) = self.B.shape, self.Dw.shape
        self.names = as_names(names, x=nx, u=nu, y=ny, w=nw)
        Bxu = _as_tensor("Bxu", Bxu, (nu, nx, nx), "nu, nx, nx")
        Bwu = _as_tensor("Bwu", Bwu, (nu, nx, nw), "nu, nx, nw")
        products = namespace(Bxu, Bwu).concatenate([Bxu, Bwu], axis=2)
        used: Any = np.ones(products.shape, bool) if is_traced(products) else products != 0
        touched = np.flatnonzero(used.any(axis=(0, 2)) | used.any(axis=(0, 1))[:nx])
        factors = np.flatnonzero(used.any(axis=(1, 2)))
        columns = np.concatenate([touched, nx + np.arange(nw)])
        self._products = as_array("Bxu", products[np.ix_(factors, touched, columns)])
        self._touched, self._factors = tuple(touched.tolist()), tuple(factors.tolist())
        self._low_rank = _has_low_rank(self)

    def check_values(self) -> Outcome:
        return finite(A=self.A, B=self.B, C=self.C, Bw=self.Bw, Dw=self.Dw, Bxu=self._products)

    @property
    def Bxu(self) -> Float[Array, "nu nx nx"]:
        index = np.ix_(self._factors, self._touched, self._touched)
        stored = self._products[:, :, : len(self._touched)]
        return jnp.zeros((self.nu, self.nx, self.nx)).at[index].set(stored)

    @property
    def Bwu(self) -> Float[Array, "nu nx nw"]:
        stored = self._products[:, :, len(self._touched) :]
        return (
            jnp.zeros((self.nu, self.nx, self.nw))
            .at[np.ix_(self._factors, self._touched)]
            .set(stored)
        )

    @property
    def _rows(self) -> np.ndarray:
        return np.array(self._touched, dtype=int)

    def _coupling(self, u: Input) -> tuple[Matrix, Matrix]:
        """M and W such that the products add M x[rows] + W w to the rates of x[rows]."""
        weights = u[np.array(self._factors, dtype=int)]
        coupling = jnp.tensordot(weights, self._products, 1, precision="highest")
        return coupling[:, : len(self._touched)], coupling[:, len(self._touched) :]

    def linear_part(self) -> LinearPart:
        return LinearPart(
            self.A, self.B, self.Bw, lambda u: u, Products(self._rows, self._coupling)
        )

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self.holding(u)(x, w)

    def holding(self, u: Input) -> Callable[[State, Disturbance], State]:
        driven, coupling = matvec(self.B, u), jnp.hstack(self._coupling(u))
        both, count = jnp.hstack([self.A, self.Bw]), len(self._touched)
        leading = self._touched == tuple(range(count))  # then slices do, which fuse

        def rate(x: State, w: Disturbance) -> State:
            linear = matvec(both, jnp.concatenate([x, w])) + driven
            touched = jnp.concatenate([x[:count] if leading else x[self._rows], w])
            products = matvec(coupling, touched)
            if leading:
                return linear + jnp.pad(products, (0, self.nx - count))
            return linear.at[self._rows].add(products)

        return rate

    def output(self, x: State, w: Disturbance) -> Output:
        return matvec(self.C, x) + matvec(self.Dw, w)

    def steady_model(self) -> AbstractSteadyModel:
        if not self._low_rank:
            return _DenseSteadyModel(self)
        inlets = jnp.hstack([self.B, self.Bw, jnp.eye(self.nx)[:, self._rows]])
        state = -solve(self.A, inlets)
        output = matmul(self.C, state).at[:, self.nu : self.nu + self.nw].add(self.Dw)
        return _LowRankSteadyModel(self, state, state[self._rows], output)


def _has_low_rank(plant: BilinearPlant) -> bool:
    """Whether the steady state can be found from the inverse of A and a few more unknowns."""
    if len(_products_of(plant).rows) == plant.nx or is_traced(plant.A):
        return False
    return bool(np.isfinite(plant.A).all() and np.linalg.cond(plant.A) < epsilon() ** -0.5)


@derived_again.register
def _with_its_rank(plant: BilinearPlant, before: BilinearPlant) -> BilinearPlant:
    return plant if plant.A is before.A else with_fields(plant, _low_rank=_has_low_rank(plant))


def _as_tensor(name: str, value: Numbers, shape: tuple[int, ...], meaning: str) -> Array:
    tensor = as_array(name, np.zeros(shape) if value is None else value)
    if tensor.shape != shape:
        raise ValueError(f"{name} must have shape ({meaning}) = {shape}, but has {tensor.shape}.")
    finite(**{name: tensor})
    return tensor


def _products_of(plant: BilinearPlant) -> Products:
    return cast(Products, plant.linear_part().products)


class _DenseSteadyModel(AbstractSteadyModel):
    plant: BilinearPlant

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        plant = self.plant
        rows, coupling = _products_of(plant)
        A = plant.A.at[np.ix_(rows, rows)].add(coupling(u)[0])
        return -solve(A, plant.dynamics(jnp.zeros(plant.nx), u, w))

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.output(self.state(u, w, found), w)


class _LowRankSteadyModel(AbstractSteadyModel):
    """Takes the products as r further inputs of the linear part, and solves for those."""

    plant: BilinearPlant
    state_gain: Float[Array, "nx nu+nw+r"]
    touched_gain: Float[Array, "r nu+nw+r"]
    output_gain: Float[Array, "ny nu+nw+r"]

    def _inlets(self, u: Input, w: Disturbance) -> Vector:
        given = jnp.concatenate([u, w])
        direct, through_products = jnp.split(self.touched_gain, [given.size], axis=1)
        on_state, on_disturbance = _products_of(self.plant).coupling(u)
        products = solve(
            jnp.eye(len(on_state)) - matmul(on_state, through_products),
            matvec(on_state, matvec(direct, given)) + matvec(on_disturbance, w),
        )
        return jnp.concatenate([given, products])

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        return matvec(self.state_gain, self._inlets(u, w))

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return matvec(self.output_gain, self._inlets(u, w))

    def sensitivity_at(self, x: State, u: Input, w: Disturbance) -> Gain:
        (rows, coupling), nu, given = _products_of(self.plant), len(u), len(u) + len(w)
        both = jnp.concatenate([x[rows], w])
        by_input = value_and_jacobian(lambda u: matvec(jnp.hstack(coupling(u)), both), u)[1]
        fed_back = matmul(coupling(u)[0], self.touched_gain)
        products = solve(jnp.eye(len(rows)) - fed_back[:, given:], fed_back[:, :nu] + by_input)
        return self.output_gain[:, :nu] + matmul(self.output_gain[:, given:], products)
