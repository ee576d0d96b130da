"""Time the accelerator's plan on JAX's default device."""

import argparse
import os
from functools import partial

import jax

import jaxde
from bench.speed.probes import BUDGET, cold_and_warm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=256)
    runs, problem = parser.parse_args().runs, jaxde.problems.cec2017(5, instance=0)
    os.environ["JAXDE_PLAN"] = "accelerator"
    for name in ("rde", "rdex", "auto"):
        search = partial(jaxde.minimize, problem, problem.lower, problem.upper, algorithm=name, runs=runs)
        timing, device = cold_and_warm(search, runs * BUDGET, 1), jax.devices()[0].device_kind
        print(f"{name} on {device}: {timing['ns']:.0f} ns per evaluation, {timing['compile']:.1f} s to compile")


if __name__ == "__main__":
    main()
