"""The host's time for a round that it steps from Python, under the accelerator's plan."""

import os
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxde
from bench.speed.probes import seconds

_ROUNDS, _REPEATS = 1000, 3


def _doing_nothing(options: Any, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Compile a program with the same inputs and outputs. It hands back the arrays that it is given, or ones."""
    (kept, last), _ = lowered.args_info

    def nothing(kept: list[jax.Array], last: list[jax.Array]) -> Any:
        spare = [leaf for leaf, info in zip(last, infos, strict=True) if info.donated]

        def output(kind: Any) -> jax.Array:
            alike = [i for i, leaf in enumerate(spare) if (leaf.shape, leaf.dtype) == (kind.shape, kind.dtype)]
            return spare.pop(alike[0]) if alike else jnp.ones(kind.shape, kind.dtype)

        return jax.tree.map(output, lowered.out_info)

    infos, types = last, jax.tree.map(lambda info: jax.ShapeDtypeStruct(info.shape, info.dtype), (kept, last))
    donated = [1] if any(info.donated for info in infos) else []
    return jax.jit(nothing, donate_argnums=donated, keep_unused=True).lower(*types).compile()


def host_time(algorithm: str) -> dict[str, float]:
    """The host passes as many arrays for one run as for hundreds, and with one a CPU has next to nothing to fill."""
    from jaxde.api.search import Search
    from jaxde.drivers import choice, programs

    os.environ["JAXDE_PLAN"] = "accelerator"
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # handing work to a second thread is a CPU's own cost
    stepping = mock.patch.object(choice, "STEPS_PER_COMPILATION", 10**9)
    with jax.enable_x64(False), stepping, mock.patch.object(programs, "compiled_with", _doing_nothing):
        problem = jaxde.problems.cec2017(5, instance=0)
        search = Search(problem, problem.lower, problem.upper, algorithm=algorithm)
        with search._function.running():
            driver = search._function.driver(search._cohort, search.plan)
            before = driver.usage.stepped
            took = seconds(lambda: driver.advance(driver.start(0, None), _ROUNDS, None).states, _REPEATS)
    assert driver.usage.stepped - before == _REPEATS * _ROUNDS, "the runs ended early"
    return {"µs": took / _ROUNDS * 1e6}
