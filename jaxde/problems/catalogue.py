"""The suites by name, for the command line and for studies."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxde.problems.bound_constrained import cec2017
from jaxde.problems.constrained import cec2017_constrained
from jaxde.problems.data import Folder


class Suite(NamedTuple):
    make: Callable[[int, int | None, Folder | None, int | None], Any]
    """A problem from its number, dimension, data folder and instance."""


def _cec(build: Callable[..., Any]) -> Callable[[int, int | None, Folder | None, int | None], Any]:
    return lambda k, dim, folder, instance: build(
        k, 30 if dim is None else dim, data_dir=folder, instance=instance
    )


SUITES = {"cec2017": Suite(_cec(cec2017)), "cec2017-constrained": Suite(_cec(cec2017_constrained))}
