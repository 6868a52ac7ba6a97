"""Meshes: sharded data is left to the compiler, and a sharded batch is split by `shard_map`."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.sharding import NamedSharding, PartitionSpec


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
