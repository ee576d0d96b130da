"""Compile searches for an H100, with no GPU. Nothing is run, so every time but that of compiling is modelled.

It needs the `h100` extra. Name algorithms to print only their rows; with none, it rewrites the table in the docs.
"""

import os
import statistics
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import jaxde
from bench.speed import hlo
from bench.speed.probes import seconds
from bench.speed.process import measure
from bench.tables import machine, markdown, publish, verdicts

RUNS = 256
# From NVIDIA's data sheet for the SXM card, in the words of XLA's GpuTargetConfigProto.
_H100 = """platform_name: "CUDA" gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}"""


def our_search(algorithm: str, problem: Any, gpu: Any) -> Callable[[Any], Any]:
    settings = {"runs": RUNS, "algorithm": algorithm, "devices": [gpu]}
    return lambda key: jaxde.minimize(problem, problem.lower, problem.upper, key=key, **settings).fun


def h100() -> Any:
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100).devices[0]


def compiled_for_h100(algorithm: str) -> Any:
    """The whole search as one program, as inside a caller's `jit`."""
    gpu, problem = h100(), jaxde.problems.cec2017(5, instance=0)
    if algorithm.startswith("evosax"):
        from bench.speed.peers import many_evosax_runs

        search = many_evosax_runs(algorithm.endswith("CMA-ES"), problem, RUNS)
    else:
        search = our_search(algorithm, problem, gpu)
    on_gpu = jax.NamedSharding(jax.sharding.Mesh([gpu], "device"), jax.P())
    lowered = jax.jit(search).lower(jax.ShapeDtypeStruct((), np.int32, sharding=on_gpu))
    return lowered.compile({"xla_gpu_collect_cost_model_stats": True})


def stepped(algorithm: str) -> dict[str, float]:
    """The seconds to compile a study's first function, which includes the optimiser, and each of three further ones."""
    from jaxde.api.search import Search
    from jaxde.api.settings import Settings

    def compile_for(k: int) -> float:
        problem = jaxde.problems.cec2017(k, instance=0)
        settings = Settings(problem.lower, problem.upper, algorithm=algorithm, runs=RUNS, devices=[gpu])
        return seconds(Search(problem, settings).compile)

    gpu = h100()
    with jax.enable_x64(False), mock.patch.object(jax, "device_put", lambda tree, *_: tree):  # it has no memory
        first, *further = map(compile_for, (5, 10, 17, 26))
    return {"first": first, "further": statistics.mean(further)}


def census(algorithm: str) -> dict[str, float]:
    found = []
    with jax.enable_x64(False):
        compiling = seconds(lambda: found.append(compiled_for_h100(algorithm)))
    program = hlo.read(found[0].as_text())
    generation = list(program.heaviest_fixed_loop().certain())
    return {
        "kernels": program.size,
        "launches": sum(len(block.kernels) for block in generation),
        "µs": sum(time for block in generation for _, time in block.kernels),
        "waits": sum(block.own_waits for block in generation),
        "memory": found[0].memory_analysis().temp_size_in_bytes / 1e6,
        "compile": compiling,
    }


def table(censuses: dict[str, dict[str, float]]) -> str:
    header = ["", "Kernels", "Launches", "Modelled µs", "Waits", "Memory, MB"]
    header += ["Compiling in `jit`, s", "A study's first function, s", "Each further one, s"]
    columns = ("kernels", "launches", "µs", "waits", "memory", "compile", "first", "further")
    rows = [(name, *(f"{it[each]:,.0f}" if each in it else "" for each in columns)) for name, it in censuses.items()]
    return markdown(header, rows)


def main(names: list[str]) -> None:
    os.environ["JAX_PLATFORMS"] = "cpu"
    rows = {
        f"`{name}`": measure(census, cores=2, algorithm=name) | measure(stepped, cores=2, algorithm=name)
        for name in names or ("rde", "rdex", "rde26", "cma-es", "auto")
    }
    if names:
        print(table(rows))
        return
    rows |= {name: measure(census, cores=2, algorithm=name) for name in ("evosax DE", "evosax CMA-ES")}
    publish("speed.md", "h100", f"{table(rows)}\n\nCompiled on {machine()}.")
    released = {name: measure(census, cores=2, released=True, algorithm=name) for name in ("rde", "rdex")}
    targets = [
        (f"`{name}`'s {what} over the release's", rows[f"`{name}`"][column] / it[column], "≤", 1.0)
        for name, it in released.items()
        for what, column in (("launches", "launches"), ("modelled time", "µs"))
    ]
    print(verdicts(targets))


if __name__ == "__main__":
    main(sys.argv[1:])
