"""Where arrays go. Sharded data is left to the compiler, and a sharded batch is split by `shard_map`."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .._kernels.hardware import default_device, largest_committed


@contextmanager
def without_debug_checks() -> Iterator[None]:
    """Turns off JAX's checks for NaN, for inf and for transfers to and from the host.

    The methods use NaN and inf as markers and try points where f is undefined, and the driver reads scalars back.
    """
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        yield


def upload(tree: Any, *, beside: Any) -> Any:
    """Moves the uncommitted arrays of `tree` to the devices of `beside` once. JAX would move them for each program."""
    leaves, structure = jax.tree.flatten(tree)
    anchor = largest_committed(beside)
    if anchor is None:
        home = {default_device()}
        leaves = [a if isinstance(a, jax.Array) else jax.device_put(a) for a in leaves]
        is_loose = [a.devices() != home and not a.committed for a in leaves]
        move = _copier(None)
    else:
        is_loose = [not getattr(a, "committed", False) for a in leaves]
        move = _mover(anchor.sharding)
    moved = iter(move([a for a, loose in zip(leaves, is_loose) if loose]) if any(is_loose) else ())
    return jax.tree.unflatten(structure, [next(moved) if loose else a for a, loose in zip(leaves, is_loose)])


def _mover(beside: Any) -> Callable[[Any], Any]:
    if not isinstance(beside, NamedSharding):
        return lambda arrays: jax.device_put(arrays, beside) if len(beside.device_set) == 1 else arrays
    return _copier(NamedSharding(beside.mesh, PartitionSpec()))


@lru_cache(maxsize=8)
def _copier(sharding: NamedSharding | None) -> Callable[[Any], Any]:
    """A jitted identity, which copies arrays.

    Unlike `device_put`, it commits nothing to the default device, and sends nothing between processes.
    """
    return jax.jit(lambda arrays: arrays, out_shardings=sharding)


def _mesh_of(array: Any) -> Any:
    return jax.typeof(array).sharding.mesh


def on_automatic_axes(function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
    """`function(*arrays)`, with explicit mesh axes made automatic: the solver's own arrays name no sharding."""
    meshes = [jax.sharding.get_abstract_mesh(), *map(_mesh_of, jax.tree.leaves(arrays))]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arrays)


class Spread(NamedTuple):
    """The mesh axes that the leading axis of a batch is split over."""

    mesh: Any
    axes: tuple[str, ...]

    @property
    def parts(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def map(self, function: Callable[[Any, Any], Any], batched: Any, shared: Any) -> Any:
        """`function(batched, shared)` on each device's part of `batched`."""
        specs = (PartitionSpec(self.axes), PartitionSpec())
        if self.mesh.explicit_axes:
            batched, shared = (
                jax.reshard(tree, NamedSharding(self.mesh, spec)) for tree, spec in zip((batched, shared), specs)
            )
        return jax.shard_map(function, mesh=self.mesh, in_specs=specs, out_specs=specs[0], check_vma=False)(
            batched, shared
        )


def spread_of(batched: Sequence[Any]) -> Spread | None:
    for array in batched:
        if not isinstance(array, jax.Array):
            continue
        traced = isinstance(array, jax.core.Tracer)
        sharding = jax.typeof(array).sharding if traced else array.sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        mesh = sharding.mesh.abstract_mesh if traced else sharding.mesh
        axes = next(iter(sharding.spec), None)
        if traced and not mesh.explicit_axes and not mesh.manual_axes:
            axes = mesh.axis_names  # a trace does not show automatic axes
        if axes:
            spread = Spread(mesh, (axes,) if isinstance(axes, str) else tuple(axes))
            if array.shape[0] % spread.parts == 0:
                return spread
    return None
