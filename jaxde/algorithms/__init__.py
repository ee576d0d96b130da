"""The methods, by their papers' names."""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from jaxde.algorithms.rde import RDE
from jaxde.algorithms.rdex import LSRTDE, RDE26, RDEx
from jaxde.algorithms.rdex_csop import RDExCSOP
from jaxde.core.algorithm import Algorithm

ALGORITHMS: Mapping[str, Callable[..., Algorithm]] = MappingProxyType(
    {"rde": RDE, "rdex": RDEx, "rde26": RDE26, "lsrtde": LSRTDE, "rdex-csop": RDExCSOP}
)
