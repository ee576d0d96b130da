"""Compiling a program once, in the background, for any thread to run."""

import collections
import contextlib
import dataclasses
import functools
import gc
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent import futures
from typing import Any

import jax
from jax.sharding import NamedSharding
from jax.stages import Compiled, Lowered, Traced

from jaxde.core import memory
from jaxde.core.lowering import Lowering
from jaxde.core.pytree import PyTree
from jaxde.drivers import cache, callbacks
from jaxde.drivers.compiler_options import Options, compiled_with
from jaxde.drivers.placement import default_device

# A program takes up to hundreds of memory mappings, of the 65,530 that Linux allows by default.
_MOST_PROGRAMS = 80
_SECONDS_WORTH_KEEPING = 0.2

_programs: collections.OrderedDict[Hashable, "Program"] = collections.OrderedDict()
_lock = threading.RLock()


@dataclasses.dataclass(frozen=True)
class _Source:
    """How to make a program."""

    trace: Callable[[], Traced]
    devices: list[Any]
    options: Options
    evaluates: bool
    """Whether the program holds the objective."""
    settings: str
    """JAX's, on the thread that asked for it."""

    def lower(self) -> Lowered:
        with _no_collecting():
            return self.trace().lower()

    def compile(self, lowered: Lowered) -> Compiled:
        return compiled_with(self.options, lowered)

    def name_for(self, lowering: Lowering) -> Hashable:
        """A name that is the same for programs which differ at most in their callbacks."""
        return lowering.digest, lowering.lowered.out_tree, self.options, tuple(self.devices), self.settings


class Program:
    """Call it as the function that it was made from, with inputs of the same types.

    It takes their leaves alone, as comparing the static parts of their trees would take longer than running it.
    """

    def __init__(self, source: _Source, key: str | None, lowering: Lowering | None) -> None:
        """Load the program from the disk cache under `key`, or else trace and compile it."""
        self._source, self._key = source, key
        self._lowered = lowering and lowering.lowered
        self._compiled: Any = None
        self._calls_out = lowering is not None and lowering.calls_out
        self._is_loading = (entry := cache.read(key)) is not None
        if entry:
            self._future = _in_background(cache.loaded, entry, source.devices)
        elif lowering and lowering.calls_out and lowering.digest and callbacks.can_be_exchanged():
            shared_by = source.name_for(lowering)
            self._future = _in_background(callbacks.Caller, lowering.lowered, source.lower, source.compile, shared_by)
        else:
            self._future = self._compiling()

    def _compiling(self) -> futures.Future[Compiled]:
        source, key = self._source, self._key
        lowered = self._lowered = self._lowered or source.lower()

        def compile_and_keep() -> Compiled:
            began, compiled = time.perf_counter(), source.compile(lowered)
            if not source.evaluates or time.perf_counter() - began > _SECONDS_WORTH_KEEPING:
                cache.write(key, compiled)
            return compiled

        return _in_background(compile_and_keep)

    @property
    def may_have_called_back(self) -> bool:
        return getattr(self._compiled, "has_called_back", self._calls_out)

    @property
    def has_failed(self) -> bool:
        return not self._is_loading and self._future.done() and self._future.exception() is not None

    @functools.cached_property
    def out_types(self) -> PyTree:
        """The shapes and types of what it returns, without waiting for the compiler."""
        return (self._lowered or self.wait()).out_info

    def wait(self) -> Compiled:
        """Wait until it can be run, and refuse one that would not fit in memory."""
        if self._compiled is None:
            if self._is_loading and self._future.exception() is not None:
                self._future, self._is_loading = self._compiling(), False
            compiled = self._future.result()
            # The optimiser's own memory was checked before compiling.
            needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0) if self._source.evaluates else 0
            remedy = "pass chunk_size, to evaluate fewer points at once"
            memory.require(needed, "evaluating a batch", remedy, self._source.devices[0])
            self._compiled, self._lowered = compiled, None
        return self._compiled

    def __call__(self, *inputs: PyTree) -> Any:
        if self._calls_out:
            # With inputs pending it would run on one of XLA's few threads, which its callbacks need and may wait for.
            jax.block_until_ready(inputs)
        return self.wait()(jax.tree.leaves(inputs[:-1]), jax.tree.leaves(inputs[-1]))


