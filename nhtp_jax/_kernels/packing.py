"""The scalars of a pytree as one array.

XLA makes a kernel for each scalar that leaves a loop or a branch. Each takes as long to compile, and on a GPU to
launch, as a large one. Packed, they share a kernel, and reading them back merges into the kernels that use them.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def _unsigned(dtype: Any) -> np.dtype:
    return np.dtype(f"uint{8 * np.dtype(dtype).itemsize}")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed(Generic[T]):
    bits: Any
    others: list[Any]
    tree: Any = field(metadata={"static": True})
    dtypes: tuple[Any, ...] = field(metadata={"static": True})  # of each scalar leaf, and None for any other

    def unpack(self) -> T:
        """Leading axes, as from `vmap`, are kept. Outside a trace the scalars come back in NumPy."""
        traced = isinstance(self.bits, jax.core.Tracer)
        bits, others, leaves, position = self.bits if traced else np.asarray(self.bits), iter(self.others), [], 0
        for dtype in self.dtypes:
            if dtype is None:
                leaves.append(next(others))
                continue
            word = lax.index_in_dim(bits, position, -1, keepdims=False) if traced else bits[..., position]
            position += 1
            if dtype.kind == "b":
                leaves.append(word != 0)
            else:
                word = word.astype(_unsigned(dtype))
                leaves.append(lax.bitcast_convert_type(word, dtype) if traced else word.view(dtype))
        return jax.tree.unflatten(self.tree, leaves)


def pack(value: T) -> Packed[T]:
    leaves, tree = jax.tree.flatten(value)
    dtypes = tuple(None if leaf.ndim or leaf.dtype.kind == "c" else leaf.dtype for leaf in leaves)
    scalars = [leaf for leaf, dtype in zip(leaves, dtypes) if dtype is not None]
    word = np.dtype(np.uint64 if any(leaf.dtype.itemsize == 8 for leaf in scalars) else np.uint32)
    if all(isinstance(leaf, np.generic | np.ndarray) for leaf in scalars):
        bits: Any = np.array([leaf.view(_unsigned(leaf.dtype)) for leaf in scalars], word)
    else:
        # A concatenation would leave each operand its own kernel.
        positions, bits = np.arange(len(scalars), dtype=np.int32), np.zeros(len(scalars), word)
        for position, leaf in enumerate(scalars):
            own = leaf if leaf.dtype == bool else lax.bitcast_convert_type(leaf, _unsigned(leaf.dtype))
            bits = lax.select(
                positions == position, jnp.broadcast_to(lax.convert_element_type(own, word), bits.shape), bits
            )
    return Packed(bits, [leaf for leaf, dtype in zip(leaves, dtypes) if dtype is None], tree, dtypes)
