"""Compiled programs on disk. Whatever is wrong with an entry, the answer is right and costs at most a compilation."""

import json
import os
import pickle

import jax
import numpy as np
import pytest

from jaxde.cli import main
from jaxde.drivers import cache, choice, programs
from tests.released.format_2_calls import Variant
from tests.support import compilations, output_of, programs_among, python, quickly, sphere

pytestmark = pytest.mark.filterwarnings("error")
OPTIMISER = ["start", "step"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDE_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def anew(search=lambda: quickly(sphere, max_evals=300).x):
    """As a new process would. Gives the answer, and which of the optimiser's programs were compiled."""
    programs.forget_programs()
    choice.usage_of.cache_clear()
    with compilations() as compiled:
        answer = np.asarray(search()).tolist()
    return answer, [name for name in programs_among(compiled) if name in OPTIMISER]


def entries(folder):
    return sorted(folder.glob("*.program"))


@pytest.mark.quick
def test_a_kept_program_gives_the_same_bits_and_is_found_without_tracing(folder, monkeypatch):
    x, compiled = anew()
    assert compiled == OPTIMISER and folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr("jaxde.engine.engine.Engine.tell", None)
    assert anew() == (x, []) and jax.config.jax_compilation_cache_dir is None


def test_damaged_entries_are_replaced(folder):
    x, _ = anew()
    first, *_, last = entries(folder)
    whole = first.read_bytes()
    for damaged in (b"", whole[:-100], whole[:-100] + bytes([whole[-100] ^ 1]) + whole[-99:], last.read_bytes()):
        first.write_bytes(damaged)
        assert cache.read(first.stem) is None
    for entry in entries(folder):
        entry.write_bytes(entry.read_bytes()[:100])
    assert anew() == (x, OPTIMISER) and anew() == (x, [])


def test_a_whole_entry_that_does_not_load_costs_a_compilation(folder, monkeypatch):
    x, _ = anew()
    monkeypatch.setattr(pickle, "loads", None)
    assert anew() == (x, OPTIMISER)


CHANGES = {
    "JAX": lambda patch: patch.setattr(jax, "__version__", "99.0"),
    "source": lambda patch: patch.setitem(cache.SOURCES, "jaxde.stages.chain", b"edited"),
    "processor": lambda patch: patch.setattr(cache, "processor", lambda: "another"),
    "flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_key_holds_all_that_a_program_depends_on(change, folder, monkeypatch):
    def key():
        return cache.key_of_settings(("a program", 3), jax.devices())

    before = key()
    with jax.default_matmul_precision("high"):
        assert key() != before
    assert key() == before
    CHANGES[change](monkeypatch)
    assert key() != before


@pytest.mark.slow
def test_an_edited_variant_is_never_taken_for_the_old_one(folder, monkeypatch):
    def search():
        return quickly(sphere, algorithm=Variant(), max_evals=300).x

    x, _ = anew(search)
    propose = Variant.propose
    monkeypatch.setattr(Variant, "propose", lambda *given: (0 * propose(*given)[0] + 0.3, None))
    jax.clear_caches()
    assert anew(search)[0] == [0.3] * 3 != x


def test_what_others_can_write_to_is_not_read(folder):
    anew()
    entry = entries(folder)[0]
    assert cache.read(entry.stem)
    entry.chmod(0o666)
    assert cache.read(entry.stem) is None
    entry.chmod(0o600)
    folder.chmod(0o777)
    assert cache.read(entry.stem) is None


def test_a_folder_that_cannot_be_made_costs_only_the_compiling(folder):
    folder.write_text("in the way")
    assert anew()[1] == OPTIMISER and folder.read_text() == "in the way"


def test_the_commands_share_it_unless_it_is_turned_off(folder, capfd):
    def run(*flags):
        assert main([*"run classic:1 --dim 2 --algorithm de --max-evals 300 --json --quiet".split(), *flags]) == 0
        out, err = capfd.readouterr()
        assert not err
        return json.loads(out)["x"]

    x, compiled = anew(lambda: run("--no-cache"))
    assert compiled == OPTIMISER and not folder.exists()
    assert anew(run) == (x, OPTIMISER) and anew(run) == (x, [])


@pytest.mark.slow
def test_processes_share_it_and_a_loaded_program_can_call_lapack(folder):
    code = """
        import jax.numpy as jnp, jaxde
        result = jaxde.minimize(lambda x: jnp.sum(x**2), [-1] * 3, 1, algorithm="lshade-cnepsin", max_evals=900)
        print(result.x.tolist())
    """
    together = [output_of(process) for process in [python(code), python(code)]]
    inodes = [entry.stat().st_ino for entry in entries(folder)]
    assert together == [output_of(python(code))] * 2 and len(inodes) >= 2
    assert set(inodes) <= {entry.stat().st_ino for entry in entries(folder)}  # none was written again


def filled(files, size):
    for age, path in enumerate(files):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(bytes(size))
        os.utime(path, (1000 - age, 1000 - age))


def test_the_oldest_entries_make_room_and_the_users_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    names = [*(f"{age:064}.program" for age in range(4)), "notes.txt"]
    filled([folder / name for name in names], 100)
    cache.trim(folder)
    assert sorted(entry.name for entry in folder.iterdir()) == [*names[:2], "notes.txt"]


def test_in_its_own_folder_inner_folders_are_counted_and_trimmed_but_links_are_not_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAXDE_CACHE")
    folder, outside = cache.folder(), tmp_path / "outside" / "mine"
    filled([folder / "new", folder / "a/b/1", folder / "a/2", folder / "c/d/3", outside], 1000)
    (folder / "link").symlink_to(outside.parent)
    cache.trim(folder)
    left = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))
    assert folder == tmp_path / "jaxde" and left == ["a", "a/b", "a/b/1", "link", "new"] and outside.exists()
