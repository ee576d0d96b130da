"""Why some results differ from the printed ones: the same runs with one thing changed."""

from bench.papers.ancestors import RUNS, VERDICT, errors_on_suite, printed, verdict
from bench.tables import markdown, publish
from jaxde.algorithms.mlshade_rl import MLSHADERL
from jaxde.algorithms.success_history import LSHADE

CHANGES = [
    ("mlshade-rl", "with `weighted_scale=True`", MLSHADERL(weighted_scale=True), (4, 12, 14, 15, 18)),
    ("lshade", "with 5 cells and an archive of 1.4·N", LSHADE(memory_size=5, archive_rate=1.4), (19, 26)),
]

if __name__ == "__main__":
    rows = []
    for name, change, method, shown in CHANGES:
        ours = errors_on_suite(method, RUNS[name], kept_as=f"ablation-{type(method).__name__}")
        means = ", ".join(f"F{k}: {ours[k].mean():.4g}" for k in shown)
        rows.append([f"`{name}` {change}", RUNS[name], *verdict(ours, printed(name)), means])
    publish("papers", "ablations", markdown(["Change", "Runs", *VERDICT, "Mean errors"], rows))
