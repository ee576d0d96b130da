import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Users may have this on, so no part of the library may rely on implicit broadcasting.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def float32():
    """JAX's default mode, with no 64-bit types."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def lockstep(monkeypatch):
    """The accelerator's plan, on whatever backend runs the tests."""
    monkeypatch.setattr("jaxde.driver.plan.wants_lockstep", lambda platform: True)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Every compiled kernel maps memory, and Linux allows a process only so many mappings."""
    yield
    from jaxde.driver import programs

    programs._compile.cache_clear()
    jax.clear_caches()
