import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde_kernels import lanes, masked
from jaxde_kernels.fusion import computed_apart

pytestmark = pytest.mark.quick

argsort = jax.jit(masked.masked_argsort)


def samples(dtype, count):
    random, limits = np.random.default_rng(0), np.finfo(dtype)
    yield random.integers(-50, 50, count)
    yield np.zeros(count) * random.choice([-1, 1], count)
    yield 1e6 + random.permutation(count) % 1000 * np.spacing(dtype(1e6))
    yield -3 - random.permutation(count) % 1000 * np.spacing(dtype(3))
    yield random.choice([limits.min, -1, 0, 1, limits.max / 2, np.inf], count)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1, 37, 1080, 40_000])
def test_masked_argsort_is_a_stable_sort_of_the_live_entries(dtype, count):
    mask = np.random.default_rng(1).random(count) < 0.7
    for values in (sample.astype(dtype) for sample in samples(dtype, count)):
        expected = np.lexsort((np.where(mask, values, 0), ~mask))
        np.testing.assert_array_equal(argsort(values, mask, values.min()), expected)


@pytest.mark.parametrize("count", [100, 40_000])
def test_a_tier_follows_the_rest_and_has_its_own_floor(count):
    random = np.random.default_rng(2)
    tier, mask = random.random((2, count)) < 0.5
    floor = np.where(tier, 1e-3, 7e5).astype(np.float32)
    values = floor + random.integers(0, 99, count).astype(np.float32) * np.spacing(floor)
    expected = np.lexsort((np.where(mask, values, 0), tier & mask, ~mask))
    np.testing.assert_array_equal(argsort(values, mask, floor, tier), expected)


@pytest.mark.parametrize(("dtype", "bits"), [(np.float32, 16), (np.float64, 47)])
def test_only_values_that_share_their_leading_bits_may_swap(dtype, bits):
    values = np.random.default_rng(3).uniform(1, 2, 1000).astype(dtype)
    ordered = values[argsort(values, np.ones(1000, bool), values.min())]
    assert ordered[0] == values.min() and (np.diff(ordered) > -(2.0**-bits)).all()


@pytest.mark.parametrize("count", [1, 28, 32, 33, 540, 5000])
def test_count_before_and_compact(count):
    mask = np.random.default_rng(4).random(count) < 0.6
    np.testing.assert_array_equal(jax.jit(masked.count_before)(mask), np.cumsum(mask) - mask)
    kept = jax.jit(masked.compact, static_argnums=2)(np.arange(1, count + 1), mask, 20)
    np.testing.assert_array_equal(kept, np.append(1 + np.flatnonzero(mask), np.zeros(20))[:20])


def test_put_and_take_move_whole_rows():
    rows = jnp.arange(8.0).reshape(4, 2)
    written = masked.put(rows, jnp.array([3, 0]), -rows[1:3], jnp.array([True, False]))
    np.testing.assert_array_equal(masked.take(written, jnp.array([3, 0])), [[-2, -3], [0, 1]])


def test_computed_apart_changes_no_value():
    np.testing.assert_array_equal(jax.jit(jax.vmap(computed_apart))(np.eye(40)), np.eye(40))


@pytest.mark.parametrize("flags", [[[False, False], [False, False]], [[False, True], [False, False]]])
def test_when_runs_only_if_some_lane_needs_it(flags):
    calls = []

    def costly():
        jax.debug.callback(lambda: calls.append(1))
        return jnp.int32(7)

    chosen = jax.jit(jax.vmap(jax.vmap(lambda flag: lanes.when(flag, costly, jnp.int32(0)))))(jnp.array(flags))
    np.testing.assert_array_equal(chosen, 7 * np.array(flags))
    jax.effects_barrier()
    assert len(calls) == np.any(flags)
