"""Six winners ranked on CEC 2017: what `jaxde bench` and `jaxde compare` do, copied into the docs."""

import jaxde
from bench.studies import curves
from bench.tables import DOCS, RESULTS, publish

NAMES = ("rde26", "rdex", "lsrtde", "rde", "mlshade-rl", "lshade")

if __name__ == "__main__":
    for name in NAMES:
        curves(name)
    comparison = jaxde.study.compare([RESULTS / name for name in NAMES])
    (DOCS / "study").mkdir(exist_ok=True)
    (DOCS / "study" / "report.html").write_text(comparison.html())
    publish("studies.md", "ranking", comparison.tables["ranking"].markdown())
