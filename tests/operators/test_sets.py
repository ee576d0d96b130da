import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxde.operators.archive import Archive
from jaxde.operators.ring import Ring
from tests.operators.scene import scene, slots

VALUES = [np.inf, 5, 9, 1, 7, 3, 2, 8]


def test_the_front_writes_round_its_ring():
    front = Ring(slots(1, 2, 3, 0), jnp.int32(2), slots(0, 1, 2, 3))
    pushed = front.pushed(scene(VALUES, size=3), slots(5, 6, 7), jnp.array([True, False, True]))
    assert pushed.slots.tolist() == [7, 2, 5, 0] and pushed.cursor == 1


def test_the_front_drops_its_worst_in_place_and_is_sorted_only_at_first():
    front = Ring(slots(1, 2, 3, 4, 5), jnp.int32(4), slots(0, 1, 2, 3, 4))
    shrunk = front.shrunk(scene(VALUES, size=5, next_size=3))
    assert shrunk.slots[:3].tolist() == [1, 3, 5] and shrunk.order[:3].tolist() == [1, 2, 0] and shrunk.cursor == 1
    assert front.shrunk(scene(VALUES, size=5, first=True)).slots.tolist() == [3, 5, 1, 4, 2]


def test_the_archive_appends_and_then_overwrites():
    archive = Archive.empty(4).added(scene(), slots(1, 2, 3), jnp.array([True, False, True]), jnp.int32(3))
    assert archive.slots[:2].tolist() == [1, 3] and archive.size == 2
    archive = archive.added(scene(), slots(4, 5), jnp.ones(2, bool), jnp.int32(3))
    assert archive.size == 3 and 5 in archive.slots[:3] and archive.slots[3] == 0
    drawn = int(archive.is_drawn(scene(size=9), 10_000).sum())
    assert stats.binomtest(drawn, 10_000, 3 / 12).pvalue > 1e-3


def test_free_slots_are_those_that_nobody_keeps():
    assert scene(VALUES).pool.free_slots([slots(2, 2, 5), slots(0, 1)], 4).tolist() == [3, 4, 6, 7]
