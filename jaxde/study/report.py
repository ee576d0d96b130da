"""The HTML report: one file, with no script and nothing to fetch."""

import html
import io
import warnings

import matplotlib
import numpy as np
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from jaxde.study import plots
from jaxde.study.tables import Table, shown

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white }
body { max-width: 76rem; margin: auto; padding: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 1.5rem }
caption { text-align: left; font-weight: 600; padding-bottom: .3rem }
th, td { padding: .2rem .55rem; text-align: right; border-bottom: 1px solid #ddd }
.text { text-align: left }
.wide { overflow-x: auto }
section { display: flex; flex-wrap: wrap; gap: 0 1.5rem; align-items: start; border-top: 1px solid #bbb }
section table { font-size: 13px }
svg { max-width: 100%; height: auto }
.legend { position: sticky; top: 0; background: white; padding: .4rem 0 }
.legend span { margin-right: 1.2rem; white-space: nowrap }
.legend i { display: inline-block; width: 1.6rem; margin-right: .35rem; vertical-align: middle }
"""
_BORDERS = {"-": "solid", "--": "dashed", ":": "dotted", "-.": "double"}


def _escaped(text: str) -> str:
    return html.escape(shown(text))


def _svg(figure: Figure, label: str, tight: bool = False) -> str:
    out = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": shown(label)}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure.savefig(
            out,
            format="svg",
            bbox_inches="tight" if tight else None,
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return f'<svg role="img" aria-label="{_escaped(label)}"' + out.getvalue().partition("<svg")[2]


def _convergence(function: str, curves: dict[str, np.ndarray], measure: str) -> str:
    figure = Figure((4.4, 2.8))
    axes = figure.add_axes((0.17, 0.17, 0.8, 0.79))
    plots.draw_curves(axes, {name: (np.linspace(0, 100, len(runs)), runs) for name, runs in curves.items()})
    axes.set(xlabel="% of the budget", ylabel=measure)
    if axes.get_ylim()[1] > 30 * axes.get_ylim()[0]:
        axes.minorticks_off()
    return _svg(figure, f"Convergence on {function}")


def _legend(names: list[str]) -> str:
    styles = ((name, plots.style(position)) for position, name in enumerate(names))
    keys = (
        f'<span><i style="border-top: 3px {_BORDERS[s["linestyle"]]} {to_hex(s["color"])}"></i>{_escaped(name)}</span>'
        for name, s in styles
    )
    return f'<div class="legend">{" ".join(keys)}</div>'


def _scrolling(table: Table) -> str:
    return f'<div class="wide">{table.html()}</div>'


def report(
    tables: dict[str, Table],
    notes: list[str],
    curves: dict[str, dict[str, np.ndarray]],
    ranks: dict[str, float],
    critical: float,
    measure: str,
) -> str:
    first = next(iter(curves.values()))
    diagram = Figure((5, 1 + 0.25 * len(ranks)))
    plots.draw_critical_difference(diagram.subplots(), ranks, critical)
    each = tables["functions"]
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>Comparison of algorithms</title><style>{_STYLE}</style>\n<h1>Comparison of algorithms</h1>",
        f"<p>{len(ranks)} algorithms, {len(curves)} functions, {next(iter(first.values())).shape[1]} runs of each.</p>",
        *(f"<p>{_escaped(note)}</p>" for note in notes),
        _scrolling(tables["ranking"]),
        "<h2>Critical differences</h2>",
        "<p>Ranks are by mean result. A bar joins those that Nemenyi's test cannot tell apart.</p>",
        _svg(diagram, "Critical-difference diagram", tight=True),
        "<h2>Tests</h2>",
        *(_scrolling(table) for name, table in tables.items() if name not in ("ranking", "functions")),
        "<h2>Functions</h2><p>Lines are medians over the runs, and bands span the quartiles.</p>",
        "<p>Quality is the value if feasible, else the violation + 1 + the largest final value.</p>"
        * (measure == "quality"),
        _legend(list(first)),
    ]
    for function, named in curves.items():
        table = Table(function, each.header[1:], [row[1:] for row in each.rows if row[0] == function])
        plot = _convergence(function, named, measure)
        parts.append(f'<section id="{_escaped(function)}">{plot}{_scrolling(table)}</section>')
    return "\n".join([*parts, "</html>\n"])
