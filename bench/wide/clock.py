"""Two simulators under a time limit, with a chosen width and with three set ones. Needs an idle machine."""

from typing import Any

import jax
import numpy as np

import jaxde
from bench.quality.mjx import throwing
from bench.tables import machine, markdown, publish
from examples import fit_ode

SEEDS, WIDTHS = 9, (None, 8, 64, 512)


def cells(fun: Any, lower: Any, upper: Any, seconds: float) -> list[str]:
    def cell(width: int | None) -> str:
        values = [
            float(jaxde.minimize(fun, lower, upper, max_time=seconds, batch_size=width, key=seed).fun)
            for seed in range(SEEDS)
        ]
        return f"{np.median(values):.0e}; {np.sum(np.array(values) < 1e-8)} of {SEEDS}"

    return [f"{seconds:g}", *map(cell, WIDTHS)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    observed = fit_ode.populations(fit_ode.TRUE_RATES)
    rows = [
        ("diffrax", *cells(lambda x: fit_ode.squared_misfit(x, observed), fit_ode.LOWER, fit_ode.UPPER, 1)),
        ("MJX", *cells(throwing(), [-3.0] * 3, 3, 1)),
    ]
    header = ["", "`max_time`", "Chosen", *(f"`batch_size={width}`" for width in WIDTHS[1:])]
    publish("wide", "clock", f"{markdown(header, rows)}\n\nMeasured on {machine()}.")
