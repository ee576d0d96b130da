"""The tables of speed. Needs Linux, two cores and an idle machine; name parts to run only those.

Each part returns its text for the docs, and prints how it stands against the project's targets.
"""

import itertools
import math
import statistics
import sys
import tempfile
from functools import partial
from importlib.metadata import version
from typing import Any

from scipy.stats import gmean

from bench.speed import hosted, native_peers, peers, probes, waits
from bench.speed.probes import BUDGET, on_cec
from bench.speed.process import measure, process
from bench.tables import MEASUREMENTS, Target, keep, machine, markdown, publish, times_faster, verdicts
from jaxde import ALGORITHMS


def in_turns(*sides: dict[str, Any], turns: int = 3) -> list[dict[str, float]]:
    """Each side's least figures from `on_cec`. They take turns, as the machine's speed drifts."""
    rounds = [[measure(on_cec, **settings) for settings in sides] for _ in range(turns)]
    return [{name: min(it[name] for it in side) for name in side[0]} for side in zip(*rounds, strict=True)]


def check(targets: list[Target]) -> None:
    print(verdicts(targets), end="\n\n")


def with_machine(text: str) -> str:
    return f"{text}\n\nMeasured on {machine()}."


def _beside(ours: dict[str, float], name: str, it: dict[str, float]) -> tuple[str, ...]:
    ratio = "" if name.startswith("jaxde") else times_faster(ours["ns"], it["ns"])
    return name, f"{it['ns']:,.0f}", ratio, f"{it['compile']:.1f}"


def libraries() -> str:
    ours, rde = measure(on_cec, floor=True, repeats=5), measure(on_cec, algorithm="rde", repeats=5)
    minion, scipy, evosax = (measure(peers.minion, repeats=2), measure(peers.scipy_de), measure(peers.evosax_de))
    entrants = {
        "jaxde `rdex`": ours,
        "jaxde `rdex`, float32": measure(on_cec, x64=False, repeats=5),
        "jaxde `rde`": rde,
        f"minionpy {version('minionpy')} RDEX (C++)": minion,
        f"genoxide {version('genoxide')} L-SHADE (Rust)": measure(native_peers.genoxide_de),
        f"pygmo {version('pygmo')} DE (C++), 100 members": measure(native_peers.pygmo_de),
        f"fcmaes {version('fcmaes')} DE (C++), 100 members, less its objective": measure(native_peers.fcmaes_de),
        f"SciPy {version('scipy')}, vectorised, 450 members": scipy,
        f"evosax {version('evosax')} DE, 100 members": evosax,
    }
    rows = [(*_beside(ours, name, it), f"{it['MB']:.0f}") for name, it in keep("libraries", entrants).items()]
    rows.append(("F5 alone", f"{ours['floor']:.0f}", "", "", ""))
    targets = [
        ("minionpy's time over `rdex`'s", minion["ns"] / ours["ns"], "≥", 2.5),
        ("SciPy's time over `rdex`'s", scipy["ns"] / ours["ns"], "≥", 15),
        ("evosax's time over `rdex`'s", evosax["ns"] / ours["ns"], "≥", 15),
        ("`rde`'s time over `rdex`'s", rde["ns"] / ours["ns"], "≤", 1.3),
    ]
    check(targets)
    return markdown(["", "ns per evaluation", "`rdex` is", "Compiling, s", "Peak memory, MB"], rows)


def cma() -> str:
    entrants = {
        "jaxde `cma-es`, after 40 calls": measure(peers.our_cma, earlier_calls=30),
        f"pycma {version('cma')}": measure(peers.pycma),
        f"evosax {version('evosax')}": measure(peers.evosax_cma),
        f"minionpy {version('minionpy')} (C++)": measure(peers.minion_cma),
        f"genoxide {version('genoxide')} (Rust)": measure(native_peers.genoxide_cma),
        f"pygmo {version('pygmo')} (C++)": measure(native_peers.pygmo_cma),
        f"fcmaes {version('fcmaes')} (C++), less its objective": measure(native_peers.fcmaes_cma),
    }
    everyone = {"jaxde `cma-es`, at first": measure(peers.our_cma)} | entrants
    rows = [_beside(next(iter(entrants.values())), name, it) for name, it in everyone.items()]
    ours, *others = (it["ns"] for it in entrants.values())
    targets: list[Target] = [
        (f"{name}'s time over ours", ns / ours, "≥", bound)
        for name, ns, bound in zip(("pycma", "evosax", "minionpy"), others[:3], (10, 1, 1), strict=True)
    ]
    half, whole = (measure(probes.cma_memory, dim=dim)["bytes"] for dim in (2500, 5000))
    targets.append((f"Memory at D = 5,000 ({whole / 1e6:.0f} MB) over that at 2,500", whole / half, "≤", 2.2))
    check(targets)
    return markdown(["", "ns per evaluation", "After 40 calls, jaxde is", "Compiling, s"], rows)


