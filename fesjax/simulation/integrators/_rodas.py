"""Rodas5P, a Rosenbrock method: it is L-stable, and needs linear solves but no iteration."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._numerics.linalg import matmul
from ..._numerics.types import Scalar, Vector

# G. Steinebach, BIT Numerical Mathematics 63, 2023.
GAMMA = 0.21193756319429014
_SIXTH = (
    -7.502846399306121,
    2.561846144803919,
    -11.627539656261098,
    -0.18268767659942256,
    0.030198172008377946,
)
_POINTS = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
)
_COUPLINGS = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (
        *(24.854864614690072, -3.0009227002832186, 47.4931110020768),
        *(5.5814197821558125, -0.6610691825249471),
    ),
    (
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892),
        *(34.28646028294783, -19.097331116725623, -28.087943162872662),
    ),
    (
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ),
)
_NODES = (
    0.0,
    0.6358126895828704,
    0.4095798393397535,
    0.9769306725060716,
    0.4288403609558664,
    1,
    1,
    1,
)
_DRIFTS = (
    GAMMA,
    -0.42387512638858027,
    -0.3384627126235924,
    1.8046452872882734,
    2.325825639765069,
    0,
    0,
    0,
)
_DENSE = (
    (
        *(25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204),
        *(0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    ),
    (
        *(-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796),
        *(20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    ),
    (
        *(11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643),
        *(-52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
    ),
)
_STAGES = 8


def increments(
    rate: Callable[[Scalar, Vector], Vector],
    solve: Callable[[Vector], Vector],
    t: Scalar,
    h: Scalar,
    x: Vector,
    drift: Vector,
) -> Float[Array, "8 n"]:
    """Of the stages. The last is the error. `solve` inverts I - γhJ, and `drift` is ∂f/∂t."""

    def stage(done: Array, row: PyTree) -> tuple[Array, None]:
        number, weights, node, share = row
        moved, coupled = matmul(weights, done)
        own = solve(GAMMA * (h * (rate(t + node * h, x + moved) + share * h * drift) + coupled))
        return lax.dynamic_update_index_in_dim(
            done, own, number, 0, allow_negative_indices=False
        ), None

    weights = [
        [np.pad(own, (0, _STAGES - len(own))) for own in pair]
        for pair in zip(_POINTS, _COUPLINGS, strict=True)
    ]
    rows = (
        np.arange(_STAGES, dtype=np.int32),
        *(np.array(own, x.dtype) for own in (weights, _NODES, _DRIFTS)),
    )
    return lax.scan(stage, jnp.zeros((_STAGES, len(x)), x.dtype), rows)[0]


def weights_after(fraction: float) -> np.ndarray:
    """Of the increments, for the move after that fraction of a step. Within, the order is four."""
    bend = np.polynomial.polynomial.polyval(fraction, np.array(_DENSE))
    return fraction * (np.array([*_POINTS[-1], 1.0]) + (1 - fraction) * bend)
