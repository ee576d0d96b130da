"""Keeping jaxde's own work apart from the caller's JAX settings and meshes."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import AbstractMesh, PartitionSpec

from jaxde.core.pytree import PyTree

NO_MESH = AbstractMesh((), ())

_UNGUARDED = {"debug_infs": False, "debug_nans": False, "disable_jit": False, "numpy_dtype_promotion": "standard"} | {
    f"transfer_guard_{way}": "allow" for way in ("host_to_device", "device_to_device", "device_to_host")
}
_NUMERICAL = (
    "enable_x64 default_matmul_precision default_prng_impl threefry_partitionable numpy_rank_promotion "
    "numpy_dtype_promotion debug_nans debug_infs disable_jit"
).split()


def inside_transformation() -> bool:
    """Whether the caller is under `jit`, `vmap`, `grad` or the like, even if no argument shows it."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != get_opaque_trace_state())


@contextlib.contextmanager
def _set(settings: dict[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            now = getattr(jax.config, f"jax_{name}")
            if now != value and {now, value} != {None, "allow"}:  # a transfer guard that was never set allows
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """JAX's guards are there for the user's code. Ours holds infinities, and moves arrays to and from the host."""
    with _set(_UNGUARDED):
        yield


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Trace matrix products at the full precision of their float type, unless the user has named a precision.

    Batching turns an exact `A @ x` into a product of matrices, which a GPU or TPU would round to 10 or 7 bits.
    """
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]


def on_cpu() -> contextlib.AbstractContextManager[Any]:
    """Make the CPU JAX's default device, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()


def mesh_that_is_set() -> Any:
    """The devices of `jax.set_mesh`. None if there are none, or under a transformation."""
    return None if jax.sharding.get_abstract_mesh().empty or inside_transformation() else jax.sharding.get_mesh()


def numerical_settings() -> dict[str, Any]:
    """The caller's settings that decide what a JAX function computes. Each has a context and a variable of its name."""
    return {name: getattr(jax.config, f"jax_{name}") for name in _NUMERICAL}


def under(settings: dict[str, Any], work: Callable[..., Any], *args: Any) -> Any:
    """`work(*args)` under these settings, on whatever thread or process calls it."""
    with _set(settings):
        return work(*args)


def with_these_settings(work: Callable[..., Any]) -> Callable[..., Any]:
    """The user's `work`, to be called back later under the float type, guards, default device and mesh of now."""
    settings = {name: getattr(jax.config, f"jax_{name}") for name in (*_UNGUARDED, "default_device", "enable_x64")}
    mesh = mesh_that_is_set()

    def restored(*args: Any) -> Any:
        with _set(settings), contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh):
            return work(*args)

    return restored


@contextlib.contextmanager
def off_mesh() -> Iterator[None]:
    """Run the body as if the caller had set no mesh."""
    if jax.sharding.get_abstract_mesh().empty:
        yield
        return
    with jax.sharding.use_abstract_mesh(NO_MESH) if inside_transformation() else jax.set_mesh(None):
        yield


def explicit_mesh(types: Iterable[Any]) -> AbstractMesh:
    """The mesh with explicit axes that is set, or that one of these array types names."""
    meshes = (getattr(getattr(kind, "sharding", None), "mesh", NO_MESH) for kind in types)
    current = jax.sharding.get_abstract_mesh()
    found = current if not current.empty else next((mesh for mesh in meshes if mesh.explicit_axes), NO_MESH)
    return found if found.explicit_axes and not found.manual_axes else NO_MESH


def with_auto_axes(work: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`work(*inputs)`, with the compiler choosing the shardings: explicit axes have no rule for most gathers."""
    mesh = explicit_mesh(jax.typeof(leaf) for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    if mesh.empty:
        return work(*inputs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(work, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*inputs)
