"""How the folders beside this file were written, by commit 5e5775d. They stand for users' work: never write them again.

With that commit on the path, `python write.py OUT` writes them into OUT.
"""

import contextlib
import functools
import importlib
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxde

CLASSIC = {"suite": "classic", "dim": 2, "functions": [1, 9], "runs": 2, "max_evals": 600, "complexity": False}
OWN = {"runs": 2, "max_evals": 200}


def bounded(fun, **marks):
    vars(fun).update(lower=[-1.0, -1.0], upper=1.0, **marks)
    return fun


def ring(x, radius=0.5):
    return jaxde.Constrained(x.sum(), ineq=x @ x - radius)


def noisy_on_host(x, key):
    return x @ x + 0.01 * np.random.default_rng(key).normal()


def own_suite():
    return {
        "plain": bounded(lambda x: jnp.sum((x - 0.3) ** 2)),
        "noisy": bounded(lambda x, key: jnp.sum(x**2) + 7 + 0.01 * jax.random.normal(key), stochastic=True),
        "fit": bounded(lambda x: jaxde.Constrained(jaxde.Residuals(x - 0.3), eq=x[0] - x[1], eq_tol=0.1)),
        "host ring": jaxde.on_host(bounded(lambda x: ring(x))),
        "host fit": jaxde.on_host(bounded(lambda x: jaxde.Residuals(x - 0.3))),
        "host noisy": jaxde.on_host(bounded(noisy_on_host, stochastic=True)),
        "host stopped": jaxde.on_host(bounded(lambda x: ring(x))),
    }


@contextlib.contextmanager
def stopping_in(checkpoint_name, evaluations):
    """As Ctrl-C would, once that function's runs have each spent so many evaluations."""
    Search = importlib.import_module(jaxde.minimize.__module__).Search  # noqa: N806 (each release has it elsewhere)

    def interrupt(result):
        if result.nfev.min() >= evaluations:
            raise KeyboardInterrupt

    def run(search, checkpoint, original=Search.run):
        callback = interrupt if checkpoint.name == checkpoint_name else None
        return original(search, callback=callback, checkpoint=checkpoint)

    with mock.patch.object(Search, "run", run), contextlib.suppress(KeyboardInterrupt):
        yield


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    bench = functools.partial(jaxde.study.bench, out=sys.argv[1])
    for method in ("de", "auto"):
        with stopping_in(".F9.checkpoint", 200):
            bench(method, **CLASSIC)
    with stopping_in(".F7.checkpoint", 100):
        bench({"own": "de"}, suite=own_suite(), **OWN)
