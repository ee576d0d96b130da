import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

from bench.quality.designs import DESIGNS
from jaxde.problems import cec2017_constrained
from tests.support import SHARED, needs_shared, wide

MADE_UP = json.loads((Path(__file__).parent / "constrained-vectors.json").read_text())


def assert_matches(problem, k, vectors):
    cases = [case for case in vectors["cases"] if case["function"] == k]
    assert cases
    for case in cases:
        value = problem(np.array(case["x"]))
        for ours, name in ((value.f, "f"), (value.ineq, "g"), (value.eq, "h")):
            np.testing.assert_allclose(ours, np.array(case[name], float), rtol=1e-8, strict=True)


@pytest.mark.parametrize("k", range(1, 29))
def test_matches_the_official_evaluator_on_a_made_up_instance(k):
    problem = cec2017_constrained(k, 10, instance=0)
    matrices = np.array([MADE_UP["M"], MADE_UP["M2"]])[: len(problem._matrices)]
    assert_matches(dataclasses.replace(problem, _shift=np.array(MADE_UP["shift"]), _matrices=matrices), k, MADE_UP)


@needs_shared
@pytest.mark.parametrize("k", range(1, 29))
def test_matches_the_official_evaluator_on_the_official_data(k):
    vectors = json.loads((SHARED / "constrained-vectors-official-D30.json").read_text())
    assert_matches(cec2017_constrained(k, data_dir=SHARED / "cec2017-constrained"), k, vectors)


@pytest.mark.parametrize("k", [k if k in (6, 9, 28) else wide(k) for k in range(1, 29)])
def test_gradients_are_finite_at_the_shift_in_an_odd_dimension(k, float32):
    problem = cec2017_constrained(k, 5, instance=1)
    assert all(np.isfinite(part).all() for part in jax.jacfwd(lambda x: problem(x)[:3])(problem._shift))


def test_without_data_the_error_says_where_it_comes_from(monkeypatch, tmp_path):
    monkeypatch.delenv("JAXDE_CEC_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match="P-N-Suganthan/CEC2017.*JAXDE_CEC_DATA"):
        cec2017_constrained(1)
    (tmp_path / "shift_data_5.txt").write_text("1 " * 100)
    with pytest.raises(FileNotFoundError, match="M1_5_D30.txt is missing"):
        cec2017_constrained(5, data_dir=tmp_path)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name.startswith("g")])
def test_the_benchmarks_cec_2006_problems_are_pymoos(name):
    design, theirs = DESIGNS[name], get_problem(f"g{int(name[1:])}")
    np.testing.assert_array_equal([design.lower, design.upper], theirs.bounds())
    points = np.random.default_rng(0).uniform(design.lower, design.upper, (20, len(design.lower)))
    f, g, h = theirs.evaluate(points, return_values_of=["F", "G", "H"])
    value = design.evaluate(points.T, np)
    # pymoo relaxes g11's equality to an inequality, so only the numbers are compared.
    ours = np.transpose([value.f, *(value.ineq or []), *(value.eq or [])])
    np.testing.assert_allclose(ours, np.hstack([f, g, h]), rtol=1e-9, atol=1e-9)
