"""Knowing a program by the text that JAX lowers it to."""

import dataclasses
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.stages import Lowered, Traced

# Calls that reach only XLA and its numerical libraries. Any other may lead to Python, whatever it is named.
_LIBRARY_CALL = re.compile(
    r"(lapack|blas|cusolver|cublas|cusparse|cu|hip|hipsolver|cpu_csr)_|(stablehlo|mhlo|sdy|xla\.sdy)\."
    r"|(Sharding|Eigh|Qr|LuDecomposition|ProductOfElementaryHouseholderReflectors|ApproxTopK)$"
)


@dataclasses.dataclass(frozen=True)
class Lowering:
    """A lowered function, and what its text shows."""

    lowered: Lowered
    text: str
    digest: str | None
    """A digest of the text and of all its constants, or None if some constant could not be found."""
    calls_out: bool
    """Whether the program calls something that its text only names, such as a callback."""

    @staticmethod
    def of(traced: Traced) -> "Lowering":
        lowered = traced.lower()
        text, total = lowered.as_text(), hashlib.sha256()
        # Newer versions of JAX pass large constants as hidden arguments, whose values the text does not show.
        constants = list(constants_in(traced.jaxpr))
        signature = text.partition("@main(")[2].partition("\n")[0]
        hidden = signature.count("%arg") - signature.count("jax.token =") // 2 - len(jax.tree.leaves(lowered.args_info))
        for part in (text.encode(), *(host_array(constant).tobytes() for constant in constants)):
            total.update(hashlib.sha256(part).digest())
        is_whole = bool(signature) and hidden <= len(constants)
        names = set(re.findall(r'custom_call @"?([\w.$-]+)', text))
        calls_out = "is_host_transfer = true" in text or not all(map(_LIBRARY_CALL.match, names))
        return Lowering(lowered, text, total.hexdigest() if is_whole else None, calls_out)


def constants_in(jaxpr: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """The arrays that a traced function closes over, and those of each `jit` inside it."""
    seen = set() if seen is None else seen
    seen.add(id(jaxpr))
    # A derivative rule that is never lowered may still hold a tracer of the loop in which it was made.
    yield from (each for each in getattr(jaxpr, "consts", ()) if not isinstance(each, jax.core.Tracer))
    for equation in jaxpr.eqns:
        for param in equation.params.values():
            for inner in param if isinstance(param, tuple | list) else [param]:
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    yield from constants_in(inner, seen)


def host_array(value: Any) -> np.ndarray:
    """An array's numbers, or a random key's."""
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)
