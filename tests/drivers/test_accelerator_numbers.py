"""What a GPU or TPU would do to a search's numbers, read off the program that is lowered for it."""

import argparse
import re
import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.cli import arguments
from tests.support import LOWER, UPPER, sphere

MATRIX = np.arange(9, dtype=np.float32).reshape(3, 3)


def lowered(fun, platform="cuda", lower=LOWER, upper=UPPER, **settings):
    def search(key):
        return jaxde.minimize(fun, lower, upper, key=key, runs=2, **{"algorithm": "de", "max_evals": 600} | settings).x

    return jax.jit(search).trace(0).lower(lowering_platforms=(platform,)).as_text()


def precisions(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return {next(iter(re.findall("HIGHEST|HIGH", line)), "DEFAULT") for line in products}


@jax.jit
def inner_jit(x):
    return MATRIX @ x


@jax.custom_batching.custom_vmap
def with_vmap_rule(x):
    return x


with_vmap_rule.def_vmap(lambda size, batched, xs: (xs @ MATRIX, True))


@jax.custom_jvp
def with_jvp_rule(x):
    return x


with_jvp_rule.defjvp(lambda primals, tangents: (primals[0], MATRIX @ tangents[0]))

PRODUCTS = {
    "plain": lambda x: MATRIX @ x,
    "jit": inner_jit,
    "loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jnp.einsum("ij,j", MATRIX, y), x),
    "convolution": lambda x: jnp.convolve(x, MATRIX[1]),
    "rule for vmap": with_vmap_rule,
    "rule for derivatives": with_jvp_rule,
}


@pytest.mark.parametrize("kind", PRODUCTS)
def test_products_in_fun_are_at_full_precision(kind, lockstep, float32):
    jax.eval_shape(PRODUCTS[kind], jnp.zeros(3))  # so that JAX has cached it at its default precision
    assert precisions(lowered(lambda x: sphere(PRODUCTS[kind](x)), refine="deriv" in kind)) == {"HIGHEST"}


@pytest.mark.slow
def test_a_precision_that_the_user_names_is_kept(lockstep, float32):
    def fast_inside(x):
        with jax.default_matmul_precision("default"):
            return sphere(MATRIX @ x)

    assert precisions(lowered(fast_inside)) == {"DEFAULT"}
    assert precisions(lowered(lambda x: sphere(jnp.matmul(MATRIX, x, precision="default")))) == {"DEFAULT"}
    with jax.default_matmul_precision("high"):
        assert precisions(lowered(lambda x: sphere(MATRIX @ x))) == {"HIGH"}


def test_a_solvers_step_is_at_full_precision_too(float32):
    solver = jaxde.Solver(LOWER, UPPER, algorithm="de")
    step = jax.jit(lambda: solver.step(solver.init(), lambda x: sphere(MATRIX @ x)))
    assert precisions(step.lower().as_text()) == {"HIGHEST"}


@pytest.mark.slow
def test_scatters_of_floats_say_that_their_indices_are_unique(lockstep, float32):
    text = lowered(sphere, algorithm="auto", history=5)
    scatters = re.findall(r'"stablehlo.scatter".*?unique_indices = (\w+).*?\}\) : \((tensor<[^>]*>)', text, re.S)
    assert {is_unique for is_unique, kind in scatters if "f32" in kind} == {"true"}


def float64_constants(text):
    for literal in re.findall(r"dense<([-+.\dA-Fxe]+)> : tensor<[\dx]*f64>", text):
        yield abs(struct.unpack(">d", bytes.fromhex(literal[2:]))[0] if literal[:2] == "0x" else float(literal))


def test_on_a_tpu_float64_keeps_to_the_range_of_float32(lockstep):
    settings = {"algorithm": "auto", "max_evals": 5000, "x0": np.zeros(8), "spread": 1}
    found = set(float64_constants(lowered(sphere, "tpu", -np.inf, np.inf, **settings)))
    single, stands_for_infinity = np.finfo(np.float32), np.finfo(float).max / 4
    assert {float(single.tiny), float(single.max)} <= found
    assert all(single.tiny <= size <= single.max for size in found - {0, stands_for_infinity} if np.isfinite(size))


@pytest.mark.parametrize(
    ("backend", "flags", "is_wide"), [("tpu", [], False), ("tpu", ["--float64"], True), ("gpu", [], True)]
)
def test_the_commands_default_to_float32_on_a_tpu(backend, flags, is_wide, monkeypatch):
    parser, chosen = argparse.ArgumentParser(), {}
    arguments.add_search_arguments(parser)
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(jax.config, "update", chosen.__setitem__)
    arguments.set_precision(parser.parse_args(flags))
    assert chosen == {"jax_enable_x64": is_wide}
