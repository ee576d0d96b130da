"""What searches would ask of an H100 and of its host, found with no GPU: they are compiled for one, but never run.

It needs the `h100` extra. Name algorithms to print only their rows. With none, it rewrites the table in the docs and
compares it with the latest release. It exits with 1 if any round would wait for the device.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental.topologies import get_topology_desc

import jaxde
from bench.speed import thunks
from bench.speed.dispatch import host_time
from bench.speed.probes import seconds
from bench.speed.process import measure
from bench.tables import Target, machine, markdown, publish, verdicts

RUNS = 256
METHODS = ("rde", "rdex", "cma-es", "auto")
MOST_LAUNCHES = {"rde": 30, "rdex": 80}
# From NVIDIA's data sheet for the SXM card, in the words of XLA's GpuTargetConfigProto.
_H100 = """platform_name: "CUDA" gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 80000000000  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  shared_memory_per_core: 233472  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  driver_version: "13.0.0"  runtime_version: "13.0.0"
} runtime_version { major: 13 }"""


def our_search(algorithm: str, problem: Any, gpu: Any) -> Callable[[Any], Any]:
    if algorithm == "pareto":
        both, settings = lambda x: (problem(x), problem(-x)), {"runs": RUNS, "devices": [gpu]}
        return lambda key: jaxde.pareto(both, problem.lower, problem.upper, key=key, **settings).fun
    settings = {"runs": RUNS, "algorithm": algorithm, "devices": [gpu]}
    return lambda key: jaxde.minimize(problem, problem.lower, problem.upper, key=key, **settings).fun


def h100() -> Any:
    return get_topology_desc(platform="cuda", topology="1x1x1", target_config=_H100).devices[0]


def _counts(round_: list[thunks.Thunk]) -> dict[str, list[int]]:
    fewest, most = (thunks.count(round_, is_most) for is_most in (False, True))
    return {"launches": [fewest.launches, most.launches], "waits": [fewest.waits, most.waits]}


def inside_jit(algorithm: str) -> dict[str, Any]:
    """The whole search as one program, with XLA's own settings."""
    with jax.enable_x64(False), tempfile.TemporaryDirectory() as dump:
        gpu, problem = h100(), jaxde.problems.cec2017(5, instance=0)
        if algorithm.startswith("evosax"):
            from bench.speed.peers import many_evosax_runs

            search = many_evosax_runs(algorithm.endswith("CMA-ES"), problem, RUNS)
        else:
            search = our_search(algorithm, problem, gpu)
        key = jax.ShapeDtypeStruct((), np.int32, sharding=jax.NamedSharding(jax.sharding.Mesh([gpu], "gpu"), jax.P()))
        compiling = seconds(lambda: jax.jit(search).lower(key).compile({"xla_dump_to": dump}) and None)
        return _counts(thunks.one_round(thunks.read(Path(dump), ""))) | {"compile": compiling}


def outside_jit(algorithm: str) -> dict[str, Any]:
    """The programs of a plain call: their counts, and the seconds to compile them for F5 and then for F10."""
    from jaxde.api.search import Search

    def compile_for(k: int) -> float:
        problem = jaxde.problems.cec2017(k, instance=0)
        search = Search(problem, problem.lower, problem.upper, algorithm=algorithm, runs=RUNS, devices=[gpu])
        return seconds(search.compile)

    no_transfers = mock.patch.object(jax, "device_put", lambda tree, *_: tree)  # the device has no memory
    with tempfile.TemporaryDirectory() as name, jax.enable_x64(False), no_transfers:
        os.environ["XLA_FLAGS"] = f"--xla_dump_to={name} --xla_dump_hlo_module_re=jit_jaxde_(slice|step|evaluate)"
        gpu, dump = h100(), Path(name)
        first = compile_for(5)
        if is_fused := any(dump.glob("*jaxde_slice*")):
            round_ = thunks.one_round(thunks.read(dump, "jaxde_slice"))
        else:
            round_ = thunks.read(dump, "jaxde_step") + thunks.read(dump, "jaxde_evaluate")
        return _counts(round_) | {"is_fused": is_fused, "compile": first, "further": compile_for(10)}


def census(algorithm: str) -> dict[str, Any]:
    probes = {"inside": inside_jit} | ({} if algorithm.startswith(("evosax", "pareto")) else {"outside": outside_jit})
    return {name: measure(probe, cores=2, algorithm=algorithm) for name, probe in probes.items()}


def _span(ends: list[int]) -> str:
    return " to ".join(map(str, dict.fromkeys(ends)))


def table(censuses: dict[str, dict[str, Any]]) -> str:
    rows = []
    for name, it in censuses.items():
        label = name if name.startswith("evosax") else f"`{name}`"
        if outside := it.get("outside"):
            counts = _span(outside["launches"]), _span(outside["waits"])
            way = "One loop" if outside["is_fused"] else "Stepped"
            host, compiling = it.get("host"), (f"{outside[each]:.1f}" for each in ("compile", "further"))
            rows.append((label, way, *counts, f"{host:.0f}" if host else "", *compiling))
        counts, compiling = (_span(it["inside"][each]) for each in ("launches", "waits")), it["inside"]["compile"]
        rows.append((label, "Inside `jit`", *counts, "", f"{compiling:.1f}", ""))
    header = ["", "How it runs", "Launches", "Waits", "The host's µs", "Compiling, s", "For a second function, s"]
    return markdown(header, rows)


def _most_waits(census: dict[str, Any]) -> int:
    return max(*census["inside"]["waits"], *census["outside"]["waits"])


def targets_for_counts(censuses: dict[str, dict[str, Any]]) -> list[Target]:
    targets: list[Target] = []
    for name in filter(METHODS.__contains__, censuses):
        targets.append((f"`{name}`'s waits in a round", _most_waits(censuses[name]), "≤", 0))
        if name in MOST_LAUNCHES:
            launches = max(censuses[name]["inside"]["launches"])
            targets.append((f"`{name}`'s launches in a generation", launches, "≤", MOST_LAUNCHES[name]))
    return targets


def beside_the_release(name: str) -> tuple[dict[str, Any], list[Target]]:
    """Only the search inside `jit` is compared, as the other probes use jaxde's private names."""
    now = census(name) | {"host": measure(host_time, cores=2, algorithm=name)["µs"]}
    before = measure(inside_jit, cores=2, released=True, algorithm=name)["compile"]
    return now, [(f"Compiling `{name}` inside `jit`, over the release's", now["inside"]["compile"] / before, "≤", 1)]


def main(names: list[str]) -> int:
    os.environ["JAX_PLATFORMS"] = "cpu"
    censuses, timings = {}, []
    for name in names or (*METHODS, "evosax DE", "evosax CMA-ES"):
        censuses[name], targets = beside_the_release(name) if not names and name in METHODS else (census(name), [])
        timings += targets
    if names:
        print(table(censuses), end="\n\n")
    else:
        publish("speed", "h100", f"{table(censuses)}\n\nCompiled on {machine()}.")
    print(verdicts(targets_for_counts(censuses) + timings))
    return any(_most_waits(censuses[name]) for name in censuses if "outside" in censuses[name])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