@contextlib.contextmanager
def _no_collecting() -> Iterator[None]:
    """Tracing makes many objects and little garbage, so Python's collector would only add a third to its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _in_background(work: Callable[..., Any], *inputs: Any) -> futures.Future[Any]:
    pool = futures.ThreadPoolExecutor(1)
    future = pool.submit(work, *inputs)
    pool.shutdown(wait=False)
    return future


def signature_of(inputs: PyTree) -> tuple[Any, tuple[Any, ...]]:
    """The structure of some inputs, and each leaf's shape and type."""
    leaves, tree = jax.tree.flatten(inputs)
    return tree, tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))


def program_for(
    work: Callable[..., PyTree],
    inputs: tuple[PyTree, ...],
    *,
    mesh: Any = None,
    out_shardings: Any = None,
    evaluates: bool = False,
    options: Options = (),
    donates_last: bool = False,
    **fixed: Hashable,
) -> Program:
    """The program of `work(*inputs, **fixed)`, compiled ahead of time, as `jit` would go by each thread's settings."""
    (tree, types), devices = signature_of(inputs), [default_device()] if mesh is None else list(mesh.devices.flat)
    identity, settings = (work, tuple(fixed.items()), tree, types, mesh, options, donates_last), cache.jax_settings()
    # Not by the inputs themselves, which a cached program must not keep alive.
    shardings = [getattr(leaf, "sharding", None) if mesh else None for leaf in jax.tree.leaves(inputs)]
    kept = len(types) - len(jax.tree.leaves(inputs[-1]))

    def trace() -> Traced:
        kinds = [
            jax.ShapeDtypeStruct(
                shape, dtype, weak_type=is_weak, sharding=on if isinstance(on, NamedSharding) else None
            )
            for (shape, dtype, is_weak), on in zip(types, shardings, strict=True)
        ]

        def flat(first: list[Any], last: list[Any]) -> PyTree:
            return work(*jax.tree.unflatten(tree, [*first, *last]), **fixed)

        flat.__name__ = f"jaxde_{work.__name__.strip('_')}"
        placed: dict[str, Any] = {} if mesh is None else {"out_shardings": out_shardings}
        jitted = jax.jit(flat, donate_argnums=[1] * donates_last, keep_unused=evaluates, **placed)
        return jitted.trace(kinds[:kept], kinds[kept:])

    with _lock:
        if program := _found((identity, settings)):
            return program
        source = _Source(trace, devices, options, evaluates, settings)
        if key := cache.key_of_settings(identity, devices):
            return _kept((identity, settings), Program(source, key, None))
        with _no_collecting():
            lowering = Lowering.of(trace())
        if lowering.calls_out or lowering.digest is None:
            program = Program(source, None, lowering)
            # An objective's identity is new in each call, and would only keep its callbacks alive.
            return program if evaluates else _kept((identity, settings), program)
        key, name = cache.key_of_code(lowering, options, devices), source.name_for(lowering)
        return _kept((identity, settings), _found(name) or _kept(name, Program(source, key, lowering)))


def _found(name: Hashable) -> Program | None:
    program = _programs.pop(name, None)
    return None if program is None or program.has_failed else _kept(name, program)


def _kept(name: Hashable, program: Program) -> Program:
    _programs[name] = program
    if len(_programs) > _MOST_PROGRAMS:
        _programs.popitem(last=False)
    return program


def forget_programs() -> None:
    """Let go of all that are in memory, as if the process were new."""
    _programs.clear()
    callbacks.forget_executables()
