"""Stored results are of the code that is there now, or they are refused."""

import dataclasses
import functools
import re
import sys
import types

import jax
import numpy as np
import pytest

import jaxde
from jaxde.checkpoints.user_code import UserCode
from tests.support import ROOT, output_of, python, quickly

MODEL = """
import functools, numpy as np
DEPTH, WELLS, calls = 0.0, {"at": np.array([-0.7])}, []

def bowl(x, centre=0.3):
    return ((x - centre) ** 2).sum()

class Well:
    width = 0.01
    def __init__(self):
        self.scale, self.count = 1.0, 0
    @property
    def depth(self):
        return self.scale * DEPTH
    def __call__(self, x):
        self.count += 1
        return self.depth * (abs(x[0] - WELLS["at"][0]) < self.width)

well, helpers = Well(), [functools.partial(bowl)]

def fun(x, *key):
    'The model.'
    calls.append(x)
    return sum(helper(x) for helper in helpers) - well(x)

fun.lower, fun.upper = [-1.0] * 3, 1.0
"""
EDITS = {
    "a global": ("= 0.0,", "= 5.0,"),
    "an array in a dict": ("-0.7", "-0.8"),
    "an operator": ("- well", "+ well"),
    "a default": ("centre=0.3", "centre=0.4"),
    "a helper in a list": ("** 2", "** 4"),
    "a class attribute": ("0.01", "0.02"),
    "an attribute beside a counter": ("1.0, 0", "2.0, 0"),
    "a property": ("scale * DEPTH", "scale + DEPTH"),
    "a method": ("< self.width", "<= self.width"),
}


def loaded(*edit):
    module = types.ModuleType("model")
    exec(MODEL.replace(*edit) if edit else MODEL, vars(module))
    return module


def stored_after_use(fun):
    code = UserCode(fun=fun)
    fun(np.zeros(3))
    return code.as_stored()


@pytest.mark.quick
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_is_seen_directly_and_through_a_module(edit):
    def through(model):
        return lambda x: model.fun(x)

    for reach in (lambda model: model.fun, through):
        stored = stored_after_use(reach(loaded()))
        assert UserCode(fun=reach(loaded(*EDITS[edit]))).edit_since(stored)
        assert UserCode(fun=reach(loaded())).edit_since(stored) is None


@pytest.mark.quick
def test_comments_and_the_functions_own_state_are_no_edit():
    model = loaded()
    stored = stored_after_use(model.fun)
    for fun in (model.fun, loaded("    'The model.'", "    'Ours.'\n\n    # A remark").fun):
        assert UserCode(fun=fun).edit_since(stored) is None


@pytest.mark.slow
def test_the_digests_are_the_same_in_every_process():
    code = "from tests.checkpoints.test_user_code import *; print(stored_after_use(loaded().fun))"
    assert output_of(python(code, cwd=ROOT, env={"PYTHONHASHSEED": "1"})).strip() == str(stored_after_use(loaded().fun))


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("mark", [lambda fun: fun, jaxde.on_host], ids=["jax", "host"])
def test_a_new_well_is_refused_with_the_stored_result_and_a_way_on(mark, stochastic, tmp_path, monkeypatch):
    search = functools.partial(quickly, checkpoint=tmp_path / "runs.npz", stochastic=stochastic, max_evals=600)
    first, edited = search(mark(loaded().fun)), mark(loaded(*EDITS["a global"]).fun)
    with pytest.raises(ValueError, match="other code.*DEPTH") as refusal:
        search(edited)
    np.testing.assert_array_equal(refusal.value.result.x, first.x)
    monkeypatch.setenv(*re.search(r"(JAXDE_\w+)=(\w+)", str(refusal.value)).groups())
    assert search(edited).fun == first.fun
    with pytest.raises(ValueError, match="other code"):
        search(mark(loaded("= 0.0,", "= 6.0,").fun))


@pytest.mark.parametrize("upgrade", [(jax, "__version__"), (sys.implementation, "cache_tag")], ids=["jax", "python"])
def test_after_an_upgrade_the_same_code_resumes_and_an_edit_is_still_seen(upgrade, tmp_path, monkeypatch):
    search = functools.partial(quickly, checkpoint=tmp_path / "runs.npz", max_evals=600)
    first = search(loaded().fun)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(*upgrade, "99")
    with pytest.raises(ValueError, match="other code"):
        search(loaded(*EDITS["a global"]).fun)
    assert search(loaded().fun).fun == first.fun


def test_a_jax_function_may_be_rewritten_if_it_lowers_the_same(tmp_path):
    search = functools.partial(quickly, checkpoint=tmp_path / "runs.npz", max_evals=600)
    assert search(loaded().fun).fun == search(loaded("    calls.append(x)", "    print('tracing')").fun).fun


def variant(factor):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(type(jaxde.ALGORITHMS["de"]())):
        def propose(self, *inputs):
            points, notes = super().propose(*inputs)
            return factor * points, notes

    return Own()


def test_a_study_refuses_an_edited_problem_or_method(tmp_path):
    def bench(model, factor):
        return jaxde.study.bench(variant(factor), tmp_path, suite={"wells": model.fun}, runs=2, max_evals=100)

    model = loaded()
    assert bench(model, 1.0) == bench(model, 1.0) == bench(loaded(), 1.0)
    with pytest.raises(ValueError, match="other code for wells.*DEPTH"):
        bench(loaded(*EDITS["a global"]), 1.0)
    with pytest.raises(ValueError, match="other code for the method.*propose"):
        bench(model, 0.5)
