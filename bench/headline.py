"""The README's plot, drawn from the tables in the docs so that the two agree."""

from typing import Any

from matplotlib.figure import Figure

from bench.tables import DOCS, published

OURS, BUDGETS = "#0b6bcb", ("100", "1,000", "10,000")
SEARCHES = {
    '`"auto"`': ("jaxde", OURS),
    "pycma, with restarts": ("pycma", "#d9822b"),
    "SciPy's SLSQP, with restarts": ("SciPy SLSQP", "#5c9e57"),
    "SciPy's differential evolution": ("SciPy DE", "#8a8a8a"),
}
LIBRARIES = {
    "jaxde `rdex`": "jaxde RDEx",
    "minionpy": "minionpy RDEx (C++)",
    "SciPy": "SciPy DE",
    "evosax": "evosax DE",
}


def draw_targets(axes: Any, dim: int) -> None:
    table = published("quality.md", "bbob")
    for row, (label, colour) in SEARCHES.items():
        shares = [float(table[row][f"D = {dim}, {budget}·D"].rstrip("%")) for budget in BUDGETS]
        axes.plot(BUDGETS, shares, "o-", label=label, color=colour, linewidth=3 if colour == OURS else 1.5)
    axes.set(title=f"BBOB, {dim} variables", xlabel="evaluations per variable", ylim=(0, 100))
    axes.grid(axis="y", alpha=0.25)


def draw_times(axes: Any) -> None:
    table = published("speed.md", "libraries")
    rows = (next(row for name, row in table.items() if name.startswith(start)) for start in LIBRARIES)
    times = [float(row["ns per evaluation"].replace(",", "")) / 1000 for row in rows]
    bars = axes.barh(list(LIBRARIES.values()), times, color=[OURS] + ["#8a8a8a"] * 3, height=0.6)
    axes.bar_label(bars, fmt="%.2g", padding=3)
    axes.set(title="CEC F5, 30 variables, one core", xlabel="µs per evaluation", xlim=(0, 1.15 * max(times)))
    axes.invert_yaxis()


if __name__ == "__main__":
    figure = Figure((10.5, 3.2), layout="constrained")
    few, many, speed = figure.subplots(1, 3)
    draw_targets(few, 5)
    draw_targets(many, 20)
    draw_times(speed)
    few.set(ylabel="% of targets reached")
    many.legend(frameon=False, loc="upper left")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / "headline.png", dpi=130, metadata={"Software": None})
