from typing import NamedTuple

import numpy as np
import pytest

import jaxde
from jaxde.inputs.region import read_region

pytestmark = pytest.mark.quick


class Layer(NamedTuple):
    width: float
    rates: list


LOWER = {"kernel": 1, "layers": {"first": Layer(1, [1, 1]), "last": [1, 1]}}


@pytest.mark.parametrize("name", ["integer", "log", "categorical"])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "000000"),
        (True, "111111"),
        ({"kernel": True}, "100000"),
        ({"layers": True}, "011111"),
        ({"layers": {"last": [False, True]}}, "000001"),
        ({"kernel": None, "layers": {"first": {"rates": True}}}, "001100"),
        ({"layers": {"first": Layer(True, [0, 1]), "last": False}}, "010100"),
    ],
)
def test_marks_need_name_only_what_they_mark(name, given, expected):
    space = read_region(LOWER, 9, **{name: given}).space
    found = {"integer": space.integer, "log": space.log, "categorical": space.labels}[name]
    assert "".join(str(int(mark)) for mark in found or [0] * 6) == expected
    assert np.array_equal(space.is_integer, [name != "log" and mark == "1" for mark in expected])


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ({"integer": {"kernal": True}}, "integer names 'kernal', but lower has only 'kernel', 'layers'"),
        ({"log": {"layers": {"middle": True}}}, r"log\['layers'\] names 'middle'"),
        ({"categorical": {"kernel": {"a": True}}}, "is not shaped like lower"),
        ({"categorical": [True, False]}, "is not shaped like lower"),
        ({"integer": {"layers": {"last": [True]}}}, r"shaped like lower, here \(2,\)"),
        ({"log": {"kernel": True}, "categorical": True}, "labels have no order"),
    ],
)
def test_marks_that_do_not_fit_are_refused(marks, message):
    with pytest.raises(ValueError, match=message):
        jaxde.Solver(LOWER, 9, **marks)
