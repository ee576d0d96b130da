"""`jaxde.intervals` beside SciPy's profiles, lmfit and iminuit. Name the parts: nist FOLDER, many, stat5."""

import contextlib
import sys
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxde
from bench.kinds.nist import Dataset, datasets
from bench.tables import MEASUREMENTS, machine, markdown, publish, verdicts

CLOSE = 0.01
TIMES, TRUTH, DATA_SETS = np.geomspace(0.2, 5, 12), np.array([2.0, 1.5, 3.0]), 500
LOWER, UPPER = np.array([0.1, 0.05, 0.1]), np.array([20.0, 50.0, 20.0])


def profiled_end(it: Dataset, number: int, side: int, limit: float) -> float:
    """By one local fit after another, each from the last, and then by bisection."""
    (lower, upper), others = it.box, np.arange(len(it.certified)) != number
    residuals, jacobian = jax.jit(it.residuals), jax.jit(jax.jacfwd(it.residuals))

    def refit(value: float, start: np.ndarray) -> tuple[float, np.ndarray]:
        def whole(free: np.ndarray) -> np.ndarray:
            return np.insert(free, number, value)

        settings = {"x_scale": "jac", "ftol": 1e-13, "xtol": 1e-14, "gtol": None, "max_nfev": 3000}
        with contextlib.suppress(ValueError):
            found = optimize.least_squares(
                lambda free: np.array(residuals(whole(free))),
                start,
                lambda free: np.array(jacobian(whole(free)))[:, others],
                bounds=(lower[others], upper[others]),
                **settings,
            )
            return 2 * found.cost, found.x
        return np.inf, start

    value, start, step, bound = (
        it.certified[number],
        it.certified[others],
        it.stderr[number] / 5,
        it.box[side > 0][number],
    )
    while value != bound and step > 1e-4 * it.stderr[number]:
        tried = np.clip(value + side * step, lower[number], upper[number])
        squares, x = refit(tried, start)
        value, start, step = (tried, x, 1.1 * step) if squares <= limit else (value, start, step / 2)
    return value


class Beside(NamedTuple):
    beyond: np.ndarray
    """How far each of jaxde's ends lies beyond SciPy's, in widths."""
    is_allowed: bool
    in_errors: np.ndarray
    found: Any

    @property
    def is_right(self) -> bool:
        return self.is_allowed and self.beyond.min() >= -CLOSE


def beside_scipy(it: Dataset) -> Beside:
    fit = jaxde.minimize(it.misfit, *it.box, x0=it.certified, max_evals=50 * len(it.certified))
    found, freedom = jaxde.intervals(it.misfit, fit), len(it.y) - len(it.certified)
    limit = float(fit.fun) * (1 + stats.f.ppf(0.95, 1, freedom) / freedom)
    theirs = np.array([[profiled_end(it, i, side, limit) for i in range(len(it.certified))] for side in (-1, 1)])
    ours, sums = (
        np.array([found.lower, found.upper]),
        np.sum(jax.vmap(jax.vmap(it.residuals))(found.points) ** 2, axis=2),
    )
    beyond = np.array([[-1], [1]]) * (ours - theirs) / (theirs[1] - theirs[0])
    # Lanczos1 fits to the last digits of its data, so its sums are exact only to a part in a thousand.
    is_allowed = np.all(sums <= limit * (1 + 1e-9) + 1e-27)
    return Beside(beyond, bool(is_allowed), np.abs(ours - it.certified) / it.stderr, found)


def nist(folder: str) -> None:
    each = {}
    for it in datasets(folder):
        each[it.name] = found = beside_scipy(it)
        print(
            it.name,
            found.is_right,
            found.beyond.round(3).tolist(),
            set(found.found.table()["note"].tolist()),
            flush=True,
        )
        jax.clear_caches()
    beyond = np.concatenate([it.beyond.ravel() for it in each.values()])
    farther = ", ".join(name for name, it in each.items() if it.beyond.max() > CLOSE)
    counts = np.sum(np.abs(beyond) <= CLOSE), np.sum(beyond > CLOSE), np.sum(~(beyond >= -CLOSE))
    text = (
        f"Of the {len(beyond)} ends of NIST's {len(each)} fits, {counts[0]} lie within 1% of the width of SciPy's "
        f"profiles, and {counts[2]} fall short."
    ) + f" The other {counts[1]} lie farther out, at allowed points ({farther})." * bool(farther)
    publish("kinds", "profiles", text)
    print(verdicts([("Fits whose ends are all right", sum(it.is_right for it in each.values()), "≥", len(each))]))


def dose_response(p: Any, heights: Any) -> jaxde.Residuals:
    return jaxde.Residuals(p[0] / (1 + (p[1] / TIMES) ** p[2]) - heights)


def made_up_data() -> np.ndarray:
    return dose_response(TRUTH, 0).r + 0.1 * np.random.default_rng(0).normal(size=(DATA_SETS, len(TIMES)))


