"""What XLA is told about compiling a job. All of its programs get the same options, as those change the last bits."""

import functools
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxde.core.cores import core_count

Options = tuple[tuple[str, Any], ...]


def compiled_with(options: Options, lowered: Lowered) -> Compiled:
    """Compile with these options, or with none if this version of XLA lacks one of them."""
    if not options:
        return lowered.compile()
    # By default the code is cut into 32 parts, each of which has a fixed cost. The cut does not change the program, so
    # it is not among the options that name one in the cache.
    options += (("xla_cpu_parallel_codegen_split_count", min(core_count(), 32)),)
    return lowered.compile(dict(options) if _are_known(options) else None)


@functools.cache
def _are_known(options: Options) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        if "No such compile option" in str(error):
            return False
        raise
    return True
