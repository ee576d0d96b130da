import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxde.inputs.keys import key_words, run_seed
from jaxde_kernels.bits import Stream, fold

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def words():
    """Indexed by key, run, batch and counter, all of them consecutive, as in a real study."""

    def batch(key, run, spent):
        return Stream(fold(run_seed(key_words(key), run), spent)).bits(64)

    nested = jax.vmap(jax.vmap(jax.vmap(batch, (None, None, 0)), (None, 0, None)), (0, None, None))
    return np.asarray(jax.jit(nested)(jnp.arange(16), jnp.arange(32), 32 * jnp.arange(32)))


def bits_of(words):
    return np.unpackbits(np.ascontiguousarray(words).reshape(-1, 1).view(np.uint8), axis=1)


@pytest.mark.parametrize("shift", [0, 8, 16])
def test_every_sixteen_bits_are_uniform(words, shift):
    counts = np.bincount((words.ravel() >> shift) & 0xFFFF, minlength=2**16)
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


@pytest.mark.parametrize("axis", range(4), ids=["keys", "runs", "generations", "counter"])
@pytest.mark.parametrize("lag", [1, 2, 8])
def test_no_bit_predicts_any_bit_of_a_neighbour(words, axis, lag):
    along = np.moveaxis(words, axis, 0)
    first, second = (2 * bits_of(part).astype(np.float32) - 1 for part in (along[:-lag], along[lag:]))
    z = first.T @ second / np.sqrt(len(first))
    assert np.abs(z).max() < 5
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("axis", range(4), ids=["keys", "runs", "generations", "counter"])
def test_triples_fill_the_cube(words, axis):
    top = np.moveaxis(words >> 28, axis, 0)[:15].reshape(5, 3, -1)
    counts = np.bincount((top[:, 0] << 8 | top[:, 1] << 4 | top[:, 2]).ravel(), minlength=4096)
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_words_repeat_as_often_as_chance_has_it(words):
    repeats = words.size - len(np.unique(words))
    low, high = stats.poisson(words.size**2 / 2**33).interval(1 - 1e-4)
    assert low <= repeats <= high


def test_a_stream_never_hands_out_a_stretch_twice():
    seed = jnp.array([1, 2], jnp.uint32)
    stream = Stream(seed)
    np.testing.assert_array_equal(np.concatenate([stream.bits(5), stream.bits(2, 3).ravel()]), Stream(seed).bits(11))


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_uniform_is_uniform_and_open(dtype):
    u = Stream(jnp.zeros(2, jnp.uint32)).uniform(2**24, dtype=dtype)
    assert u.dtype == dtype and u.min() > 0 and u.max() < 1
    assert stats.kstest(u[:200_000], "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("draw", "law"), [(Stream.normal, "norm"), (Stream.cauchy, "cauchy")])
def test_a_stream_draws_from_the_named_law(draw, law):
    assert stats.kstest(draw(Stream(jnp.array([5, 6], jnp.uint32)), 200_000), law).pvalue > 1e-3
