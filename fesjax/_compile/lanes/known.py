"""The operations that can be written out. A loop with any other is left to the plain `vmap`."""

import jax
import numpy as np
from jax import lax
from jax.extend import core

from ..jax_internals import opened

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil
    clamp convert_element_type cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub
    tan tanh xor""".split()
)
# The calls, and the parameter that holds each one's function.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
LOOPS = frozenset({"while", "scan", "cond"})
SUMS = frozenset({"reduce_sum", "reduce_prod", "reduce_max", "reduce_min"})
# XLA can put these into one kernel only once they are written out.
ONLY_TINY = SUMS | {"dot_general", "dynamic_update_slice", "scatter", "scatter-add"}

_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode out_sharding"
# Each operation, with the parameters whose meaning is known here.
_PARAMETERS = {
    name: frozenset(parameters.split())
    for names, parameters in [
        (ELEMENTWISE, "accuracy new_dtype out_dtype rounding_method sharding weak_type y"),
        (SUMS | {"reduce_and", "reduce_or"}, "axes out_sharding"),
        (["argmax", "argmin"], "axes index_dtype"),
        (["dot_general"], "dimension_numbers precision preferred_element_type out_sharding"),
        (["broadcast_in_dim"], "shape broadcast_dimensions sharding"),
        (["concatenate"], "dimension"),
        (["copy", "stop_gradient", "dynamic_update_slice"], ""),
        (["reshape"], "new_sizes dimensions sharding"),
        (["rev", "squeeze"], "dimensions"),
        (["slice"], "start_indices limit_indices strides"),
        (["split"], "sizes axis"),
        (["stack", "unstack"], "axis"),
        (["tile"], "reps"),
        (["transpose"], "permutation"),
        (["iota"], "dtype shape dimension sharding"),
        (["pad"], "padding_config"),
        (["dynamic_slice"], "slice_sizes"),
        (["gather"], f"{_INDEXING} slice_sizes fill_value"),
        (["scatter", "scatter-add"], f"{_INDEXING} update_jaxpr update_consts"),
        (["random_bits"], "bit_width shape num_streams out_sharding"),
        (["random_seed", "random_wrap"], "impl"),
        (["random_fold_in", "random_unwrap", "unvmap_all", "unvmap_any", "unvmap_max"], ""),
        (["while"], "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
        (["scan"], "jaxpr length reverse unroll num_consts num_carry ft_in ft_out"),
        (["cond"], "branches"),
        (["closed_call"], "call_jaxpr"),
        (["remat2"], "jaxpr prevent_cse differentiated policy"),
        (["custom_jvp_call"], "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros"),
        (
            ["custom_vjp_call"],
            "call_jaxpr fwd_jaxpr_thunk num_consts bwd out_trees symbolic_zeros",
        ),
        (
            ["jit"],
            """jaxpr name inline keep_unused donated_invars compiler_options_kvs ctx_mesh
            in_shardings out_shardings in_layouts out_layouts""",
        ),
    ]
    for name in names
}


def is_known(equation: core.JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    if name not in _PARAMETERS or not params.keys() <= _PARAMETERS[name] or not equation.outvars:
        return False
    dtypes = {type_of(variable).dtype for variable in (*equation.invars, *equation.outvars)}
    if not all(map(_is_plain, dtypes)):
        return False
    if name == "scatter":  # `x.at[i].apply(f)` has a function here
        return params["update_jaxpr"] is None
    if name == "while":  # `vmap` gives it a condition for each member
        return not type_of(opened(params["cond_jaxpr"])[0].outvars[0]).shape
    if name == "dot_general":
        by_default = all(isinstance(p, lax.Precision) for p in np.ravel(params["precision"] or ()))
        return by_default and len(dtypes) == 1 and np.dtype(bool) not in dtypes
    return params.get("out_dtype") is None


def _is_plain(dtype: np.dtype) -> bool:
    """Sums of shorter floats depend too much on their order."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    return dtype.kind in "biuc" or dtype in (np.float32, np.float64)


def type_of(variable: core.Var | core.Literal) -> jax.core.ShapedArray:
    return variable.aval  # type: ignore[return-value]
