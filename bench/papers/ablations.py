"""Why some results differ from the printed ones: the same runs with one thing changed."""

from functools import partial

import jax
import numpy as np

import jaxde
from bench.studies import final_values, remembered
from bench.tables import markdown, publish
from jaxde.algorithms.mlshade_rl import MLSHADERL
from jaxde.algorithms.success_history import LSHADE


class LaterRelease(LSHADE):
    cells, archive_rate = 5, 1.4


CHANGES = {
    "`mlshade-rl` with `weighted_scale=True`": (MLSHADERL(weighted_scale=True), (4, 12, 14, 15, 16, 18, 23, 26), 10),
    "`lshade` with 5 cells and an archive of 1.4·N": (LaterRelease(), (19, 24, 26), 10),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = []
    for label, (method, numbers, runs) in CHANGES.items():
        run = partial(final_values, [jaxde.problems.cec2017(k) for k in numbers], algorithm=method, runs=runs)
        means = np.mean(remembered(f"ablation-{type(method).__name__}", run), axis=1)
        rows.append([label, runs, ", ".join(f"F{k}: {mean:.4g}" for k, mean in zip(numbers, means, strict=True))])
        print(rows[-1], flush=True)
    publish("papers.md", "ablations", markdown(["Change", "Runs", "Mean errors"], rows))
