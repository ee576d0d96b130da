"""The table of one run of the command.

`python -m bench.gpu.report FOLDER` keeps that run's results in bench/data, and puts their table into the manual.
"""

import json
import sys
from pathlib import Path
from typing import Any

from bench.gpu.schedule import COMPILING, RUNS, SIZES
from bench.tables import DATA, MEASUREMENTS, Target, markdown, publish, verdicts

FILE, FORMAT = "gpu.json", 1
_NONE_YET = "**No GPU has been timed yet**, so there is no table."


def text_of(results: dict[str, Any]) -> str:
    checks, size = results["checks"], SIZES[results["size"]]
    timings = {name: it["figures"] for name, it in checks.items() if "warm" in it["figures"]}
    rows = []
    for name, it in timings.items():
        compiling = checks.get(name + COMPILING, {}).get("figures", {}).get("compiling")
        waits = f"{compiling:.0f}" if compiling else "", f"{it['first']:.1f}", f"{it['warm']:.2f}"
        rows.append((name, *waits, f"{it['ns']:,.1f}", f"{it['median error']:.3g}", f"{it['share solved']:.0%}"))
    header = ["Job", "Compiling, s", "First call, s", "Second call, s", "ns per evaluation", "Median error", "Solved"]
    table = markdown(header, rows)
    machine = checks["machine"]["figures"]
    setting = (
        f"F5 with {size.dim} variables and {size.budget:,} evaluations in each run, on {machine['device']} beside "
        f"{machine['cores']} cores of {machine['host']}."
    )
    failed = [f"- {name}: {'; '.join(it['faults'])}" for name, it in checks.items() if it["faults"]]
    skipped = [f"- {name}: skipped, as {why}" for name, it in checks.items() if (why := it["figures"].get("skipped"))]
    counts = f"{len(checks) - len(failed) - len(skipped)} of {len(checks) - len(skipped)} checks passed."
    goals = _goals(timings, size.many) if results["size"] == "full" else []
    parts = [
        table * bool(rows),
        setting * bool(rows),
        verdicts(goals) * bool(goals),
        counts,
        "\n".join(failed + skipped),
    ]
    return "\n\n".join(filter(None, parts))


def _goals(timings: dict[str, Any], many: int) -> list[Target]:
    pairs = []
    for method in ("rde", "rdex"):
        cores, device = (f"{method}, {many} runs, {way}" for way in ("CPU cores", "default"))
        pairs.append((f"The CPU cores' time over the GPU's, for {many:,} runs of `{method}`", cores, device, 5))
        peer, own = f"evosax DE, {RUNS} runs, one loop", f"{method}, {RUNS} runs, stepped"
        pairs.append((f"evosax's time for an evaluation over `{method}`'s", peer, own, 1))
    return [
        (what, timings[slow]["ns"] / timings[quick]["ns"], "≥", least)
        for what, slow, quick, least in pairs
        if slow in timings and quick in timings
    ]


def for_the_manual() -> str:
    kept = DATA / FILE
    return text_of(json.loads(kept.read_text())) if kept.exists() else _NONE_YET


def keep(folder: Path) -> None:
    results = json.loads((folder / FILE).read_text())
    if results["size"] != "full" or results["checks"]["machine"]["faults"]:
        sys.exit(f"{folder / FILE} is not from a GPU, so its times do not go into the manual")
    for outcome in results["checks"].values():
        outcome.pop("log", None)  # which names that machine's paths
    (DATA / FILE).write_text(json.dumps(results, indent=1) + "\n")
    publish(MEASUREMENTS, "gpu", for_the_manual())


if __name__ == "__main__":
    keep(Path(sys.argv[1]))
