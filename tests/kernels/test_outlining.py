import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxde
from jaxde_kernels import loops
from jaxde_kernels.masked import put
from jaxde_kernels.outlining import in_cpu_kernels

pytestmark = pytest.mark.quick

MARK = 'xla_cpu_small_call="true"'


def with_library_calls(x, count):
    def step(i, x):
        x = lax.cond(i % 2 == 0, lambda: jnp.sort(x) + 1, lambda: jnp.linalg.eigh(x @ x.T)[0][None] + x)
        return 0.1 * x.at[i, count].add(jnp.sum(x))

    return jnp.cumsum(lax.fori_loop(0, count, step, x), axis=0)


def with_inputs_that_xla_can_drop(x, count):
    return jax.jit(lambda x, empty, unused: x + jnp.sum(empty) + (unused * 0 > 1))(x, x[:0], count)


# What a marked call cannot hold in JAX 0.10, and what it only just can.
HAZARDS = {
    "library calls": (with_library_calls, (9, 9)),
    "unused inputs": (with_inputs_that_xla_can_drop, (3,)),
    "one large result": (lambda x, count: jnp.exp(x) + jnp.sin(x), (700, 700)),
    "a large result of a branch": (lambda x, count: lax.cond(count > 0, jnp.exp, jnp.sin, x), (700, 700)),
    "the longest sum": (lambda x, count: jnp.sum(x * x), (4095,)),
    "a longer sum": (lambda x, count: jnp.max(x * x, axis=0), (64, 64)),
    "the largest product": (lambda x, count: (x[:1] @ x, x[0] @ x.T, x @ x[0]), (181, 181)),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_outlining_changes_no_result(name):
    work, shape = HAZARDS[name]
    x = np.random.default_rng(0).normal(size=shape)
    found = jax.jit(lambda x: in_cpu_kernels(work, x, 3))(x)
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), found, jax.jit(work)(x, 3))


def test_under_vmap_the_primitives_are_batched():
    forms = []

    def work(target, indices):
        forms.append(loops.are_cheap())
        return put(target, indices, jnp.ones(2), indices > 0)

    batched = jax.jit(jax.vmap(partial(in_cpu_kernels, work), (None, 0)))
    inputs = np.zeros(3), np.int32([[0, 1], [2, 1]])
    assert batched(*inputs).tolist() == [[0, 1, 0], [0, 1, 1]]
    assert not forms[-1] and "while" not in batched.lower(*inputs).as_text()


def test_xla_still_marks_its_own_small_loops_in_this_way():
    """If this fails, the mark has been renamed or dropped, and every loop over rows has become slow."""
    loop = jax.jit(lambda n: lax.fori_loop(0, n, lambda i, total: total + i * i, 0))
    assert MARK in loop.lower(3).compile().as_text()


def kernels_in(hlo):
    """The operations that a compiled program dispatches, apart from copies."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.\-]+) \(.*?\n(.*?)^}", hlo, re.S | re.M))

    def within(name):
        for line in bodies[name].splitlines():
            operation = re.search(r" ([a-z\-]+)\(", line)[1]
            if operation in ("while", "conditional", "call") and MARK not in line:
                yield operation
                for inner in re.findall(r"%([\w.\-]+)", line.partition("), ")[2]):
                    yield from within(inner) if inner in bodies else ()
            elif operation not in ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "copy"):
                yield "marked" if MARK in line else operation

    return list(within(re.search(r"^ENTRY %([\w.\-]+)", hlo, re.M)[1]))


@pytest.mark.parametrize(
    "algorithm",
    ["rdex", "auto", *(pytest.param(name, marks=pytest.mark.wide) for name in ("rde", "rde26", "lshade", "jso"))],
)
@pytest.mark.slow
def test_all_work_between_two_batches_of_the_objective_is_one_kernel(algorithm):
    search = jax.jit(lambda key: jaxde.minimize(jnp.sum, [-1.0] * 30, 1.0, algorithm=algorithm, key=key).fun)
    kernels = kernels_in(search.lower(0).compile().as_text())
    # One to start, one for an empty batch, one for the step, and perhaps XLA's own for the objective's loop.
    assert kernels.count("marked") in (3, 4) and kernels.count("while") <= 2 and "conditional" not in kernels
    assert len(kernels) < 25
