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