def suite() -> str:
    timings = {k: measure(peers.beside_minion, k=k) for k in (1, *range(3, 31))}
    ratios = {k: it["minion"] / it["ns"] for k, it in timings.items()}
    rows = [
        (k, *(f"{it[name]:,.0f}" for name in ("floor", "ns", "minion")), f"{ratios[k]:.1f}", f"{it['compile']:.1f}")
        for k, it in timings.items()
    ]
    targets = [
        ("minionpy's time over `rdex`'s, geometric mean", gmean(list(ratios.values())), "≥", 8),
        ("The same, at its least", min(ratios.values()), "≥", 2),
        ("The longest compilation, s", max(it["compile"] for it in timings.values()), "≤", 10),
    ]
    check(targets)
    header = ["F", "The function alone, ns", "`rdex`, ns", "minionpy, ns", "Ratio", "Compiling, s"]
    publish("speed", "suite", with_machine(markdown(header, rows)))
    mean, least, _ = (figure for _, figure, _, _ in targets)
    ratio = f"{mean:.1f}× faster than minionpy in the geometric mean, and at least {least:.1f}×"
    return f"Over all 29 functions, `rdex` is {ratio}."


def release() -> None:
    """The two sides stay alive and take turns, as the machine's speed drifts within seconds."""
    targets: list[Target] = []
    for name in ("rde", "rdex", "rde26", "auto"):
        ratios, compiling = [], []
        for _ in range(3):
            with process(released=True) as before, process() as now:
                firsts = [side(on_cec, algorithm=name, repeats=1) for side in (before, now)]
                compiling.append([first["compile"] for first in firsts])
                times = [[side(on_cec, algorithm=name, repeats=1)["ns"] for side in (before, now)] for _ in range(5)]
                ratios += [old / new for old, new in times]
        old, new = map(min, zip(*compiling, strict=True))
        targets.append((f"The release's time over today's, `{name}`", statistics.median(ratios), "≥", 1))
        targets.append((f"The release's compiling over today's {new:.1f} s, `{name}`", old / new, "≥", 1))
    check(targets)


def release_on_host() -> None:
    targets: list[Target] = []
    with process(released=True) as before, process() as now:
        for name, dim in itertools.product(("auto", "rde"), (2, 30)):
            timed = [[side(hosted.whole_time, algorithm=name, dim=dim) for side in (before, now)] for _ in range(5)]
            ratio = statistics.median(old["seconds"] / new["seconds"] for old, new in timed)
            targets.append((f"The release's time over today's, `{name}` on the host, D = {dim}", ratio, "≥", 1))
    check(targets)


def packing() -> str:
    rows = []
    for name in ("auto", "rde", "rdex", "rde26", "cma-es", "mlshade-rl", "lshade-epsin", "de"):
        points = measure(probes.packing, cores=2, algorithm=name, runs=256)["points"]
        rows.append((f"`{name}`", f"{points:.2f}", measure(probes.packing, algorithm=name, runs=1)["rounds"]))
    return markdown(["", "Points for each one counted, 256 runs", "Rounds of one run"], rows)


def host() -> str:
    one, eight = (measure(hosted.sleeping, cores=2, workers=count) for count in (1, 8))
    warm, cold = (one[call] / eight[call] for call in ("warm", "cold"))
    targets: list[Target] = [("One worker's time over eight's", warm, "≥", 6), ("With compiling", cold, "≥", 6)]
    rows = []
    for dim, per_variable in ((2, 1000), (10, 1000), (30, 1000), (10, 10_000)):
        it = measure(hosted.own_time, cores=2, dim=dim, per_variable=per_variable)
        cells = (f"{it[name]:.0f}, {times_faster(it[name], it['scipy'])}" for name in ("auto", "rde"))
        rows.append((dim, f"{dim * per_variable:,}", f"{it['scipy']:.0f}", *cells))
        targets += [(f"SciPy over `{name}`, D = {dim}", it["scipy"] / it[name], "≥", 1) for name in ("auto", "rde")]
    check(targets)
    table = markdown(["D", "Evaluations", "SciPy, µs", '`"auto"`, µs', "`rde`, µs"], rows)
    workers = f"eight workers are {warm:.1f}× faster than one, or {cold:.1f}× with compiling and their start."
    return f"{table}\n\nOn 8,000 evaluations that each sleep for 20 ms, {workers}"


