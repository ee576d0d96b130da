"""Six winners and `"auto"` ranked on CEC 2017: what `jaxde bench` and `jaxde compare` do, copied into the docs."""

import jaxde
from bench.studies import curves
from bench.tables import RESULTS, publish

NAMES = ("mlshade-rl", "auto", "rde26", "rdex", "lsrtde", "rde", "lshade")

if __name__ == "__main__":
    for name in NAMES:
        curves(name)
    comparison = jaxde.study.compare([RESULTS / name for name in NAMES])
    comparison.write(RESULTS / "report")
    publish("papers", "ranking", comparison.tables["ranking"].markdown())
