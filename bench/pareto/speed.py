"""The time of a whole call on one core, once compiled, beside pymoo's NSGA-II. Needs an idle machine."""

import jax
import jax.numpy as jnp

import jaxde
from bench.pareto.peers import BUDGET, METHODS, minimize, problem_named
from bench.speed.probes import cold_and_warm
from bench.speed.process import measure
from bench.tables import MEASUREMENTS, markdown, publish, times_faster, verdicts


def zdt1(x: jax.Array) -> jax.Array:
    distance = 1 + 9 * jnp.mean(x[1:])
    return jnp.stack([x[0], distance - jnp.sqrt(x[0] * distance)])


def dtlz2(x: jax.Array) -> jax.Array:
    radius, (up, around) = 1 + jnp.sum((x[2:] - 0.5) ** 2), x[:2] * jnp.pi / 2
    return radius * jnp.stack([jnp.cos(up) * jnp.cos(around), jnp.cos(up) * jnp.sin(around), jnp.sin(up)])


def ours(name: str, budget: int, repeats: int = 5) -> dict[str, float]:
    fun, lower = {"zdt1": zdt1, "dtlz2": dtlz2}[name], [0.0] * problem_named(name).n_var
    return cold_and_warm(lambda: jaxde.pareto(fun, lower, 1, max_evals=budget), budget, repeats)


def theirs(name: str) -> dict[str, float]:
    problem = problem_named(name)
    return cold_and_warm(lambda: minimize(problem, METHODS["NSGA-II"](0), ("n_evals", BUDGET), seed=1).F, BUDGET, 3)


def main() -> None:
    rows, targets = [], []
    for name in ("zdt1", "dtlz2"):
        peer, usual, long = measure(theirs, name=name), *(measure(ours, name=name, budget=n * BUDGET) for n in (1, 10))
        longer, larger = long["warm"] / usual["warm"], long["MB"] / usual["MB"]
        times = f"{usual['ns'] / 1000:.1f}", f"{peer['ns'] / 1000:.0f}", times_faster(usual["ns"], peer["ns"])
        rows.append((name.upper(), *times, f"{usual['compile']:.1f}", f"{longer:.1f}× and {larger:.2f}×"))
        targets += [(f"{name}: NSGA-II's time over ours", peer["ns"] / usual["ns"], "≥", 5)]
        targets += [(f"{name}: ten times the budget, time", longer, "≤", 11), ("The same, memory", larger, "≤", 1.02)]
        longest = measure(ours, name=name, budget=100 * BUDGET, repeats=1)  # like `long`, it is compiled as one loop
        targets += [("Ten times that again, memory", longest["MB"] / long["MB"], "≤", 1.02)]
    header = [
        "",
        "µs for each evaluation",
        "NSGA-II's",
        "jaxde is",
        "Compiling, s",
        "Time and memory at ten times the budget",
    ]
    publish(MEASUREMENTS, "front-speed", markdown(header, rows))
    print(verdicts(targets))


if __name__ == "__main__":
    main()
