import array
import collections
import dataclasses
import datetime
import decimal
import enum
import functools
import logging
import queue
import sqlite3
import threading
import types
from concurrent import futures
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse

from jaxde.checkpoints.digests import digest_of_args
from tests.support import ROOT, output_of, python


@dataclasses.dataclass(slots=True)
class Settings:
    file: str
    seconds: float = dataclasses.field(default=0.0, compare=False)


class Model:
    def __init__(self, file, size=1):
        self.file, self._size, self._cache, self.lock = file, size, {}, threading.Lock()

    @property
    def size(self):
        return self._size

    @functools.cached_property
    def table(self):
        return np.ones(3)

    def predict(self):
        return self.size


class Slotted:
    __slots__ = ("file",)

    def __init__(self, file):
        self.file = file


def reader(file):
    return lambda: file


def different_args():
    frame, scheme = pd.DataFrame({"a": [1.0, 2.0], "b": ["x", "y"]}), enum.IntEnum("Scheme", "EULER HEUN")
    return [
        *(None, True, 1, 2, 10**5000, 1.0, 1j, "1", b"1", "a.csv", "b.csv", "\udc80", Path("c.csv"), Path("d.csv")),
        *((), (None,), (None, None), ("ab", "c"), ("a", "bc"), ((1,), 2), (1, (2,)), collections.deque([3])),
        *({"a": 1}, {"b": 1}, {"a": 2}, {1: "a", "a": 1}, {"a", "b", "c"}, {"a", "b", "d"}, range(2), range(3)),
        *(np.zeros(6), np.zeros((2, 3)), np.zeros((3, 2)), np.zeros(6, int), np.zeros(0), np.zeros((0, 2))),
        *(np.arange(5000), np.arange(5000) * (np.arange(5000) != 2500), np.longdouble(3), np.longdouble(4)),
        *(np.array(["a", "b"]), np.array(["a", "c"]), np.array(["a", None]), np.array([{"a"}, None])),
        *(np.zeros(1, [("a", "i1"), ("b", "f8")]), np.zeros(1, [("a", "i1"), ("c", "f8")])),
        *(np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2], mask=[1, 0]), np.ma.array([3, 2], mask=[0, 1])),
        *(jnp.ones(2), jnp.ones(2, jnp.bfloat16), jnp.zeros(2, jnp.bfloat16), jax.random.key(0), jax.random.key(1)),
        *(frame, frame.assign(a=[1.0, 3.0]), frame.assign(b=["x", "z"]), frame.rename(columns={"a": "c"})),
        *(frame.set_axis([5, 6]), frame.set_index(["a", "b"]), frame.a, frame.a.rename("c"), frame.a.set_axis([5, 6])),
        *(frame.assign(a=pd.period_range(year, periods=2, freq="Y")) for year in ("2020", "2021")),
        *(frame.assign(a=pd.date_range(year, periods=2, tz="UTC")) for year in ("2020", "2021")),
        *(pd.Categorical(["x", "y"]), pd.Categorical(["y", "x"]), pd.array([1, None]), pd.array([None, 1])),
        *(sparse.eye_array(2), 2 * sparse.eye_array(2), array.array("d", [1]), array.array("d", [2])),
        *(datetime.date(2020, 1, 1), datetime.date(2020, 1, 2), np.datetime64("2020"), np.datetime64("2021")),
        *(decimal.Decimal("0.1"), decimal.Decimal("0.2"), scheme.EULER, scheme.HEUN, np.float32, np.float64),
        *(Settings("a"), Settings("b"), Slotted("a"), Slotted("b"), Model("a"), Model("b"), Model("a", 2)),
        *(types.SimpleNamespace(a=1), types.SimpleNamespace(b=1), Model("a").predict, Model("b").predict),
        *(np.sin, np.cos, jnp.sin, jnp.cos, reader("a"), reader("b"), *(functools.partial(max, k) for k in (1, 2))),
        *(interpolate.CubicSpline([0, 1, 2], [0, 1, last]) for last in (3, 4)),
    ]


def test_other_content_gives_another_digest():
    seen = {}
    for number, arg in enumerate(different_args()):
        assert seen.setdefault(digest_of_args((arg,)), number) == number, arg


@pytest.mark.slow
def test_another_process_gives_the_same_digests():
    code = """
        import jax
        jax.config.update("jax_enable_x64", True)
        from tests.checkpoints.test_digests import different_args, digest_of_args
        print(*map(digest_of_args, different_args()))
    """
    there = output_of(python(code, env={"PYTHONHASHSEED": "1"}, cwd=ROOT)).split()
    assert there == list(map(digest_of_args, different_args()))


GRID = np.arange(6.0).reshape(2, 3)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ((1, 2), [1, 2]),
        ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
        ("a.csv", Path("a.csv")),
        (0.5, np.float64(0.5)),
        (GRID, np.asfortranarray(GRID)),
        (GRID, GRID.astype(">f8")),
        ((GRID, GRID), (GRID, GRID.copy())),
        (np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 3], mask=[0, 1])),
        (Settings("a", seconds=1), Settings("a", seconds=2)),
    ],
)
def test_the_same_content_gives_the_same_digest(one, other):
    assert digest_of_args((one,)) == digest_of_args((other,))


def test_what_has_no_lasting_content_is_left_out(tmp_path):
    def digest(name):
        model, jobs, random = Model("a"), queue.Queue(), np.random.default_rng()
        with (tmp_path / name).open("w") as log, futures.ThreadPoolExecutor(1) as pool:
            if name == "used":
                model._cache[1], _ = 2, (model.table, jobs.put(1), log.write("x"), pool.submit(int).result())
            base = sqlite3.connect(":memory:")
            base.close()
            others = logging.getLogger(name), threading.Thread(), object(), iter(name), (c for c in name)
            return digest_of_args((model, jobs, random, log, pool, base, *others))

    assert digest("new") == digest("used")


def test_a_file_that_is_open_for_reading_counts_by_its_name():
    with (ROOT / "README.md").open() as one, (ROOT / "LICENSE").open() as other:
        before = digest_of_args((one,))
        assert one.readline() and digest_of_args((one,)) == before != digest_of_args((other,))


def test_cycles_and_long_chains_end():
    def mesh(file):
        nodes = [Model(file) for _ in range(2000)]
        for number, node in enumerate(nodes):
            node.neighbours = [nodes[number - step] for step in (1, 2, 3)]
        return nodes

    assert digest_of_args(mesh("a")) == digest_of_args(mesh("a")) != digest_of_args(mesh("b"))
