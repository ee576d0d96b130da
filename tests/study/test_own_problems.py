import json
import runpy
import shutil

import numpy as np
import pytest

import jaxde
from jaxde.cli import main

SUITE = """
import jax, jax.numpy as jnp, numpy as np, jaxde

def problem(fun, dim, **marks):
    vars(fun).update(lower=[-1.0] * dim, upper=1.0, **marks)
    return fun

suite = {
    "tiny <bowl>": problem(lambda x: 1e-12 * (jnp.sum((x - 0.3) ** 2) - 5), 3),
    "noisy": problem(lambda x, key: jnp.sum(x**2) + 7 + 0.01 * jax.random.normal(key), 2, stochastic=True),
    "ring/host": jaxde.on_host(problem(lambda x: jaxde.Constrained(x.sum(), ineq=x @ x - 0.5), 2)),
}
"""


@pytest.mark.slow
def test_a_study_of_problems_of_every_kind(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SUITE)
    flags = "--suite mine.py:suite --runs 4 --max-evals 1000 --quiet --no-cache".split()
    assert main(["bench", "de", *flags]) == 0
    shutil.make_archive("twin", "zip", "results")
    capsys.readouterr()
    assert main("compare results/de twin.zip --json --out report".split()) == 0
    found = json.loads(capsys.readouterr().out)
    medians = {row[0]: row[3] for row in found["tables"]["functions"]["rows"]}
    assert found["functions"] == list(medians) == ["tiny <bowl>", "noisy", "ring/host"]
    np.testing.assert_allclose(list(medians.values()), [-5e-12, 7, -1], rtol=2e-3)
    assert (
        found["u_score"] == {"de": 84, "twin": 84}
        and "tiny &lt;bowl&gt;" in (tmp_path / "report/report.html").read_text()
    )
    assert jaxde.study.compare(["results/de"], functions=["noisy"]).tables["functions"].title.startswith("Final value")

    (tmp_path / "mine.py").write_text(SUITE.replace("x - 0.3", "x - 0.4"))
    edited, settings = runpy.run_path("mine.py")["suite"], {"runs": 4, "max_evals": 1000, "functions": ["tiny <bowl>"]}
    with pytest.raises(ValueError, match="other data or code for tiny <bowl>"):
        jaxde.study.bench("de", "results", suite=edited, **settings)
    (later,) = jaxde.study.bench({"later": "de"}, "results", suite=edited, **settings)
    with pytest.raises(ValueError, match="different problems called tiny <bowl>"):
        jaxde.study.compare(["results/de", later], functions="common")


@pytest.mark.parametrize(
    ("suite", "message"),
    [({"a": lambda x: x}, "'a' must be callable, and have its bounds"), ([1], "a dict from names")],
)
def test_a_suite_that_is_none_is_refused(suite, message, tmp_path):
    with pytest.raises(TypeError, match=message):
        jaxde.study.bench("de", tmp_path, suite=suite)
