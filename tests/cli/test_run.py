import json

import jax
import numpy as np
import pytest

from jaxde import ALGORITHMS
from jaxde.cli import main
from tests.support import solved

MODEL = """
import jax.numpy as jnp
print("loading")
lower, upper = {"a": 0, "b": [0, 0]}, 1
def named(x): return (x["a"] - 0.3) ** 2 + jnp.sum((x["b"] - 0.3) ** 2)
def hopeless(x): return jnp.nan * x[0]
def broken(x): return 1 / 0
def untraceable(x): return float(x[0])
import jaxde
def limited(x): return jaxde.Constrained(-2 * x[0] - x[1], x[0] + x[1] - 2.5)
import time
slow = jaxde.on_host(lambda x: time.sleep(5) or 1.0, timeout=0.1)
"""


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "bare.py").write_text("f = sum")
    (tmp_path / "typo.py").write_text("def f(:")
    monkeypatch.chdir(tmp_path)
    yield
    jax.config.update("jax_enable_x64", True)


def test_a_built_in_problem(capsys):
    assert main("run cec2017:F1 --dim 2 --instance 0 --runs 3 --max-evals 4e3 --float32".split()) == 0
    out, err = capsys.readouterr()
    assert "CEC 2017 F1, D = 2, float32" in out and "12,000" in out and "median" in out and "100%" in err


def test_a_function_with_its_own_bounds_as_json(capsys):
    assert main("run model.py:named --runs 2 --algorithm rde --population 20 --target 1e-9 --json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert solved(report["best"]["x"]["b"]) and np.shape(report["x"]["b"]) == (2, 2)
    assert report["status"] == ["TARGET"] * 2 and report["summary"]["best"] == min(report["fun"])


def test_finding_nothing_is_a_failure_and_still_valid_json(capsys):
    assert (
        main("run model.py:hopeless --lower -1e3,-2 --upper 1 --max-evals 9 --algorithm de --json --quiet".split()) == 1
    )
    assert json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["best"]["fun"] is None


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("run cec2017:99", "k=99"),
        ("run cec17:5", "did you mean 'cec2017'"),
        ("run five", "cec2017:5"),
        ("run cec2017:5 --algorithm rdx", "did you mean 'rdex'"),
        ("run cec2017:5 --runs 0", "runs=0"),
        ("run cec2017:5 --runs many", "--runs"),
        ("run cec2017:5 --population 9", "--algorithm"),
        ("run cec2017:5 --data-dir nowhere", "nowhere"),
        ("run missing.py:f", "no file missing.py"),
        ("run model.py", "model.py:NAME"),
        ("run model.py:namd", "did you mean 'named'"),
        ("run model.py:broken", "line 7: ZeroDivisionError"),
        ("run model.py:untraceable --lower 0 0 --upper 1", "pure_callback"),
        ("run typo.py:f", "typo.py, line 1"),
        ("run bare.py:f", "--lower"),
        ("run bare.py:f --lower 0 --upper 1", "--dim"),
        ("run bare.py:f --lower 0 0 --upper 1 --dim 3", "--dim is 3"),
        ("run bare.py:f --lower 2 --upper 1 --dim 3", "is above"),
        ("", "command"),
    ],
)
def test_a_mistake_gets_one_line(command, message, capsys):
    try:
        code = main(command.split())
    except SystemExit as stop:
        code = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert code == 2 and line.startswith("jaxde: error: ") and message in line


@pytest.mark.slow
def test_constraints_and_integers_from_a_file(capsys):
    assert main("run model.py:limited --lower 0 0 --upper 5 --integer 0 --max-evals 2000 --json".split()) == 0
    best = json.loads(capsys.readouterr().out)["best"]
    assert best["feasible"] and solved(best["x"], [2, 0.5])


def test_list_has_a_line_for_each_algorithm_and_problem(capsys):
    assert main(["list"]) == 0
    lines = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines() if line.startswith(" "))
    assert len(lines) == 32 + 30 + 28 + 23 + 13 and len({lines[name] for name in ALGORITHMS}) == 31
    assert lines["cec2017:5"] == "rastrigin"


def test_a_noisy_function_gets_its_standard_error(capsys):
    command = "run classic:7 --dim 3 --algorithm de --max-evals 900 --quiet".split()
    assert main(command) == 0 and " ± " in capsys.readouterr().out
    assert main([*command, "--json"]) == 0 and 0 < json.loads(capsys.readouterr().out)["best"]["stderr"] < 0.2


def test_workers_keep_the_functions_timeout(capsys):
    assert main("run model.py:slow --workers 2 --algorithm de --max-evals 2 --json".split()) == 1
    assert json.loads(capsys.readouterr().out)["status"] == ["ALL_FAILED"]
