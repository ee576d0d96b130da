"""Every public name has a docstring that names its arguments, and an example that gives what it says."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxde
from jaxde import parts
from tests.operators.scene import scene, slots

MODULES = (jaxde, jaxde.problems, jaxde.scipy, jaxde.parts)
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PUBLIC = {name: it for name, it in PUBLIC.items() if callable(it)} | {"jaxde": jaxde, "Result.best": jaxde.Result.best}
PUBLIC |= {"Front.best": jaxde.Front.best, "Front.hypervolume": jaxde.Front.hypervolume}
PUBLIC |= {f"Solver.{name}": it for name, it in vars(jaxde.Solver).items() if not name.startswith("_")}
# In order, as the later ones read the first one's folders.
STUDY = [getattr(jaxde.study, name) for name in sorted(jaxde.study.__all__, key=lambda name: name != "bench")]


def check(it):
    text = inspect.getdoc(it)
    if inspect.isfunction(it) or it is jaxde.Solver:
        arguments = inspect.signature(it).parameters.keys() - {"self"}
        assert {name for name in arguments if not re.search(rf"^    {name}: ", text, re.M)} == set()
        assert "Returns:" in text or it is jaxde.Solver
    values = [np.inf, 1, 2, 3, 4, 9, 0, 9, 9]
    names = {
        "now": scene(values, np.ones((9, 2)), size=4, trials=slots(5, 6, 7, 8)),
        "members": parts.Population(slots(1, 2, 3, 4), None),
        "batch": parts.Batch(slots(0, 1, 2, 3), slots(5, 6, 7, 8), jnp.ones(4, bool)),
        "solver": jaxde.Solver([-1, -1], 1, algorithm="de", max_evals=1000),
    }
    names |= {"jax": jax, "jnp": jnp, "np": np, "jaxde": jaxde, "parts": parts}
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, repr(it), None, None))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_its_example_is_true(name, float32):
    check(PUBLIC[name])


def test_the_examples_of_a_study_are_true(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    for each in STUDY:
        check(each)
