"""Tracing goes by some of JAX's internal names. If one goes, a test here fails before an answer changes in silence."""

import jax
import jax.numpy as jnp
import pytest

from jaxde.objective.tracing.trace import Trace

pytestmark = pytest.mark.quick


def code_of(fun):
    return Trace.of(fun, jnp.ones(3)).code


def test_a_jit_of_the_users_is_opened_and_one_of_jaxs_is_not():
    assert code_of(jax.jit(lambda x: x + 1)).listing.inlines_jit
    assert not code_of(lambda x: jnp.clip(jnp.linalg.norm(x), 0, 1)).outline.has_foreign_parts


def test_an_exponent_stays_compiled_in():
    assert not code_of(lambda x: x**1.5).listing.floats


def test_callbacks_are_found():
    def fun(x):
        jax.debug.callback(print, x)
        return jax.pure_callback(abs, x, x)

    assert len(code_of(fun).outline.callbacks) == 2


def test_derivative_rules_are_found_and_hide_nothing():
    backward = jax.custom_vjp(jnp.sin)
    backward.defvjp(lambda x: (jnp.sin(x), x), lambda x, change: (change,))
    for fun in (jax.nn.relu, backward, jax.checkpoint(jnp.sin, policy=lambda *_, **__: True)):
        assert code_of(fun).outline.rules and not code_of(fun).outline.is_opaque


def test_the_precision_of_a_product_is_no_part_of_its_digest_but_tells_programs_apart():
    fast, exact = (code_of(lambda x, p=precision: jnp.dot(x, x, precision=p)) for precision in ("default", "highest"))
    assert fast.outline.structure == exact.outline.structure and fast != exact
