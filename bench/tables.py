"""Writing measured tables into the docs."""

import json
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
DATA = Path(__file__).parent / "data"
# The long tables, with a row for each function or method, lie beside their scripts. Paths are from `DOCS`.
SPEED_TABLES, PAPER_TABLES = "../bench/speed/README.md", "../bench/papers/README.md"
MEASUREMENTS = "measurements.md"
RESULTS = Path(__file__).parent / "results"

Target = tuple[str, float, str, float]
"""What was measured, the figure, ≤ or ≥, and the bound."""


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Cells may hold Markdown of their own."""
    lines = [header, ["---"] * len(header), *rows]
    cells = ([f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def verdicts(targets: list[Target]) -> str:
    rows = [
        (
            what,
            f"{figure:.2f}",
            f"{side} {bound:g}",
            "yes" if (figure <= bound if side == "≤" else figure >= bound) else "**no**",
        )
        for what, figure, side, bound in targets
    ]
    return markdown(["What", "Measured", "Target", "Met"], rows)


def times_faster(ours: float, theirs: float) -> str:
    ratio = max(theirs / ours, ours / theirs)
    return f"{ratio:.{int(ratio < 10)}f}× {'faster' if ours <= theirs else 'slower'}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    processor += (
        " without AVX-512" if model and "avx2" in info.read_text() and "avx512f" not in info.read_text() else ""
    )
    return f"{processor}, Python {platform.python_version()}, JAX {version('jax')}"


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's `<!-- name -->` and `<!-- /name -->`."""
    print(text, end="\n\n", flush=True)
    path, opening, closing = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text().split(opening)
    path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}")


def keep(name: str, figures: Any) -> Any:
    """Store figures that more than one table or plot is made from, and return them."""
    (DATA / f"figures-{name}.json").write_text(json.dumps(figures, indent=1, ensure_ascii=False) + "\n")
    return figures


def kept(name: str) -> Any:
    return json.loads((DATA / f"figures-{name}.json").read_text())