def clock() -> str:
    rows = []
    for kind, algorithm, runs in itertools.product(("cheap", "costly", "host"), ("auto", "rde"), (1, 24)):
        max_time = (0.2 if kind == "cheap" else 1) * (1 if runs == 1 else 5)
        it = measure(hosted.punctuality, cores=2, algorithm=algorithm, runs=runs, kind=kind, max_time=max_time)
        rows.append(
            (kind, f"`{algorithm}`", runs, max_time, f"{it['took']:.0%}", f"{it['spent']:,}", f"{it['won']:.0%}")
        )
    return markdown(["Function", "", "Runs", "`max_time`", "Time taken", "Evaluations each", "Pairs won"], rows)


def latency() -> str:
    """The waits go into the docs, and their ratios to the release's are printed."""
    on_two_cores = partial(measure, cores=2)
    with tempfile.TemporaryDirectory() as folder:
        sessions = []
        for turn in range(2):
            cache = f"{folder}/{turn}"
            now = on_two_cores(waits.session, cache=cache)
            before = on_two_cores(waits.session, cache=f"{cache}-released", released=True)
            for side, its_cache in ((now, cache), (before, f"{cache}-released")):
                later = on_two_cores(waits.first_call, cache=its_cache, released=side is before, power=4)
                side["new process"] = later["first"]
            sessions.append((now, before))
        now, before = ({name: min(it[name] for it in side) for name in side[0]} for side in zip(*sessions, strict=True))
        ode = min([on_two_cores(waits.ode_fit, cache=cache, power=power)["seconds"] for power in (2, 3, 4)][1:])
    objective = min(on_two_cores(waits.ode_objective, power=3)["seconds"] for _ in range(2))
    fits = {
        (form, old): on_two_cores(waits.small_fits, released=old, as_residuals=form == "residuals")["seconds"]
        for form in ("residuals", "sum")
        for old in (False, True)
    }
    targets: list[Target] = [
        ("After an edit, today's wait over the release's", now["edit"] / before["edit"], "≤", 1.5),
        ("The very first call", now["first"] / before["first"], "≤", 1),
        ("A nearby budget", now["budget"] / before["budget"], "≤", 1),
        ("A new process", now["new process"] / before["new process"], "≤", 1),
        ("The hundredth call", now["hundredth"] / before["hundredth"], "≤", 4),
        ("The ODE fit over its objective", ode / objective, "≤", 1.5),
        *(
            (f"Compiling small fits, as a {form}", fits[form, False] / fits[form, True], "≤", 1)
            for form, old in fits
            if old
        ),
        ("Points evaluated for each one counted, at most", measure(probes.points_seen)["most"], "≤", 1.15),
    ]
    check(targets)
    command = on_two_cores(probes.command_twice)
    rows = {
        "The very first call, with an empty cache": now["first"],
        "After an edit to the function": now["edit"],
        "With 6,000 evaluations instead": now["budget"],
        "In a new process, for a new function": now["new process"],
        "The hundredth call in a loop over data sets": now["hundredth"],
        "All hundred of those calls": now["hundred"],
        "SciPy's differential evolution, every time": on_two_cores(waits.scipy_small_job)["any"],
        "`examples/fit_ode.py`, after an edit": ode,
        "Its objective alone: tracing, compiling and as many evaluations": objective,
        "Compiling 2,000 fits of 200 evaluations inside `jit(vmap(...))`": fits["residuals", False],
        "`jaxde run cec2017:5 --max-evals 30000`, the first time": command["first"],
        "The same command again": command["second"],
    }
    return markdown(["The wait", "Seconds"], [(what, f"{wait:.3g}") for what, wait in rows.items()])


def memory() -> str:
    grown = measure(waits.many_calls, calls=5000)["grown"]
    kept, plain = (measure(waits.long_search, cores=2, keep_points=flag) for flag in (True, False))
    slower, larger = kept["seconds"] / plain["seconds"], (kept["MB"] - plain["MB"]) / kept["log"]
    check(
        [
            ("What 5,000 calls add to a process, MB", grown, "≤", 100),
            ("The time with `keep_points`, over that without", slower, "≤", 2),
            ("The memory that it adds, over the log's size", larger, "≤", 1.2),
        ]
    )
    return (
        f"5,000 small calls, each with a fresh trace, grow a process by at most {grown:.0f} MB. With 100 "
        f"variables and a million evaluations, `keep_points=True` multiplies the time by {slower:.1f}, and adds "
        f"{larger:.2f} times the log's {kept['log']:.0f} MB to the peak memory."
    )