def coverage() -> dict[str, Any]:
    """The share of the data sets in which each parameter's interval holds the truth, and the intervals' time."""
    data = made_up_data()
    fits = jax.vmap(lambda heights: jaxde.minimize(dose_response, LOWER, UPPER, args=(heights,), max_evals=450))(data)
    errors = jax.vmap(lambda fit, heights: jaxde.uncertainty(dose_response, fit, args=(heights,)))(fits, data)
    search = jax.jit(jax.vmap(lambda fit, heights: jaxde.intervals(dose_response, fit, args=(heights,))))
    began = time.perf_counter()
    compiled = search.lower(fits, data).compile()
    compiling, found = time.perf_counter() - began, jax.block_until_ready(compiled(fits, data))
    seconds, misses = time.perf_counter() - began, np.abs(np.asarray(fits.x) - TRUTH) / np.asarray(errors.stderr)
    return {
        "intervals": np.mean((np.asarray(found.lower) <= TRUTH) & (np.asarray(found.upper) >= TRUTH), axis=0),
        "normal": np.mean(misses <= stats.norm.ppf(0.975), axis=0),
        "student": np.mean(misses <= stats.t.ppf(0.975, len(TIMES) - len(TRUTH)), axis=0),
        "seconds": seconds,
        "compiling": compiling,
        "x": np.asarray(fits.x),
        "ends": np.stack([found.lower, found.upper], axis=2),
    }


def by_lmfit(starts: np.ndarray) -> tuple[float, np.ndarray]:
    """The time of `conf_interval` alone, and its ends."""
    import lmfit

    seconds, ends = 0.0, []
    for start, heights in zip(starts, made_up_data(), strict=True):
        parameters = lmfit.Parameters()
        for name, value, low, high in zip("abc", start, LOWER, UPPER, strict=True):
            parameters.add(name, value, min=low, max=high)
        fitter = lmfit.Minimizer(
            lambda p, heights: dose_response([p[name].value for name in "abc"], heights).r, parameters, (heights,)
        )
        fit, began = fitter.minimize(), time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            found = lmfit.conf_interval(fitter, fit, sigmas=[0.95])
        seconds += time.perf_counter() - began
        ends.append([[found[name][0][1], found[name][-1][1]] for name in "abc"])
    return seconds, np.array(ends)


def many() -> None:
    ours = coverage()
    seconds, ends = by_lmfit(ours["x"])
    shares = {
        "`intervals`": ours["intervals"],
        "lmfit's `conf_interval`": np.mean((ends[..., 0] <= TRUTH) & (ends[..., 1] >= TRUTH), axis=0),
        "± 1.96 standard errors": ours["normal"],
        "± 2.26 standard errors, by Student's t": ours["student"],
    }
    rows = [(name, *(f"{share:.1%}" for share in each)) for name, each in shares.items()]
    times = (
        f"All those intervals take {ours['seconds']:.0f} s in one `vmap`, with {ours['compiling']:.0f} s of compiling. "
        f"lmfit takes {seconds:.0f} s in a loop."
    )
    table = markdown(["The truth is covered by", "Height", "Midpoint", "Steepness"], rows)
    publish(MEASUREMENTS, "intervals", f"{table}\n\n{times}")
    targets = [
        ("The least share", ours["intervals"].min(), "≥", 0.92),
        ("The greatest", ours["intervals"].max(), "≤", 0.98),
    ]
    print(verdicts([*targets, ("lmfit's time over ours", seconds / ours["seconds"], "≥", 5)]))


def stat5() -> None:
    """MINOS gets the logarithms and JAX's gradients."""
    from iminuit import Minuit
    from jax.flatten_util import ravel_pytree

    from examples import stat5

    fit = jaxde.minimize(stat5.misfit, 1e-5, stat5.UPPER, log=True, refine=True, x0=stat5.PUBLISHED, max_evals=450)
    began, table = time.perf_counter(), jaxde.intervals(stat5.misfit, fit, absolute=True, progress=True).table()
    ours, (flat, unflatten) = time.perf_counter() - began, ravel_pytree(fit.x)
    squares = jax.jit(lambda logs: jnp.nan_to_num(jnp.sum(stat5.misfit(unflatten(jnp.exp(logs))).r ** 2), nan=1e9))
    began, minuit = time.perf_counter(), Minuit(squares, np.log(flat), grad=jax.jit(jax.jacfwd(squares)))
    minuit.limits = np.log([1e-5, 1e5])
    minuit.migrad()
    rows = []
    for i, name in enumerate(table["name"]):
        try:
            error = minuit.minos(i, cl=0.95).merrors[f"x{i}"]
            lower, upper = np.exp(minuit.values[i] + np.array([error.lower, error.upper]))
            theirs = f"{lower:.3g} to {upper:.3g}" + ("" if error.is_valid else ", not valid")
        except RuntimeError as refusal:
            theirs = str(refusal).split(":")[0]
        rows.append(
            (
                f"`{name}`",
                f"{table['value'][i]:.3g}",
                f"{table['lower'][i]:.3g} to {table['upper'][i]:.3g}",
                table["note"][i],
                theirs,
            )
        )
    times = f"With compiling, jaxde takes {ours:.0f} s and MINOS {time.perf_counter() - began:.0f} s, on {machine()}."
    table = markdown(["", "Fit", "`intervals`", "Its note", "iminuit's MINOS"], rows)
    publish("kinds", "stat5", f"{table}\n\n{times}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"nist": nist, "many": many, "stat5": stat5}[sys.argv[1]](*sys.argv[2:])
