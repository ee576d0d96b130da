import gc
import os
from pathlib import Path

import jax
import pytest

# Compiling is the cost. The tests keep every core busy, so doing it in parts only adds their fixed costs, and XLA's
# older code generator takes half as long, where it still exists, and less again unoptimised. `make test-all` leaves
# XLA as users have it.
if jax.__version_info__ <= (0, 10, 2):
    _FLAGS = ("cpu_parallel_codegen_split_count=1", "cpu_use_fusion_emitters=false", "backend_optimization_level=0")
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in _FLAGS))

gc.set_threshold(200_000, 20, 100)  # tracing makes many objects and little garbage

jax.config.update("jax_enable_x64", True)
# Users may have this on, so no part of the library may rely on implicit broadcasting.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """JAX's default mode, with no 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True)
def _backends_own_plan(monkeypatch):
    monkeypatch.delenv("JAXDE_PLAN", raising=False)


@pytest.fixture
def lockstep(monkeypatch):
    """The accelerator's plan, on whatever backend runs the tests."""
    monkeypatch.setenv("JAXDE_PLAN", "accelerator")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Every compiled kernel maps memory, and Linux allows a process only 65,530 mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def _own_cache_folder(request):
    """All of the tests' processes share it, and it lasts from one run to the next, until `pytest --cache-clear`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXDE_CACHE", str(request.config.cache.mkdir("programs")))
        yield