def default() -> None:
    timings = {k: in_turns({"k": k, "algorithm": "auto"}, {"k": k}, turns=2) for k in (5, 17, 26)}
    ratios: list[Target] = [
        (f"Its time over `rdex`'s on F{k}", auto["ns"] / rdex["ns"], "≤", 1.5) for k, (auto, rdex) in timings.items()
    ]
    check([*ratios, ("Its longest compilation, s", max(auto["compile"] for auto, _ in timings.values()), "≤", 10)])


def scaling() -> str:
    few, many = (
        measure(on_cec, cores=2, runs=runs, budget=30_000, repeats=1 if runs > 16 else 3) for runs in (16, 1024)
    )
    one, two = in_turns({"cores": 1, "runs": 8}, {"cores": 2, "runs": 8})
    narrow, wide = (measure(probes.own_time, dim=dim) for dim in (30, 300))
    usual, crowd = (measure(probes.own_time_with_members, members=count) for count in (500, 50_000))
    by_sorting = math.log(50_000) / math.log(500)
    short, long = measure(on_cec, repeats=5), measure(on_cec, budget=10 * BUDGET)
    targets: list[Target] = [
        ("1,024 runs in place of 16, on two cores: the time for each run", many["ns"] / few["ns"], "≤", 1.2),
        ("Two cores in place of one, for 8 runs: the time", two["ns"] / one["ns"], "≤", 0.59),
        ("300 variables in place of 30: the optimiser's time for each coordinate", wide["ns"] / narrow["ns"], "≤", 1),
        ("50,000 members in place of 500: its time for each evaluation", crowd["ns"] / usual["ns"], "≤", by_sorting),
        ("Ten times the budget: the time", long["warm"] / short["warm"], "≤", 11),
        ("Ten times the budget: the peak memory", long["MB"] / short["MB"], "≤", 1.02),
    ]
    check(targets)
    return markdown(["Change", "Ratio to before"], [(what, f"{factor:.2f}") for what, factor, _, _ in targets])


def constraints() -> str:
    ratios = {
        name: measure(probes.constraint_cost, algorithm=name)["ratio"] for name in ("rdex-csop", "rdex", "rde", "auto")
    }
    check([(f"`{name}`'s own time with constraints, over that without", r, "≤", 1.3) for name, r in ratios.items()])
    listed = ", ".join(f"{ratio:.2f} for `{name}`" for name, ratio in ratios.items())
    return f"Constraints multiply the optimiser's own time by {listed}."


def comparing() -> str:
    five, ten = (measure(probes.comparing, cores=2, algorithms=count)["seconds"] for count in (5, 10))
    check([("Ten algorithms on 29 functions, s", ten, "≤", 30), ("Their time over five's", ten / five, "≤", 45 / 10)])
    return f"`jaxde compare --out` takes {ten:.0f} s for ten algorithms on 29 functions, from the files to the report."


def methods() -> None:
    rows = []
    for name in ("auto", *ALGORITHMS):
        it = measure(peers.method, name=name)
        beside = (f"{it['minion']:,.0f}", f"{it['minion'] / it['ns']:.1f}") if "minion" in it else ("", "")
        rows.append((f"`{name}`", f"{it['ns']:,.0f}", f"{it['compile']:.1f}", *beside))
    header = ["", "ns per evaluation", "Compiling, s", "minionpy, ns", "Ratio"]
    publish("speed", "methods", with_machine(markdown(header, rows)))


if __name__ == "__main__":
    beside_others, by_itself = (libraries, cma, suite, methods, host), (latency, memory, scaling, constraints)
    others = default, comparing, clock, packing, release, release_on_host
    parts = {it.__name__: it for it in (*beside_others, *by_itself, *others)}
    for name in sys.argv[1:] or parts:
        if not (text := parts[name]()):
            continue
        if name in ("latency", "libraries", "suite"):
            publish(MEASUREMENTS, name, text)
            publish(MEASUREMENTS, "machine", f"Times were taken on {machine()}.")
        else:
            publish("speed", name, with_machine(text))
