"""Checkpoints that the third release wrote."""

import contextlib
import shutil
from functools import partial

import numpy as np
import pytest

from tests.released.format_3_calls import AUTO, FINISHED, NAMED
from tests.released.resuming import FOLDER, assert_keeps_its_place, resumed
from tests.support import stored_arrays

pytestmark = [pytest.mark.released, pytest.mark.filterwarnings("error::UserWarning")]

# Those of the default's calls whose recipe is still the same.
UNCHANGED = {"auto-integers", "auto-host-integers"}


def test_every_file_has_its_call():
    stored = {path.stem.removeprefix("format-3-") for path in FOLDER.glob("format-3-*")}
    assert stored == (NAMED | AUTO | FINISHED).keys()


@pytest.mark.parametrize("name", NAMED | AUTO)
def test_a_search_goes_on_with_all_that_it_had_found(name, tmp_path, request):
    if name.endswith("accelerator"):
        request.getfixturevalue("lockstep")
    is_same = name in NAMED or name in UNCHANGED
    warning = contextlib.nullcontext if is_same else partial(pytest.warns, match="another recipe")
    before, after = resumed(f"format-3-{name}", (NAMED | AUTO)[name], tmp_path, warning)
    if name in NAMED:
        assert_keeps_its_place(before, after)
    record = "runs.states.tree.record"
    for run, size in enumerate(before.get(f"{record}.logbook.size", ())):
        np.testing.assert_array_equal(after["points.x"][run, :size], before[f"{record}.logbook.x"][run, :size])
    if "minima" in name:
        assert np.isfinite(before[f"{record}.minima.f"]).any()
        assert np.all(after[f"{record}.parts['minima'].f"] <= before[f"{record}.minima.f"])


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_search_gives_its_result(name, tmp_path):
    path = shutil.copy(FOLDER / f"format-3-{name}.npz", tmp_path)
    stored, result = stored_arrays(path), FINISHED[name](checkpoint=path)
    assert np.array_equal(FINISHED[name](checkpoint=path).fun, result.fun)  # and again, once it is written back
    for field, found in {"x": result.x, "best.f": result.fun, "history.f": result.history.fun}.items():
        np.testing.assert_array_equal(found, stored[f"runs.records.tree.{field}"])
    if result.points is not None:
        for field, found in {"x": result.points.x, "fitness.f": result.points.fun}.items():
            np.testing.assert_array_equal(found, stored[f"runs.records.tree.logbook.{field}"][:, : result.nfev.max()])
