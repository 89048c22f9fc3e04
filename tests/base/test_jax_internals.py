"""What fesjax takes from JAX's private modules still means what it is taken for."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from oracles import ROOT

from fesjax._compile import jax_internals


def test_only_one_file_imports_private_jax():
    files = (ROOT / "fesjax").rglob("*.py")
    private = [f.name for f in files if re.search(r"jax\._src", f.read_text(encoding="utf-8"))]
    assert private == ["jax_internals.py"]


def test_the_top_level_is_told_from_every_transformation():
    seen = []

    def look(x):
        seen.append(jax_internals.at_top_level())
        return x.sum()

    for transform in (lambda fn: fn, jax.jit, jax.vmap, jax.grad):
        transform(look)(jnp.ones(2))
    assert seen == [True, False, False, False]


def test_the_settings_hold_what_changes_a_trace():
    before = jax_internals.trace_settings()
    for change in jax.default_matmul_precision("highest"), jax.threefry_partitionable(False):
        with change:
            assert jax_internals.trace_settings() != before
    assert jax_internals.trace_settings() == before


def test_a_scans_operands_are_counted():
    def run(a, b, x, rows):
        return lax.scan(lambda x, row: (a * x + b * row, x), x, rows)

    (scan,) = jax.make_jaxpr(run)(1.0, 2.0, np.ones(2), np.ones((3, 2))).eqns
    assert jax_internals.scan_counts(scan) == (2, 1)


def test_a_users_derivative_rule_is_traced_and_one_of_jaxs_is_named():
    pump = jax.custom_jvp(lambda u: 2 * u)
    pump.defjvp(lambda primals, tangents: (2 * primals[0], 5 * tangents[0]))
    (call,) = jax.make_jaxpr(pump)(1.0).eqns
    assert jax.core.eval_jaxpr(*jax_internals.derivative_rule(call), 1.0, 1.0) == [2, 5]
    (call,) = jax.make_jaxpr(jax.scipy.special.xlogy)(1.0, 2.0).eqns
    assert jax_internals.derivative_rule(call).startswith("_xlogy_jvp special.py")


def test_dropped_traces_are_made_again():
    traced = []

    def body(x, _):
        traced.append(1)
        return x, None

    for drop, count in (False, 1), (False, 1), (True, 2):
        if drop:
            jax_internals.drop_traces()
        jax.eval_shape(lambda x: lax.scan(body, x, length=2), np.ones(2))
        assert len(traced) == count
