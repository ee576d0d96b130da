import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxde_kernels.chunks import on_marked_rows


@pytest.mark.parametrize("grain", [1, 4, 11])
def test_marked_rows_are_worked_on_in_the_fewest_pieces(grain):
    pieces, rows = [], np.arange(22.0).reshape(11, 2)

    def summed(piece):
        jax.debug.callback(pieces.append, piece)
        return piece.sum(axis=1)

    packed = jax.jit(lambda mask: on_marked_rows(summed, mask, jnp.asarray(rows), grain=grain))
    for share in (0, 0.3, 0.7, 1):
        mask = np.random.default_rng(grain).random(11) < share
        pieces.clear()
        np.testing.assert_array_equal(packed(mask), np.where(mask, rows.sum(axis=1), 0))
        jax.effects_barrier()
        assert len(pieces) == -(-mask.sum() // grain)
