"""Time the accelerator's plan on JAX's default device. With --count, write its kernel counts to the docs."""

import argparse
import os
import re
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxde
from bench.speed.probes import BUDGET, cold_and_warm
from bench.tables import markdown, publish
from jaxde.user_problem.values import read_value

_LAUNCHES = re.compile(r" (?:fusion|sort|dot|copy|concatenate|reduce-window)\(")


def count(algorithm: str, runs: int) -> tuple[int, float]:
    """The kernels of one generation as XLA fuses them here, and the bytes that XLA expects them to move."""
    problem = jaxde.problems.cec2017(5, instance=0)
    engine = jaxde.Solver(problem.lower, problem.upper, algorithm=algorithm)._engine

    def batch(state: Any) -> Any:
        points, asked = engine.ask(state)
        return engine.tell(state, asked, jax.vmap(lambda x: read_value(problem(x)))(points))

    states = jax.eval_shape(jax.vmap(engine.start), np.zeros((runs, 2), np.uint32))
    kernels, moved = 0, 0.0
    for part, times in ((batch, engine.stage.batches_per_close), (engine.close, 1)):
        compiled = jax.jit(jax.vmap(part), donate_argnums=0).lower(states).compile()
        kernels += times * len(_LAUNCHES.findall(compiled.as_text().split("\nENTRY")[1]))
        moved += times * compiled.cost_analysis()["bytes accessed"]
    return kernels, moved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=128)
    parser.add_argument("--count", action="store_true")
    options = parser.parse_args()
    problem, names = jaxde.problems.cec2017(5, instance=0), ("rde", "rdex")
    os.environ["JAXDE_PLAN"] = "accelerator"
    if options.count:
        with mock.patch("jaxde_kernels.fusion._SHORTEST", np.inf):
            counts = {name: count(name, options.runs) for name in names}
        rows = [
            (f"`{name}`", kernels, f"{moved / options.runs / 1e6:.1f}") for name, (kernels, moved) in counts.items()
        ]
        publish(
            "speed.md", "accelerator", markdown(["", "Kernels per generation", "MB moved per generation and run"], rows)
        )
        return
    for name in names:
        search = partial(jaxde.minimize, problem, problem.lower, problem.upper, algorithm=name, runs=options.runs)
        timing = cold_and_warm(search, options.runs * BUDGET, 1)
        print(
            f"{name} on {jax.devices()[0].device_kind}: {timing['ns']:.0f} ns per evaluation, "
            f"{timing['compile']:.1f} s to compile"
        )


if __name__ == "__main__":
    main()
