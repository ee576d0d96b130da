"""The command for a GPU. `.ci/run` runs all of it with --small."""

import json
import subprocess
import sys

import pytest

from bench.gpu import report
from bench.gpu.process import outcome_of
from bench.gpu.schedule import Check
from bench.speed import thunks
from tests.support import ROOT


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "bench.gpu", *arguments], cwd=ROOT, capture_output=True, text=True)


@pytest.mark.slow
def test_it_writes_its_results_and_only_a_gpus_go_into_the_manual(tmp_path):
    done = command("--small", "--only", "random numbers", "--out", str(tmp_path))
    assert done.returncode == 0 and done.stdout.endswith("2 of 2 checks passed.\n")
    assert list(json.loads((tmp_path / "gpu.json").read_text())["checks"]) == ["machine", "random numbers"]
    with pytest.raises(SystemExit, match="not from a GPU"):
        report.keep(tmp_path)


def test_without_a_gpu_it_says_so_and_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    done = command("--out", str(tmp_path))
    assert done.returncode == 1 and "pass --small" in done.stderr
    assert json.loads((tmp_path / "gpu.json").read_text())["checks"]["machine"]["faults"] == ["false: JAX uses a GPU"]


@pytest.mark.slow
def test_a_crash_or_a_hang_is_a_fault_of_that_check(tmp_path):
    crashed = outcome_of(Check("crash", "jobs.job", {"method": "none", "runs": 1}), "small", 300, tmp_path)
    assert crashed["faults"] == ["ended with exit status 1"] and "algorithm='none' is unknown" in crashed["log"]
    assert outcome_of(Check("slow", "jobs.solving"), "small", 1, tmp_path)["faults"] == ["did not end within 1 s"]


def test_the_manual_has_the_table_of_the_stored_results():
    assert f"<!-- gpu -->\n{report.for_the_manual()}\n<!-- /gpu -->" in (ROOT / "docs" / "measurements.md").read_text()


DUMP = """\
001: kWhile [source | sink]
condition:
    002: kCustomKernel [source | sink] compare
  body:
    000: kCommandBuffer [source | sink]
        003: kCopy [source | sink] kCopy
        004: kConditional [source | sink]
          false_branch:
            005: kCustomKernel [source | sink] first
            006: kCustomKernel [source | sink] second
          true_branch:
    007: kWhile [source | sink]
condition:
        008: kCustomKernel [source | sink] compare
      body:
        009: kConditional [source | sink]
          false_branch:
            010: kCopy [source | sink] kCopy
          true_branch:
            011: kCopy [source | sink] kCopy
"""


def test_launches_and_waits_are_counted_from_a_dump():
    def counts(passes):
        one = thunks.one_round(thunks.parsed(DUMP, passes))
        return [thunks.count(one, is_most) for is_most in (False, True)]

    assert counts({1: 8}) == [(2, 1), (6, 3)]
    assert counts({1: 8, 7: 4}) == [(5, 4), (7, 4)]
