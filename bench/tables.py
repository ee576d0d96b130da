"""Writing measured tables into their pages."""

import json
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
DATA = Path(__file__).parent / "data"
MEASUREMENTS = "measurements"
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
    if ratio < 1.05:
        return "as fast"
    return f"{ratio:.{int(ratio < 10)}f}× {'faster' if ours < theirs else 'slower'}"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = dict(re.findall(r"^(model name|cpu family|flags)\s*: (.*)", text, re.M))
    processor = found.get("model name", platform.processor())
    if "AMD" in processor:  # a virtual machine's model name leaves out the generation
        zen = {"25": "Zen 4" if "avx512f" in found["flags"] else "Zen 3", "26": "Zen 5"}
        processor += f" ({zen.get(found['cpu family'], 'family ' + found['cpu family'])})"
    return f"{processor}, Python {platform.python_version()}, JAX {version('jax')}"


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between `<!-- name -->` and `<!-- /name -->`.

    The page is `MEASUREMENTS`, in the manual, or else the README of the folder in `bench` that has this name.
    """
    print(text, end="\n\n", flush=True)
    path = DOCS / "measurements.md" if page == MEASUREMENTS else Path(__file__).parent / page / "README.md"
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text().split(opening)
    path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}")


def keep(name: str, figures: Any) -> Any:
    """Store figures that more than one table or plot is made from, and return them."""
    (DATA / f"figures-{name}.json").write_text(json.dumps(figures, indent=1, ensure_ascii=False) + "\n")
    return figures


def kept(name: str) -> Any:
    return json.loads((DATA / f"figures-{name}.json").read_text())
