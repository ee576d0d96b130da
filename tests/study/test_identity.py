"""Telling that a user's problem was edited between two calls."""

import json

import numpy as np
import pytest

import jaxde
from jaxde import Constrained, Residuals
from jaxde.study.curves import Curves
from jaxde.study.own import OwnProtocol
from tests.study.stored import write
from tests.study.test_stored import copied

noise = np.random.default_rng(0)


def host(fun, **marks):
    return jaxde.on_host(write.bounded(fun, **marks))


def bench(name, problem, out):
    return jaxde.study.bench({name: "de"}, out, suite={"p": problem}, **write.OWN)[0]


def bench_stored(out, name, problem):
    jaxde.study.bench({"own": "de"}, out, suite={name: problem}, **write.OWN)


@pytest.fixture
def no_search(monkeypatch):
    """Made-up results, since the search plays no part in knowing a problem."""
    monkeypatch.setattr(OwnProtocol, "run", lambda *_: Curves.of(np.ones((200, 2)), np.zeros((200, 2))))
    monkeypatch.setattr(OwnProtocol, "could_give", lambda *_: True, raising=False)
    monkeypatch.setattr("jaxde.study.runner.compiled_ahead", lambda searches: searches)


def keyed(key):
    return 0.01 * np.random.default_rng(key).normal()


# Each makes a problem from a number, which is 0.5 at first and 0.8 after the edit.
EDITS = {
    "an inequality": lambda c: host(lambda x: write.ring(x, c)),
    "one that is 0 near the centre": lambda c: host(lambda x: Constrained(x.sum(), ineq=max(x @ x - c, 0))),
    "an equality": lambda c: host(lambda x: Constrained(x.sum(), eq=x[0] - c)),
    "eq_tol": lambda c: host(lambda x: Constrained(x.sum(), eq=x[0], eq_tol=c / 1000)),
    "eq_tol in JAX": lambda c: write.bounded(lambda x: Constrained(x.sum(), eq=x[0], eq_tol=c / 1000)),
    "a constraint's kind in JAX": lambda c: write.bounded(
        lambda x: Constrained(x.sum(), **{"ineq" if c == 0.5 else "eq": x[0]})
    ),
    "a constraint added": lambda c: host(lambda x: x.sum() if c == 0.5 else write.ring(x)),
    "where it fails": lambda c: host(lambda x: x.sum() if x @ x < c else np.nan),
    "a noisy value": lambda c: host(lambda x, key: c * x.sum() + keyed(key), stochastic=True),
    "a noisy constraint": lambda c: host(lambda x, key: write.ring(x, c + keyed(key)), stochastic=True),
    "under noise of its own": lambda c: host(
        lambda x, key: Constrained(x.sum() + noise.normal(), ineq=x @ x - c + 0.005 * noise.normal()), stochastic=True
    ),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_problem_is_refused_and_an_unedited_one_is_not(edit, tmp_path, no_search):
    first, same = (bench(name, EDITS[edit](0.5), tmp_path) for name in ("first", "same"))
    with pytest.raises(ValueError, match="other data or code for p"):
        bench("first", EDITS[edit](0.8), tmp_path)
    assert bench("first", EDITS[edit](0.5), tmp_path) == first
    assert list(jaxde.study.compare([first, same]).u_score) == ["first", "same"]
    with pytest.raises(ValueError, match="different problems called p"):
        jaxde.study.compare([first, bench("edited", EDITS[edit](0.8), tmp_path)])


def test_other_residuals_with_the_same_sum_cannot_share_a_folder_but_can_be_compared(tmp_path, no_search):
    first = bench("first", host(lambda x: Residuals(x)), tmp_path)
    for name, other in {"swapped": host(lambda x: Residuals(x[::-1])), "summed": host(lambda x: x @ x)}.items():
        with pytest.raises(ValueError, match="other data or code for p"):
            bench("first", other, tmp_path)
        assert list(jaxde.study.compare([first, bench(name, other, tmp_path)]).u_score) == ["first", name]


@pytest.mark.parametrize("draw", [noise.standard_cauchy, lambda: float(noise.random() < 0.3)], ids=["Cauchy", "coin"])
def test_noise_and_chance_failures_are_not_taken_for_an_edit(draw, tmp_path, no_search):
    problem = host(lambda x, key: x.sum() + draw() if noise.random() > 0.1 else np.nan, stochastic=True)
    assert len({bench("first", problem, tmp_path) for _ in range(20)}) == 1


def test_an_unfinished_function_does_not_go_on_under_a_looser_constraint(tmp_path):
    with write.stopping_in(".F1.checkpoint", 100):
        bench("de", host(lambda x: write.ring(x)), tmp_path)
    saved = (tmp_path / "de/.F1.checkpoint").read_bytes()
    looser = host(lambda x: write.ring(x, 0.8))
    with pytest.raises(ValueError, match="other data or code for p"):
        bench("de", looser, tmp_path)
    assert (tmp_path / "de/.F1.checkpoint").read_bytes() == saved

    (tmp_path / "de/study.json").unlink()
    resumed, fresh = (bench("de", looser, out) / "de_P1.txt" for out in (tmp_path, tmp_path / "fresh"))
    assert resumed.read_text() == fresh.read_text()


def test_a_stored_folder_learns_what_it_lacked_and_keeps_the_rest(tmp_path):
    manifest = copied("own", tmp_path) / "study.json"
    before = json.loads(manifest.read_text())
    with pytest.raises(ValueError, match="other data or code for host ring"):
        bench_stored(tmp_path, "host ring", host(lambda x: x.sum()))
    bench_stored(tmp_path, "host ring", host(lambda x: write.ring(x)))
    with pytest.raises(ValueError, match="other data or code for host ring"):
        bench_stored(tmp_path, "host ring", host(lambda x: write.ring(x, 0.8)))
    after = json.loads(manifest.read_text())
    del after["functions"]["host ring"]["sample"], after["functions"]["host ring"]["code"], after["code"]
    assert after == before


def test_a_stored_checkpoint_that_refuses_an_edit_leaves_the_folder_open_to_the_original(tmp_path):
    folder = copied("own", tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        bench_stored(tmp_path, "host stopped", host(lambda x: write.ring(x, 0.1)))
    bench_stored(tmp_path, "host stopped", host(lambda x: write.ring(x)))
    np.testing.assert_allclose(np.loadtxt(folder / "own_P7.txt")[-1], [-1, 0, -1, 0], atol=0.1)
