"""The user's pytree of real and complex arrays as one flat real vector."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    start: int

    @property
    def width(self) -> int:
        """The number of real coordinates for each entry. A complex entry has two, side by side."""
        return 2 if jnp.issubdtype(self.dtype, jnp.complexfloating) else 1

    @property
    def stop(self) -> int:
        return self.start + self.width * math.prod(self.shape)


def flatten(arrays: Sequence[Any], dtype: Any) -> Array:
    parts = [jnp.stack([jnp.real(a), jnp.imag(a)], axis=-1) if jnp.iscomplexobj(a) else jnp.asarray(a) for a in arrays]
    return jnp.concatenate([part.astype(dtype).ravel() for part in parts])


@partial(jax.jit, static_argnums=2)
def _part(array: Array, start: int, shape: tuple[int, ...]) -> Array:
    """`start` is traced, so that leaves of one shape share a compilation."""
    return lax.dynamic_slice_in_dim(array, start, math.prod(shape), -1).reshape(array.shape[:-1] + shape)


@dataclass(frozen=True)
class Layout:
    tree: Any
    leaves: tuple[Leaf, ...]
    dtype: Any

    @classmethod
    def of(cls, tree: Any, arrays: Sequence[Any]) -> "Layout":
        leaves: list[Leaf] = []
        for array in arrays:
            leaves.append(Leaf(tuple(array.shape), array.dtype, leaves[-1].stop if leaves else 0))
        double = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in leaves)
        return cls(tree, tuple(leaves), np.dtype(np.float64 if double else np.float32))

    @property
    def size(self) -> int:
        return self.leaves[-1].stop

    def joined(self) -> "Layout":
        """The same vector as a list of flat arrays, one for each run of leaves with one dtype."""
        runs = self._runs()
        leaves = [Leaf(((run[-1].stop - run[0].start) // run[0].width,), run[0].dtype, run[0].start) for run in runs]
        return Layout(jax.tree.structure([0] * len(leaves)), tuple(leaves), self.dtype)

    def parted(self, joined: Sequence[Array]) -> Any:
        """The tree, from arrays in the layout `joined()`. They may have leading axes."""
        pairs = zip(self._runs(), joined)
        parts = [_part(a, (leaf.start - run[0].start) // leaf.width, leaf.shape) for run, a in pairs for leaf in run]
        return jax.tree.unflatten(self.tree, parts)

    def _runs(self) -> list[list[Leaf]]:
        return [list(run) for _, run in itertools.groupby(self.leaves, lambda leaf: leaf.dtype)]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.leaves]

    def split(self, x: Array) -> list[Array]:
        arrays = []
        # One split, since the gradient of each separate slice would be as long as all of `x`.
        parts = lax.split(x, [leaf.stop - leaf.start for leaf in self.leaves]) if len(self.leaves) > 1 else [x]
        for leaf, part in zip(self.leaves, parts):
            if leaf.width == 2:
                pairs = part.reshape(-1, 2)
                part = lax.complex(pairs[:, 0], pairs[:, 1])
            arrays.append(part.reshape(leaf.shape).astype(leaf.dtype))
        return arrays

    def unflatten(self, x: Array) -> Any:
        return jax.tree.unflatten(self.tree, self.split(x))

    def to_tree(self, x: np.ndarray, *, mask: bool = False) -> Any:
        """`unflatten` or `unflatten_mask` in NumPy, along the last axis. The leaves must be in double precision."""
        parts = [x[..., leaf.start : leaf.stop : leaf.width if mask else 1].copy() for leaf in self.leaves]
        parts = [part if mask else part.view(leaf.dtype) for part, leaf in zip(parts, self.leaves)]
        return jax.tree.unflatten(
            self.tree, [p.reshape(x.shape[:-1] + leaf.shape) for p, leaf in zip(parts, self.leaves)]
        )

    def unflatten_mask(self, mask: Array) -> Any:
        parts = [mask[leaf.start : leaf.stop : leaf.width].reshape(leaf.shape) for leaf in self.leaves]
        return jax.tree.unflatten(self.tree, parts)
