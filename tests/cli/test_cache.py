import json
import os

import jax
import pytest

from jaxde.cli import cache, main
from jaxde.many_runs import programs

COMMAND = "run classic:1 --dim 2 --algorithm de --max-evals 300 --json --quiet".split()
_hits = []
jax.monitoring.register_event_listener(lambda event, **_: _hits.append(1) if event.endswith("/cache_hits") else None)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxde"


@pytest.fixture
def run(capfd):
    """As a new process would. Gives the answer, and how many programs came from the disk."""

    def run(*flags):
        programs._compile.cache_clear()
        programs._lowered_start.cache_clear()
        _hits.clear()
        assert main([*COMMAND, *flags]) == 0
        out, err = capfd.readouterr()
        assert not err
        return json.loads(out)["x"], len(_hits)

    return run


@pytest.mark.filterwarnings("error")
def test_programs_are_kept_and_damaged_ones_are_replaced(folder, run):
    x, hits = run()
    assert hits == 0 and run() == (x, 2) and run("--no-cache") == (x, 0)
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    assert run() == (x, 0) and run()[1] >= 1
    assert jax.config.jax_compilation_cache_dir is None


def test_a_folder_that_cannot_be_made_costs_only_the_compiling(folder, run):
    folder.write_text("in the way")
    assert run()[1] == 0 and folder.read_text() == "in the way"


def test_the_oldest_entries_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    with cache.kept_programs():
        for age in range(4):
            (folder / str(age)).write_bytes(bytes(100))
            os.utime(folder / str(age), (1000 - age, 1000 - age))
    assert sorted(entry.name for entry in folder.iterdir()) == ["0", "1"]


def test_folders_inside_are_counted_and_trimmed_but_links_are_not_followed(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    outside = tmp_path / "outside" / "mine"
    with cache.kept_programs():
        for age, path in enumerate([folder / "new", folder / "a/b/1", folder / "a/2", folder / "c/d/3", outside]):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(bytes(1000))
            os.utime(path, (1000 - age, 1000 - age))
        (folder / "link").symlink_to(outside.parent)
    left = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))
    assert left == ["a", "a/b", "a/b/1", "link", "new"] and outside.exists()
