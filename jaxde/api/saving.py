"""What a checkpoint keeps of a call, so as to refuse another."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde.api.function import Function
from jaxde.api.settings import MARKS, Settings
from jaxde.checkpoints.checkpoint import Checkpoint
from jaxde.checkpoints.digests import digest, digest_of_args
from jaxde.checkpoints.user_code import UserCode
from jaxde.core.on_host import OnHost
from jaxde.engine.engine import Engine
from jaxde.inputs.keys import key_words
from jaxde.recipes.auto import Auto
from jaxde.recipes.plan import named
from jaxde.stages.spec import Job

# The other keywords are plain numbers, and are stored as they are. `batch_size` may change.
_STORED_OTHERWISE = {*MARKS, "x0", "spread", "target", "known", "atol", "rtol", "batch_size"}


@dataclasses.dataclass
class Call:
    """Make it before `fun` is first called, so that what `fun` changes then is known for its state."""

    function: Function
    lower: Any
    upper: Any
    keywords: dict[str, Any]
    """All the keywords of `Solver`."""
    seconds: float | None
    """The time limit."""

    def __post_init__(self) -> None:
        fun, args, method = self.function.fun, self.function.args, named(self.keywords["algorithm"])
        self._code = UserCode(fun=fun.fun if isinstance(fun, OnHost) else fun, args=args, algorithm=type(method))

    @functools.cached_property
    def _args_digest(self) -> str:
        """Taken once, as `fun` may change them."""
        return digest_of_args(self.function.args)

    def checkpoint(self, path: Path, settings: Settings, job: Job, engine: Engine) -> Checkpoint:
        function, method = self.function, None if settings.method == Auto() else settings.method
        fingerprint, numbers_in_args = function.fingerprint(engine, self._code)
        same = {name: value for name, value in self.keywords.items() if name not in _STORED_OTHERWISE}
        same |= _stored_arrays(settings, job.value_type) | {
            "args": self._args_digest,
            "numbers in args": digest(numbers_in_args),
            "on_host": isinstance(function.fun, OnHost),
            "atol and rtol": settings.tolerances,
            "algorithm": "auto" if method is None else repr(method),
            "max_evals": settings.budget,
            "refine": engine.jacobian_cost > 0,
            "runs": function.runs or 1,
            "key": digest(key_words(function.key)),
            "stochastic": engine.has_keys,
            "number of constraints": job.constraints,
        }
        same = {name: value.item() if hasattr(value, "item") else value for name, value in same.items()}
        planned = {"budget": job.budget, "batch": job.batch, "form": function.forecast.form, "max_time": self.seconds}
        return Checkpoint(path, engine, same, method, fingerprint, self._code, planned, self._arrays_in_float32)

    def _arrays_in_float32(self) -> dict[str, Any]:
        """What a host search has in a file of format 3 or earlier, if JAX's float64 was off."""
        with contextlib.suppress(ValueError), jax.enable_x64(False):
            if isinstance(self.function.fun, OnHost):
                return _stored_arrays(Settings.read(self.lower, self.upper, self.keywords), np.dtype(np.float32))
        return {}


def _stored_arrays(settings: Settings, value_type: np.dtype) -> dict[str, Any]:
    layout, space, nearest, x0 = settings.region
    for inner, near in zip(jax.tree.leaves(space.box), jax.tree.leaves(nearest), strict=True):
        x0 = np.where((x0 == inner) & (inner != near), near, x0)  # type: ignore[assignment]  # as format 1 knows it
    return {
        "bounds": digest(nearest),
        "float type": f"{layout.dtype} {value_type}",
        "integer": digest(space.is_integer),
        "log": space.log and digest(space.log),
        "categorical": space.labels and digest(space.labels),
        "spread": space.home and digest(space.home),
        "x0": digest(x0),
        "target": digest(settings.target_as(value_type)),
        "known": settings.known and digest(settings.known),
    }
