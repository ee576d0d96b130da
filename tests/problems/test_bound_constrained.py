import shutil

import jax
import minionpy
import numpy as np
import pytest

from jaxde.problems import cec2017
from jaxde.problems.data import minionpy_folder
from tests.support import wide

values_and_gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda x, problem: problem(x)), (0, None)))
DIMS = [30, *map(wide, (10, 50, 100))]


@pytest.mark.parametrize("dim", DIMS)
@pytest.mark.parametrize("k", range(1, 31))
def test_matches_the_official_evaluator_near_and_far(k, dim):
    problem, random = cec2017(k, dim), np.random.default_rng(k)
    near = [shift + scale * random.normal(size=dim) for shift in problem._shifts for scale in (0, 1e-6, 1e-2, 1)]
    points = np.array([*near, *random.uniform(-100, 100, (8, dim)), problem.lower, np.zeros(dim)])
    expected = minionpy.CEC2017Functions(k, dim)(points.tolist())
    np.testing.assert_allclose(jax.jit(jax.vmap(problem))(points) + problem.bias, expected, rtol=1e-9)


@pytest.mark.parametrize("k", [k if k in (2, 6, 7, 9, 20, 25, 26, 30) else wide(k) for k in range(1, 31)])
def test_a_generated_instance_in_float32_has_its_minimum_and_finite_gradients(k, float32):
    problem = cec2017(k, 7, instance=3)
    points = np.array([*problem._shifts, problem.lower, problem.upper, np.zeros(7)], np.float32)
    if k == 9:
        points[0] += problem._matrices[0].T @ np.ones(7, np.float32)
    values, gradients = values_and_gradients(points, problem)
    assert values.dtype == np.float32 and np.isfinite(gradients).all()
    # Schwefel's function takes each term from 419, where float32 has steps of 3e-5.
    assert abs(values[0]) < (7 * 4 * 3e-5 if k == 10 else 2e-4) and (values[1:] > 1).all()


def test_gradients_are_those_of_the_function():
    problem, x = cec2017(22, 4, instance=0), np.array([3.0, -40, 11, 62])
    slopes = [(problem(x + step) - problem(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(problem)(x), slopes, rtol=1e-5)


def test_float32_resolves_errors_far_under_the_bias(float32):
    problem = cec2017(5, 10)
    assert 0 < problem(np.asarray(problem._shifts[0]) + np.float32(1e-5)) < 1e-7


def test_an_instance_is_a_repeatable_rotation():
    first, again, other = (cec2017(5, 13, instance=seed) for seed in (1, 1, 2))
    np.testing.assert_allclose(first._matrices[0] @ first._matrices[0].T, np.eye(13), atol=1e-12)
    assert first(first.upper) == again(first.upper) != other(first.upper)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 31}, "k=31"),
        ({"k": 5, "dim": 7}, "no official data.*instance"),
        ({"k": 20, "dim": 5, "instance": 0}, "dim=5.*from 6"),
        ({"k": 5, "instance": 0, "data_dir": "."}, "only one"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cec2017(**arguments)


@pytest.fixture
def folder(tmp_path):
    for name in ("shift_data_11.txt", "M_11_D10.txt", "shuffle_data_11_D10.txt"):
        shutil.copy(minionpy_folder() / name, tmp_path)
    return tmp_path


def test_a_named_folder_is_never_replaced_by_another(folder, monkeypatch):
    monkeypatch.setenv("JAXDE_CEC_DATA", str(folder / "nowhere"))
    with pytest.raises(FileNotFoundError, match="nowhere.*shift_data_11.txt.*Suganthan"):
        cec2017(11, 10)
    assert cec2017(11, 10, data_dir=folder).name == "CEC 2017 F11"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_read_the_same(folder, encoding):
    for path in folder.iterdir():
        path.write_text(path.read_text() + "\n\n", encoding=encoding, newline="\r\n")
    np.testing.assert_array_equal(cec2017(11, 10, data_dir=folder)._matrices, cec2017(11, 10)._matrices)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("M_11_D10.txt", lambda text: text[: len(text) // 2]),
        ("M_11_D10.txt", lambda text: "1 " + text),
        ("shift_data_11.txt", lambda text: ""),
        ("shift_data_11.txt", lambda text: text.replace(".", ",")),
        ("shift_data_11.txt", lambda text: "nan " + text.split(maxsplit=1)[1]),
        ("shuffle_data_11_D10.txt", lambda text: "1 " * 10),
    ],
)
def test_a_damaged_file_is_named(folder, name, damage):
    (folder / name).write_text(damage((folder / name).read_text()))
    with pytest.raises(ValueError, match=f"{name} is short or damaged"):
        cec2017(11, 10, data_dir=folder)
