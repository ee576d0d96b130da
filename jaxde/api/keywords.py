"""Saying what to write instead of a keyword that belongs to another library, or to jaxde's other entry point."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_KEY = "pass key=, an integer or a JAX key"
_BUDGET = "pass max_evals=, the budget in evaluations, which the population's size is planned from"
_POPULATION = 'name a method with its settings, as in algorithm=jaxde.ALGORITHMS["de"](population=40, scale=0.7)'

OTHER_LIBRARIES = {
    "bounds": "pass lower and upper. For bounds=[(low, high), ...], write lower, upper = zip(*bounds)",
    **dict.fromkeys(("seed", "rng", "random_state"), _KEY),
    **dict.fromkeys(("maxiter", "max_iter", "maxfev", "maxfun", "max_steps", "budget", "n_trials"), _BUDGET),
    **dict.fromkeys(("popsize", "population", "population_size", "mutation", "recombination", "strategy"), _POPULATION),
    **dict.fromkeys(("tol", "ftol", "xtol"), "pass atol= or rtol= to stop once it has converged"),
    **dict.fromkeys(("workers", "vectorized"), "wrap the function, as in jaxde.on_host(fun, workers=4)"),
    **dict.fromkeys(("jac", "polish"), "pass refine=True to use JAX's derivatives of fun"),
    **dict.fromkeys(("disp", "verbose"), "pass progress=True to minimize"),
    "constraints": "have the function return jaxde.Constrained(f, ineq=g, eq=h)",
    "integrality": "pass integer=",
    "method": "pass algorithm=",
    "init": "pass x0=, one point or several",
    "sigma0": "pass x0= and spread=",
}

OF_MINIMIZE_ALONE = {
    "key": "pass the key to solver.init(key)",
    **dict.fromkeys(("seed", "rng", "random_state"), "pass it to solver.init(key)"),
    "runs": "use jax.vmap over solver.init and the other methods, with a key for each run",
    "args": "pass them to solver.step(state, fun, *args)",
    **dict.fromkeys(
        ("has_aux", "chunk_size", "devices", "progress", "callback", "checkpoint", "max_time"),
        "that is up to your own loop over ask and tell, or else call minimize",
    ),
}

_ONE_VALUE = "that judges one value, and a front has many: stop it by max_evals, max_time or a callback"
NOT_FOR_FRONTS = {
    **dict.fromkeys(("target", "patience", "atol", "rtol", "tol", "ftol", "xtol"), _ONE_VALUE),
    **dict.fromkeys(("algorithm", "method"), "the named methods rank by one value, and pareto has a method of its own"),
    **dict.fromkeys(("popsize", "pop_size", "population"), "pass size=, the number of points to report"),
    **dict.fromkeys(("refine", "jac", "polish"), "several objectives have no one slope to descend"),
    "history": "a front has no one best value to follow: pass a callback, which sees the front so far",
    "minima": "a front has no local minima to list",
    "stochastic": "the luckiest samples would dominate the others: average over some fixed keys inside fun",
    "spread": "a front may span the whole box, so give it finite bounds",
    "has_aux": "a pair is read as two objectives: work out what else you need from the front's x",
    "keep_points": "that lists one value for each point: raise size for more of the front",
    "known": "that takes one value for each point: pass an earlier front's x as x0, or extend its checkpoint",
}


def explaining_keywords(name: str, advice: dict[str, str]) -> Callable[[Function], Function]:
    """Decorate a function so that an unknown keyword gets its `advice`, or else the nearest known keyword."""

    def decorate(function: Function) -> Function:
        known = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def checked(*args: Any, **keywords: Any) -> Any:
            for keyword in (keyword for keyword in keywords if keyword not in known):
                nearest = difflib.get_close_matches(keyword, known, n=1)
                remedy = advice.get(keyword) or (f"did you mean {nearest[0]}=?" if nearest else f"see help({name})")
                raise TypeError(f"{name} got an unexpected keyword argument {keyword!r}: {remedy}")
            return function(*args, **keywords)

        return checked  # type: ignore[return-value]

    return decorate
